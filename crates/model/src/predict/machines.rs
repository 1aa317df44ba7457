//! What a replay may run on, and the questions that can be asked about it.

use super::study::{Study, Work};
use super::{Batch, Cluster, Prediction, Recording, Sizes, Timing, check_jobs};
use crate::error::{Result, require};
use std::ops::Range;

/// The machines among which a prediction chooses.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Machines {
    pub(super) kind: Kind,
    /// The batch system that starts the consumers. By default the platform's, if it has one.
    pub batch: Option<Batch>,
    /// On a platform, the slice of time over which to measure [`Prediction::usage`].
    pub usage: Option<Range<f64>>,
}

#[derive(Clone, Debug)]
pub(super) enum Kind {
    Alike { cores: usize },
    Platform(Cluster),
}

impl Machines {
    /// Any number of nodes with this many cores, each as fast as the producer's. Data moves in no
    /// time, and the producer runs on the first node.
    pub fn alike(cores: usize) -> Self {
        Self {
            kind: Kind::Alike { cores },
            batch: None,
            usage: None,
        }
    }

    /// The hosts of a platform.
    pub fn of(cluster: Cluster) -> Self {
        Self {
            batch: cluster.platform().0.batch,
            kind: Kind::Platform(cluster),
            usage: None,
        }
    }

    /// Predicts a run that is replayed while it is recorded. Without `jobs` it takes the
    /// recommended nodes; without `interval`, the best length.
    pub fn predict_run(
        &self,
        timing: &Timing,
        sizes: &Sizes,
        jobs: Option<usize>,
        interval: Option<f64>,
    ) -> Result<Prediction> {
        timing.check(jobs, interval)?;
        self.check()?;
        let work = Work::planned(timing, sizes, interval)?;
        Study {
            work,
            machines: self,
        }
        .predict(jobs)
    }

    /// Predicts the replay of a recording. Without `jobs` it takes the recommended nodes.
    pub fn predict_replay(&self, recording: &Recording, jobs: Option<usize>) -> Result<Prediction> {
        recording.check()?;
        jobs.map_or(Ok(()), check_jobs)?;
        self.check()?;
        let work = Work::Recorded(recording);
        Study {
            work,
            machines: self,
        }
        .predict(jobs)
    }

    fn check(&self) -> Result<()> {
        let has_cores = !matches!(self.kind, Kind::Alike { cores: 0 });
        require(has_cores, "a node must have a core")?;
        self.batch.as_ref().map_or(Ok(()), Batch::check)
    }

    pub(super) fn cluster(&self) -> Option<&Cluster> {
        match &self.kind {
            Kind::Alike { .. } => None,
            Kind::Platform(cluster) => Some(cluster),
        }
    }
}
