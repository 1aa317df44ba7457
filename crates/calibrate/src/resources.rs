//! Chooses the machines that a prediction is for, from what the user has said of them.

use crate::Site;
use tracefan_model::predict::{Cluster, Machines};
use tracefan_replay::default_jobs;

/// What is known of the machines. Each may be left open.
pub struct Resources {
    /// The hosts of a platform.
    pub cluster: Option<Cluster>,
    /// Without a platform, any number of nodes have this many cores.
    pub cores_per_node: Option<usize>,
    /// How many consumers run at once.
    pub jobs: Option<usize>,
    /// How long Slurm keeps a job in its queue.
    pub queue_seconds: Option<f64>,
    /// How long Slurm takes to start a job.
    pub startup_seconds: Option<f64>,
}

impl Resources {
    /// What the model simulates, and what that stands for. With nothing else known, a run that `is_recorded` is
    /// replayed on this machine.
    pub fn machines(self, is_recorded: bool) -> (Machines, Site) {
        let has_batch = self.queue_seconds.or(self.startup_seconds).is_some();
        let (mut machines, site) = match (self.cluster, self.cores_per_node) {
            (Some(cluster), _) => (Machines::of(cluster), Site::Platform),
            (_, Some(cores)) => (Machines::alike(cores), Site::Nodes { cores }),
            _ if is_recorded => {
                let cores = default_jobs();
                let widest = cores.max(self.jobs.unwrap_or(0));
                (Machines::alike(widest), Site::ThisMachine { cores })
            }
            _ if has_batch => (Machines::alike(1), Site::Nodes { cores: 1 }),
            _ => (Machines::alike(1), Site::SingleCores),
        };
        if has_batch {
            let batch = machines.batch.get_or_insert_default();
            batch.queue_seconds = self.queue_seconds.unwrap_or(batch.queue_seconds);
            batch.startup_seconds = self.startup_seconds.unwrap_or(batch.startup_seconds);
        }
        (machines, site)
    }
}
