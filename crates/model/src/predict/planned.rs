//! A run that has not been recorded yet, cut into intervals.

use super::{Cluster, Interval, Machines, Prediction, Timing, WorkingSet};
use crate::error::Result;

/// A last interval with less than this share of the length is only an error of rounding.
const ROUNDING: f64 = 1e-9;

/// The sizes of the intervals of a run that has not been recorded yet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sizes {
    /// The bytes that a consumer must be sent for an interval.
    pub transfer: WorkingSet,
    /// The memory that a consumer needs.
    pub footprint_bytes: u64,
    /// The bytes that the guest writes in one recorded second.
    pub dirty_bytes_per_second: f64,
}

impl Timing {
    /// As [`Self::predict`], but by simulating the pipeline on a cluster.
    pub fn predict_on(
        &self,
        cluster: &Cluster,
        sizes: &Sizes,
        jobs: Option<usize>,
        interval: Option<f64>,
    ) -> Result<Prediction> {
        Machines::of(cluster.clone()).predict_run(self, sizes, jobs, interval)
    }

    /// The run cut into intervals of this length, the last of which may be shorter.
    pub(super) fn intervals(&self, length: f64, sizes: &Sizes) -> Vec<Interval> {
        let count = (self.recorded() / length - ROUNDING).ceil().max(1.0) as usize;
        let interval = |number: usize| {
            let start = number as f64 * length;
            let length = length.min(self.recorded() - start);
            Interval {
                release_seconds: start + length + (number + 1) as f64 * self.downtime,
                load_seconds: self.load,
                replay_seconds: self.slowdown * length / self.logging,
                transfer_bytes: sizes.transfer.at(length) as u64,
                footprint_bytes: sizes.footprint_bytes,
                dirty_bytes: (sizes.dirty_bytes_per_second * length) as u64,
            }
        };
        (0..count).map(interval).collect()
    }
}
