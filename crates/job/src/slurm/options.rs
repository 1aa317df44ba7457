//! Where on a cluster to run, and the options for `sbatch` that follow from it.

/// How to submit to a Slurm cluster. Its nodes must see the recording and this program under the same paths.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Slurm {
    /// `None` for the cluster's default.
    pub partition: Option<String>,
    /// The account to charge.
    pub account: Option<String>,
    /// Further options for `sbatch`, each with its value in one word. They win over tracefan's own.
    pub options: Vec<String>,
}

/// A word that is no option would be taken for the batch script.
pub fn check_sbatch_option(text: &str) -> Result<String, String> {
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

impl Slurm {
    pub(super) fn check(&self) -> anyhow::Result<()> {
        for option in &self.options {
            if let Err(advice) = check_sbatch_option(option) {
                anyhow::bail!("{option:?} is no option for sbatch: {advice}");
            }
        }
        Ok(())
    }

    /// Our `--mem`, unless the user sets the memory in a way that `sbatch` refuses beside it.
    pub fn memory_option(&self, size: &str) -> Option<String> {
        let variables = ["SBATCH_MEM_PER_CPU", "SBATCH_MEM_PER_GPU"];
        let is_set = self.options.iter().any(|it| it.starts_with("--mem-per-"))
            || variables.iter().any(|it| std::env::var_os(it).is_some());
        (!is_set).then(|| format!("--mem={size}"))
    }

    /// All that the user has asked for.
    pub fn users_options(&self) -> Vec<String> {
        let partition = self.partition.iter().map(|it| format!("--partition={it}"));
        let account = self.account.iter().map(|it| format!("--account={it}"));
        partition
            .chain(account)
            .chain(self.options.clone())
            .collect()
    }

    /// The user's options come after ours, so they win. Only the nodes to avoid add up.
    pub(super) fn sbatch_options(&self, memory_bytes: u64, avoided: &[&str]) -> Vec<String> {
        let memory = format!("{}M", memory_bytes.div_ceil(1 << 20));
        let mut options = Vec::from_iter(self.memory_option(&memory));
        options.extend(self.users_options());
        if !avoided.is_empty() {
            let users = self.options.iter().rev().find_map(|it| excluded_by(it));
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
        let with = |option: &str| Slurm {
            options: vec![option.into()],
            ..Slurm::default()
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
