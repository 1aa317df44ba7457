//! What is stored for each interval.

use crate::{Event, WorkingSet};
use serde::{Deserialize, Serialize};
use std::fmt;

/// The number of an interval, from 0. Checkpoint `n` is the start of interval `n`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Interval(pub u32);

impl Interval {
    pub(crate) const DIGITS: usize = 8;

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    pub fn file_name(self) -> String {
        format!("{:01$}", self.0, Self::DIGITS)
    }
}

impl fmt::Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The producer's measurements. Times are nanoseconds on the host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IntervalStats {
    /// From the start of the command to the start of the interval.
    pub start: u64,
    /// Up to the start of the next interval, so the pause is included.
    pub duration: u64,
    pub native: u64,
    /// How long the guest was halted, waiting for an interrupt.
    pub idle: u64,
    /// How long the guest stood still for the checkpoint that ends the interval.
    pub pause: u64,
    /// How long that checkpoint's pages took to copy in the background.
    pub copy: u64,
    pub interpreted_steps: u64,
    /// How often user mode was handed to the host.
    pub crossings: u64,
    pub events: u64,
    pub log_bytes: u64,
    pub working_set_frames: u64,
    pub changed_frames: u64,
    /// What the changed pages added to the store.
    pub page_bytes: u64,
    /// How far the guest's clock has moved.
    pub guest_time: u64,
    /// About how long the host would have taken for what all CPUs did. Zero if that is not known.
    pub work: u64,
    /// The part of `native` in which the guest's code ran.
    pub native_work: u64,
}

impl IntervalStats {
    /// A rough cost of the interval's replay. Only its ratio to that of other intervals is to be trusted.
    pub fn estimated_replay_seconds(&self) -> f64 {
        let computing = self.native_work as f64;
        let frames = self.working_set_frames as f64 + self.changed_frames as f64;
        (5.0 * computing + 4.0 * self.interpreted_steps as f64 + 5e3 * frames + 20e6) / 1e9
    }
}

pub struct IntervalData {
    pub stats: IntervalStats,
    pub working_set: WorkingSet,
    pub events: Vec<Event>,
}
