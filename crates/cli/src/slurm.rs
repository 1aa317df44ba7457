//! The flags for Slurm.

use tracefan_job::{Slurm, internal::check_sbatch_option};

#[derive(Clone, clap::Args)]
#[group(id = "cluster")]
pub struct Arguments {
    /// Replay in Slurm job arrays, on nodes that share DIR; --jobs limits the tasks that run at once
    #[arg(long, help_heading = "Slurm")]
    slurm: bool,
    /// The partition to submit to
    #[arg(long, value_name = "NAME", requires = "slurm", help_heading = "Slurm")]
    partition: Option<String>,
    /// The account to charge
    #[arg(long, value_name = "NAME", requires = "slurm", help_heading = "Slurm")]
    account: Option<String>,
    /// Any other option for sbatch, like --time=1:00:00 (repeatable)
    #[arg(long, value_name = "OPTION", requires = "slurm", allow_hyphen_values = true, value_parser = check_sbatch_option, help_heading = "Slurm")]
    sbatch_option: Vec<String>,
}

impl Arguments {
    /// `None` without `--slurm`.
    pub fn cluster(&self) -> Option<Slurm> {
        let mut slurm = Slurm::default();
        slurm.partition = self.partition.clone();
        slurm.account = self.account.clone();
        slurm.options = self.sbatch_option.clone();
        self.slurm.then_some(slurm)
    }
}
