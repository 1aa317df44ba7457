//! The flags for Slurm, and the options for `sbatch` that follow from them.

#[derive(Clone, clap::Args)]
#[group(id = "cluster")]
pub struct Arguments {
    /// Replay in Slurm job arrays, on nodes that share DIR; --jobs limits the tasks that run at once
    #[arg(long, help_heading = "Slurm")]
    pub slurm: bool,
    /// The partition to submit to
    #[arg(long, value_name = "NAME", requires = "slurm", help_heading = "Slurm")]
    partition: Option<String>,
    /// The account to charge
    #[arg(long, value_name = "NAME", requires = "slurm", help_heading = "Slurm")]
    account: Option<String>,
    /// Any other option for sbatch, like --time=1:00:00 (repeatable)
    #[arg(long, value_name = "OPTION", requires = "slurm", allow_hyphen_values = true, value_parser = option, help_heading = "Slurm")]
    sbatch_option: Vec<String>,
}

/// A word that is no option would be taken for the batch script.
fn option(text: &str) -> Result<String, String> {
    if text.starts_with('-') {
        Ok(text.into())
    } else {
        Err("write an option and its value as one word, like --time=1:00:00".into())
    }
}

/// The nodes that `option` excludes, if it is one that does.
fn excluded_by(option: &str) -> Option<&str> {
    option
        .strip_prefix("--exclude=")
        .or_else(|| option.strip_prefix("-x"))
}

impl Arguments {
    /// `sbatch` refuses `--mem` together with `--mem-per-cpu` or `--mem-per-gpu`.
    fn sets_memory(&self) -> bool {
        let variables = ["SBATCH_MEM_PER_CPU", "SBATCH_MEM_PER_GPU"];
        let mut options = self.sbatch_option.iter();
        options.any(|option| option.starts_with("--mem-per-"))
            || variables.iter().any(|it| std::env::var_os(it).is_some())
    }

    /// The user's options come after ours, so they win. Only the nodes to avoid add up.
    pub(super) fn sbatch_options(&self, memory_bytes: u64, avoided: &[&str]) -> Vec<String> {
        let mut options = Vec::new();
        if !self.sets_memory() {
            options.push(format!("--mem={}M", memory_bytes.div_ceil(1 << 20)));
        }
        for (name, value) in [("partition", &self.partition), ("account", &self.account)] {
            options.extend(value.as_ref().map(|value| format!("--{name}={value}")));
        }
        options.extend(self.sbatch_option.iter().cloned());
        if !avoided.is_empty() {
            let users = self
                .sbatch_option
                .iter()
                .rev()
                .find_map(|it| excluded_by(it));
            let nodes: Vec<_> = users.into_iter().chain(avoided.iter().copied()).collect();
            options.push(format!("--exclude={}", nodes.join(",")));
        }
        options
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_users_memory_replaces_ours_and_their_excluded_nodes_stay_excluded() {
        let with = |option: &str| Arguments {
            slurm: true,
            partition: None,
            account: None,
            sbatch_option: vec![option.into()],
        };
        assert_eq!(
            with("--mem-per-cpu=1G").sbatch_options(1 << 20, &[]),
            ["--mem-per-cpu=1G"]
        );
        assert_eq!(
            with("-xn[1-3]").sbatch_options(1 << 20, &["old"]),
            ["--mem=1M", "-xn[1-3]", "--exclude=n[1-3],old"]
        );
    }
}
