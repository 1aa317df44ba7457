//! The closed formulas for a run that is replayed while it is recorded.

use super::{Bottleneck, Point, Prediction, check_jobs, curve_jobs};
use crate::error::{Result, require, require_non_negative, require_positive};

/// The workers are the bottleneck if the run takes this many times as long as with any number of them.
const WORKERS_LIMIT_ABOVE: f64 = 1.1;
/// Keeps the best length above 0 when checkpoints cost nothing.
const SHORTEST_INTERVAL: f64 = 1e-3;

/// The costs of recording and replaying a run. Durations are in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timing {
    /// T: how long the run takes natively.
    pub runtime: f64,
    /// s: how many times longer it takes in a consumer.
    pub slowdown: f64,
    /// g: how many times longer it takes while it is recorded, without the downtimes.
    pub logging: f64,
    /// c: how long the producer stops for one checkpoint.
    pub downtime: f64,
    /// i: how long a consumer takes to load one checkpoint.
    pub load: f64,
}

impl Timing {
    /// Round figures for a run that takes `runtime` natively and is replayed with the full trace.
    /// The downtime includes the copy of the pages, and the load a consumer's cold caches.
    pub fn typical(runtime: f64) -> Self {
        Self {
            runtime,
            slowdown: 30.0,
            logging: 1.2,
            downtime: 0.02,
            load: 0.15,
        }
    }

    /// The interval length with which the replay ends first. `None` stands for unlimited jobs.
    pub fn best_interval(&self, jobs: Option<usize>) -> Result<f64> {
        self.check(jobs, None)?;
        Ok(self.best(jobs))
    }

    /// Predicts by the formulas. Without `jobs` it takes as many as keep up with the producer;
    /// without `interval`, the best length.
    pub fn predict(&self, jobs: Option<usize>, interval: Option<f64>) -> Result<Prediction> {
        self.check(jobs, interval)?;
        let length =
            |jobs| interval.map_or_else(|| self.best(jobs), |length| length.min(self.recorded()));
        let point =
            |jobs, length| Point::new(jobs, jobs, self.seconds(length, Some(jobs)), self.serial());
        let interval_seconds = length(jobs);
        let saturating = self.workers(length(None));
        let count = jobs.unwrap_or(saturating);
        let seconds = self.seconds(interval_seconds, jobs);
        let unlimited = self.seconds(length(None), None);
        let bottleneck = if seconds > WORKERS_LIMIT_ABOVE * unlimited {
            Bottleneck::Workers
        } else if self.replay(interval_seconds) > seconds / 2.0 {
            Bottleneck::LongestInterval
        } else {
            Bottleneck::Producer
        };
        let curve = curve_jobs(count, saturating).into_iter();
        Ok(Prediction {
            point: point(count, interval_seconds),
            interval_seconds,
            best_interval_seconds: self.best(jobs),
            bottleneck,
            recommended_nodes: saturating.saturating_add(1),
            recommended_jobs: saturating,
            recommended_seconds: unlimited,
            usage: None,
            migrations: 0,
            failed_migrations: 0,
            curve: curve.map(|jobs| point(jobs, length(Some(jobs)))).collect(),
        })
    }

    pub(super) fn check(&self, jobs: Option<usize>, interval: Option<f64>) -> Result<()> {
        require_positive("the run time", self.runtime)?;
        require_positive("the slowdown", self.slowdown)?;
        require_positive("the logging slowdown", self.logging)?;
        require_non_negative("the downtime", self.downtime)?;
        require_non_negative("the load time", self.load)?;
        interval.map_or(Ok(()), |length| require_positive("the interval", length))?;
        let figures = [
            self.runtime,
            self.slowdown,
            self.logging,
            self.downtime,
            self.load,
        ];
        let is_moderate = |figure: f64| figure == 0.0 || (1e-12..=1e15).contains(&figure);
        let are_moderate = figures.into_iter().chain(interval).all(is_moderate);
        require(
            are_moderate,
            "each duration and slowdown must be from 1e-12 to 1e15",
        )?;
        jobs.map_or(Ok(()), check_jobs)
    }

    pub(super) fn recorded(&self) -> f64 {
        self.logging * self.runtime
    }

    fn serial(&self) -> f64 {
        self.slowdown * self.runtime
    }

    fn replay(&self, length: f64) -> f64 {
        self.load + self.slowdown * length / self.logging
    }

    /// How many consumers keep up with the producer.
    pub(super) fn workers(&self, length: f64) -> usize {
        let needed = self.replay(length) / (length + self.downtime);
        // The margin keeps a length that was chosen to need exactly N from needing N + 1.
        let needed = needed * (1.0 - 1e-12);
        let intervals = self.recorded() / length;
        (needed.min(intervals).ceil() as usize).max(1)
    }

    fn seconds(&self, length: f64, jobs: Option<usize>) -> f64 {
        let intervals = self.recorded() / length;
        let period = length + self.downtime;
        let replay = self.replay(length);
        let unlimited = intervals * period + replay;
        match jobs.filter(|&jobs| jobs < self.workers(length)) {
            Some(jobs) => unlimited.max(jobs as f64 * period + intervals * replay / jobs as f64),
            None => unlimited,
        }
    }

    /// The time is the larger of two convex functions, so its minimum is that of either, or lies
    /// where they cross: where the jobs just keep up, or each gets one interval.
    pub(super) fn best(&self, jobs: Option<usize>) -> f64 {
        let feasible = |length: f64| length.max(SHORTEST_INTERVAL).min(self.recorded());
        let unlimited =
            feasible(self.logging * (self.runtime * self.downtime / self.slowdown).sqrt());
        let Some(count) = jobs.map(|jobs| jobs as f64) else {
            return unlimited;
        };
        let limited = (self.load * self.recorded()).sqrt() / count;
        let crossing = (count * self.downtime - self.load) / (self.slowdown / self.logging - count);
        let better = |best, other| {
            if self.seconds(other, jobs) < self.seconds(best, jobs) {
                other
            } else {
                best
            }
        };
        [limited, crossing, self.recorded() / count]
            .map(feasible)
            .into_iter()
            .fold(unlimited, better)
    }
}
