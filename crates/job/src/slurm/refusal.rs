//! Why `sbatch` refused an array, as far as its words tell.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// There are too many jobs, or the controller is away. That passes.
    Passing,
    /// It breaks a limit that Slurm does not name, which may be that on jobs.
    UnnamedLimit,
    Other,
}

impl Refusal {
    pub fn of(complaint: &str) -> Self {
        // As in `AssocMaxSubmitJobLimit` and `QOSGrpSubmitJobsLimit`; then the limit of the whole cluster.
        const PASSING: [&str; 6] = [
            "MaxSubmitJob",
            "GrpSubmitJob",
            "temporarily",
            "job queue full",
            "Socket timed out",
            "Unable to contact slurm controller",
        ];
        let is_a_limits_name = |word: &str| {
            word != "QOS"
                && ["QOS", "Assoc", "Max"]
                    .iter()
                    .any(|it| word.starts_with(it))
        };
        if PASSING.iter().any(|words| complaint.contains(words)) {
            Self::Passing
        } else if complaint.contains("job submit limit")
            && !complaint.split_whitespace().any(is_a_limits_name)
        {
            Self::UnnamedLimit
        } else {
            Self::Other
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_of_the_limit_decides() {
        let policy = "sbatch: error: Batch job submission failed: Job violates accounting/QOS policy \
                      (job submit limit, user's size and/or time limits)";
        let named = |name| Refusal::of(&format!("sbatch: error: {name} {policy}"));
        assert_eq!(named("QOSMaxSubmitJobPerUserLimit"), Refusal::Passing);
        assert_eq!(named("AssocMaxSubmitJobLimit"), Refusal::Passing);
        assert_eq!(named("QOSMaxWallDurationPerJobLimit"), Refusal::Other);
        assert_eq!(Refusal::of(policy), Refusal::UnnamedLimit);
    }
}
