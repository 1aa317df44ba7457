//! Turns runs of the pipeline into a prediction: the curve, the bottleneck and the best length.

use super::cluster::Layout;
use super::pipeline::{Outcome, simulate};
use super::{
    Bottleneck, Cluster, Interval, MAX_JOBS, Point, Prediction, Timing, WorkingSet, curve_jobs,
};
use crate::error::{Result, require};

/// The most intervals into which a planned run is cut.
const MAX_INTERVALS: f64 = 100_000.0;
/// Something is the bottleneck if the replay would take less than this share of its time without it.
const RELIEF: f64 = 0.9;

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
        self.check(jobs, interval)?;
        let shortest = self.recorded() / MAX_INTERVALS;
        let too_short = format!("the run has more intervals than the limit of {MAX_INTERVALS}");
        require(interval.is_none_or(|length| length >= shortest), &too_short)?;
        let asked = jobs.unwrap_or(
            self.workers(interval.unwrap_or(self.best(None)))
                .min(MAX_JOBS),
        );
        let layout = cluster.layout(&self.intervals(self.recorded(), sizes), asked)?;
        // The network mostly favours longer intervals than the formulas do.
        let guess = self.best(Some(layout.jobs())).max(shortest);
        let mut best = (f64::INFINITY, guess);
        for step in -2..=12 {
            let length =
                (guess * 2f64.powf(f64::from(step) / 2.0)).clamp(shortest, self.recorded());
            let seconds =
                simulate(&self.intervals(length, sizes), Some(cluster), &layout, true)?.seconds;
            best = if seconds < best.0 {
                (seconds, length)
            } else {
                best
            };
        }
        let length = interval.unwrap_or(best.1).min(self.recorded());
        let study = Study {
            intervals: &self.intervals(length, sizes),
            cluster: Some(cluster),
            startup_seconds: 0.0,
        };
        Ok(Prediction {
            best_interval_seconds: best.1,
            ..study.predict(asked, length)?
        })
    }

    /// The run cut into intervals of this length, the last of which may be shorter.
    fn intervals(&self, length: f64, sizes: &Sizes) -> Vec<Interval> {
        let count = (self.recorded() / length - 1e-9).ceil().max(1.0) as usize;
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

/// Given intervals, on a given cluster or on the local machine.
pub(super) struct Study<'a> {
    pub intervals: &'a [Interval],
    pub cluster: Option<&'a Cluster>,
    pub startup_seconds: f64,
}

impl Study<'_> {
    pub fn predict(&self, jobs: usize, interval_seconds: f64) -> Result<Prediction> {
        let (point, outcome) = self.point(jobs)?;
        let useful = self.layout(self.intervals.len())?.jobs();
        let mut curve: Vec<Point> = Vec::new();
        for count in curve_jobs(point.jobs, useful) {
            // Past the jobs asked for, the curve ends where it has gone flat.
            if count > point.jobs
                && matches!(curve[..], [.., a, b] if b.jobs >= 2 * a.jobs && b.speedup < 1.01 * a.speedup)
            {
                break;
            }
            curve.push(if count == point.jobs {
                point
            } else {
                self.point(count)?.0
            });
        }
        Ok(Prediction {
            point,
            interval_seconds,
            best_interval_seconds: interval_seconds,
            bottleneck: self.bottleneck(jobs, outcome.seconds)?,
            migrations: outcome.migrations,
            failed_migrations: outcome.failed_migrations,
            curve,
        })
    }

    fn layout(&self, jobs: usize) -> Result<Layout> {
        self.cluster.map_or(Ok(Layout::local(jobs)), |cluster| {
            cluster.layout(self.intervals, jobs)
        })
    }

    fn point(&self, jobs: usize) -> Result<(Point, Outcome)> {
        let layout = self.layout(jobs)?;
        let outcome = simulate(self.intervals, self.cluster, &layout, true)?;
        let serial_seconds = self.intervals.iter().map(|it| it.replay_seconds).sum();
        let seconds = self.startup_seconds + outcome.seconds;
        Ok((
            Point::new(layout.jobs(), layout.nodes.len(), seconds, serial_seconds),
            outcome,
        ))
    }

    /// Eases one limit after the other, and sees which helps most.
    fn bottleneck(&self, jobs: usize, seconds: f64) -> Result<Bottleneck> {
        if let Some(cluster) = self.cluster {
            let mut roomy = cluster.clone();
            roomy.node_memory_bytes = u64::MAX;
            let mut best = (RELIEF * seconds, None);
            for (limit, cluster, jobs, has_network) in [
                (Bottleneck::Network, cluster, jobs, false),
                (Bottleneck::Memory, &roomy, jobs, true),
                (Bottleneck::Workers, cluster, 2 * jobs, true),
            ] {
                let layout = cluster.layout(self.intervals, jobs)?;
                let eased = simulate(self.intervals, Some(cluster), &layout, has_network)?.seconds;
                best = if eased < best.0 {
                    (eased, Some(limit))
                } else {
                    best
                };
            }
            if let Some(limit) = best.1 {
                return Ok(limit);
            }
        }
        let latest =
            |date: fn(&Interval) -> f64| self.intervals.iter().map(date).fold(0.0, f64::max);
        let unlimited = latest(|it| it.release_seconds + it.load_seconds + it.replay_seconds);
        Ok(match latest(|it| it.release_seconds) > unlimited / 2.0 {
            _ if unlimited < RELIEF * seconds => Bottleneck::Workers,
            true => Bottleneck::Producer,
            false => Bottleneck::LongestInterval,
        })
    }
}
