//! The flags that say where and how a command replays.

use std::num::NonZeroUsize;
use tracefan_job::{
    Kind, Notify, Recording, Replayer, Slurm,
    slurm::{Configuration, check_sbatch_option},
};

#[derive(Clone, clap::Args)]
#[group(id = "cluster")]
pub struct SlurmArguments {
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

impl SlurmArguments {
    /// `None` without `--slurm`.
    pub fn cluster(&self) -> Option<Slurm> {
        let mut slurm = Slurm::default();
        slurm.partition = self.partition.clone();
        slurm.account = self.account.clone();
        slurm.options = self.sbatch_option.clone();
        self.slurm.then_some(slurm)
    }
}

#[derive(Clone, clap::Args)]
#[group(id = "running")]
pub struct Arguments {
    /// How many intervals to replay at once [default: what the cores and the free memory allow]
    #[arg(long, value_name = "N", help_heading = "Replay")]
    jobs: Option<NonZeroUsize>,

    /// Skip the intervals that an unfinished run of this command has replayed
    #[arg(long, help_heading = "Replay")]
    resume: bool,

    #[command(flatten)]
    slurm: SlurmArguments,
}

impl Arguments {
    pub fn jobs(&self) -> Option<usize> {
        self.jobs.map(NonZeroUsize::get)
    }

    pub fn on_slurm(&self) -> bool {
        self.slurm.slurm
    }

    /// Fails if Slurm is asked for and out of reach.
    pub fn check(&self) -> anyhow::Result<()> {
        self.on_slurm()
            .then(Configuration::ask)
            .transpose()
            .map(drop)
    }

    pub fn replayer<'a>(&self, recording: &'a Recording, notify: Notify<'a>) -> Replayer<'a> {
        let mut replayer = Replayer::new(recording, notify);
        (replayer.jobs, replayer.resume, replayer.slurm) =
            (self.jobs(), self.resume, self.slurm.cluster());
        replayer
    }
}

/// All that this program may have to run as a task on Slurm.
pub fn kinds() -> Vec<Kind> {
    let mut kinds = tracefan_analyses::kinds();
    kinds.push(Kind::of::<tracefan_stream::Spooler>());
    kinds.push(Kind::of::<tracefan_export::simpoints::Vectors>());
    kinds.push(Kind::of::<tracefan_report::Cpus>());
    kinds
}
