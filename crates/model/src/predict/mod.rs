//! How long a parallel replay takes: by closed formulas, or by simulating the pipeline.

mod batch;
mod cluster;
mod formula;
mod machines;
mod pipeline;
mod planned;
mod plot;
mod recording;
mod study;
mod trial;
mod working_set;

pub use batch::Batch;
pub use cluster::{Cluster, Transfer};
pub use formula::Timing;
pub use machines::Machines;
pub use planned::Sizes;
pub use recording::{Interval, Recording};
pub use working_set::WorkingSet;

use crate::view::Usage;
use serde::Serialize;

/// The most consumers that a prediction takes.
pub const MAX_JOBS: usize = 1 << 20;

/// What keeps the replay from being faster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Bottleneck {
    /// Intervals wait for a consumer: more jobs would help.
    Workers,
    /// The nodes' memory holds fewer consumers than were asked for.
    Memory,
    /// Consumers wait for their intervals' data.
    Network,
    /// Consumers wait for the producer to release intervals.
    Producer,
    /// The longest interval alone takes about the whole time.
    LongestInterval,
    /// Consumers wait for the batch system to start them.
    Queue,
}

/// The speedup with one number of jobs.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Point {
    /// Consumers that run at once.
    pub jobs: usize,
    /// The machines that they run on.
    pub nodes: usize,
    /// From the start of the run until the last interval has been replayed.
    pub predicted_seconds: f64,
    /// The time of one uninterrupted replay, over the predicted time.
    pub speedup: f64,
    /// The speedup for each job.
    pub efficiency: f64,
}

impl Point {
    fn new(jobs: usize, nodes: usize, predicted_seconds: f64, serial_seconds: f64) -> Self {
        let speedup = serial_seconds / predicted_seconds;
        Self {
            jobs,
            nodes,
            predicted_seconds,
            speedup,
            efficiency: speedup / jobs as f64,
        }
    }
}

/// A prediction. Its JSON form is the summary of `tracefan predict`.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Prediction {
    /// For the jobs that were asked for, or as many as the platform holds.
    #[serde(flatten)]
    pub point: Point,
    /// The interval length that the prediction assumes.
    pub interval_seconds: f64,
    /// The best length for recording and replaying at the same time with these jobs.
    pub best_interval_seconds: f64,
    /// What limits the speedup.
    pub bottleneck: Bottleneck,
    /// The fewest machines, the producer's included, beyond which more would hardly help.
    pub recommended_nodes: usize,
    /// The consumers on those.
    pub recommended_jobs: usize,
    /// The predicted time with those.
    pub recommended_seconds: f64,
    /// How often a worker VM moved.
    pub migrations: usize,
    /// How many migrations were given up.
    pub failed_migrations: usize,
    /// The speedup over the number of jobs.
    pub curve: Vec<Point>,
    /// How the platform is used, if [`Machines::usage`] asked for that.
    #[serde(skip)]
    pub usage: Option<Usage>,
}

/// The job counts of a curve: `jobs`, `most`, and the powers of two below it.
fn curve_jobs(jobs: usize, most: usize) -> Vec<usize> {
    let powers = std::iter::successors(Some(1usize), |count| count.checked_mul(2));
    let mut counts: Vec<_> = powers
        .take_while(|&count| count < most)
        .chain([jobs, most])
        .collect();
    counts.sort_unstable();
    counts.dedup();
    counts
}

fn check_jobs(jobs: usize) -> crate::error::Result<()> {
    crate::error::require(
        (1..=MAX_JOBS).contains(&jobs),
        &format!("the jobs must number from 1 to {MAX_JOBS}"),
    )
}
