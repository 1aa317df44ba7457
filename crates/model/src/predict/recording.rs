//! Predictions from the costs of a recording's own intervals.

use super::{Cluster, MAX_JOBS, Machines, Prediction, Timing};
use crate::error::{Error, Result, require, require_non_negative, require_positive};
use crate::input::number::non_negative;
use serde::{Deserialize, Serialize};
use std::path::Path;

/// What one interval costs. Durations are those on the producer's machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Interval {
    /// When the producer has finished it. 0 in a finished recording.
    #[serde(default, deserialize_with = "non_negative")]
    pub release_seconds: f64,
    /// How long a consumer takes to load its checkpoint.
    #[serde(default, deserialize_with = "non_negative")]
    pub load_seconds: f64,
    /// How long a consumer then takes to replay it.
    #[serde(deserialize_with = "non_negative")]
    pub replay_seconds: f64,
    /// What a consumer on another host must be sent.
    #[serde(default)]
    pub transfer_bytes: u64,
    /// The memory that its consumer needs.
    #[serde(default)]
    pub footprint_bytes: u64,
    /// The memory that its replay writes, which a migration must send again.
    #[serde(default)]
    pub dirty_bytes: u64,
}

impl Interval {
    /// How long its consumer works on it.
    pub(super) fn seconds(&self) -> f64 {
        self.load_seconds + self.replay_seconds
    }
}

/// What a recording costs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Recording {
    /// How long the guest ran while it was recorded, without the downtimes.
    #[serde(deserialize_with = "non_negative")]
    pub recorded_seconds: f64,
    /// The mean downtime of a checkpoint.
    #[serde(default, deserialize_with = "non_negative")]
    pub downtime_seconds: f64,
    /// What a replay takes once, however many jobs it has.
    #[serde(default, deserialize_with = "non_negative")]
    pub startup_seconds: f64,
    /// In the order of their numbers.
    pub intervals: Vec<Interval>,
}

impl Recording {
    /// Reads the JSON form of a recording's costs.
    pub fn read(path: &Path) -> Result<Self> {
        let recording: Self = crate::input::json::read(path)?;
        recording
            .check()
            .map_err(|error| Error::in_file(path, error))?;
        Ok(recording)
    }

    /// Simulates the replay by `jobs` consumers on `cluster`. Without one, each has a core of its
    /// own on the machine that holds the recording.
    pub fn predict(&self, jobs: usize, cluster: Option<&Cluster>) -> Result<Prediction> {
        let machines = match cluster {
            Some(cluster) => Machines::of(cluster.clone()),
            None => Machines::alike(MAX_JOBS),
        };
        machines.predict_replay(self, Some(jobs))
    }

    /// The recording's means, as the costs of a run that is as long as it.
    pub(super) fn timing(&self) -> Timing {
        Timing {
            runtime: self.recorded_seconds,
            slowdown: self.total(|it| it.replay_seconds) / self.recorded_seconds,
            logging: 1.0,
            downtime: self.downtime_seconds,
            load: self.total(|it| it.load_seconds) / self.intervals.len() as f64,
        }
    }

    pub(super) fn mean_length(&self) -> f64 {
        self.recorded_seconds / self.intervals.len() as f64
    }

    pub(super) fn total(&self, field: fn(&Interval) -> f64) -> f64 {
        self.intervals.iter().map(field).sum()
    }

    pub(super) fn check(&self) -> Result<()> {
        require(!self.intervals.is_empty(), "the recording has no interval")?;
        require_positive("recorded_seconds", self.recorded_seconds)?;
        require_non_negative("downtime_seconds", self.downtime_seconds)?;
        require_non_negative("startup_seconds", self.startup_seconds)?;
        for (number, it) in self.intervals.iter().enumerate() {
            for seconds in [it.release_seconds, it.load_seconds, it.replay_seconds] {
                require_non_negative(&format!("each duration of interval {number}"), seconds)?;
            }
        }
        require_positive(
            "the sum of replay_seconds",
            self.total(|it| it.replay_seconds),
        )
    }
}
