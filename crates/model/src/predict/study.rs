//! Turns runs of the pipeline into a prediction: the nodes, the length, the curve and the bottleneck.

use super::cluster::Layout;
use super::machines::Kind;
use super::pipeline::{Conditions, Outcome, simulate};
use super::{
    Batch, Bottleneck, Cluster, Interval, MAX_JOBS, Machines, Point, Prediction, Recording, Sizes,
    Timing, curve_jobs,
};
use crate::error::{Result, require};
use std::borrow::Cow;
use std::ops::{Range, RangeInclusive};

/// The most intervals into which a planned run is cut.
const MAX_INTERVALS: f64 = 100_000.0;
/// Something is the bottleneck if the replay would take less than this share of its time without it.
const RELIEF: f64 = 0.9;
/// The recommended nodes are the fewest that take at most this many times as long as the most.
const GOOD_ENOUGH: f64 = 1.02;
/// The lengths that are tried, in half octaves from the formulas' choice. The network and a batch
/// system mostly favour longer ones.
const HALF_OCTAVES: RangeInclusive<i32> = -2..=12;
/// Once a length is this many times slower than a longer one, no shorter one is tried.
const HOPELESS: f64 = 1.25;
/// That holds from so many intervals for each job. With fewer, the last turn alone can cost that much.
const EVEN_TURNS: f64 = 8.0;

#[derive(Clone, Copy)]
pub enum Work<'a> {
    Recorded(&'a Recording),
    Planned {
        timing: &'a Timing,
        sizes: &'a Sizes,
        /// `None` for the best.
        interval: Option<f64>,
    },
}

/// Whether the last doubling of the jobs gained less than 1%.
fn has_flattened(curve: &[Point]) -> bool {
    let [.., before, last] = curve else {
        return false;
    };
    last.jobs >= 2 * before.jobs && last.speedup < 1.01 * before.speedup
}

impl<'a> Work<'a> {
    pub fn planned(timing: &'a Timing, sizes: &'a Sizes, interval: Option<f64>) -> Result<Self> {
        require(
            interval.is_none_or(|length| length >= timing.recorded() / MAX_INTERVALS),
            &format!("the run has more intervals than the limit of {MAX_INTERVALS}"),
        )?;
        Ok(Self::Planned {
            timing,
            sizes,
            interval: interval.map(|length| length.min(timing.recorded())),
        })
    }
}

/// The work on the machines.
pub struct Study<'a> {
    pub work: Work<'a>,
    pub machines: &'a Machines,
}

/// The jobs of one attempt, and the limit that it does without, if any.
#[derive(Clone, Copy)]
struct Setup {
    jobs: usize,
    lifted: Option<Bottleneck>,
}

impl Setup {
    fn as_is(jobs: usize) -> Self {
        Self { jobs, lifted: None }
    }

    fn without(limit: Bottleneck, jobs: usize) -> Self {
        Self {
            jobs,
            lifted: Some(limit),
        }
    }
}

/// One simulated replay.
struct Attempt {
    point: Point,
    length: f64,
    outcome: Outcome,
}

impl Study<'_> {
    pub fn predict(&self, asked: Option<usize>) -> Result<Prediction> {
        let useful = self.useful_jobs();
        let recommended = self.recommend(useful)?;
        let jobs = asked.unwrap_or(recommended.jobs);
        let length = self.attempt(Setup::as_is(jobs))?.length;
        let Attempt { point, outcome, .. } =
            self.simulate(Setup::as_is(jobs), length, self.machines.usage.clone())?;
        let best_interval_seconds = match self.work {
            Work::Recorded(recording) => recording.timing().best(Some(point.jobs)),
            Work::Planned { interval: None, .. } => length,
            Work::Planned { timing, .. } => self.search_length(timing, Setup::as_is(jobs))?.length,
        };
        Ok(Prediction {
            point,
            interval_seconds: length,
            best_interval_seconds,
            // The recommendation leaves out the nodes that a limit makes useless, so lifting that
            // limit must bring them back.
            bottleneck: self.bottleneck(asked.unwrap_or(useful))?,
            recommended_nodes: recommended.nodes + usize::from(self.has_producer_apart()),
            recommended_jobs: recommended.jobs,
            recommended_seconds: recommended.predicted_seconds,
            migrations: outcome.migrations,
            failed_migrations: outcome.failed_migrations,
            curve: self.curve(point, useful)?,
            usage: outcome.usage,
        })
    }

    /// More jobs than these gain nothing.
    fn useful_jobs(&self) -> usize {
        let jobs = match self.work {
            Work::Recorded(recording) => recording.intervals.len(),
            // Transfers keep consumers longer than the formulas know.
            Work::Planned {
                timing, interval, ..
            } => {
                let timing = self.at_worst(timing);
                let keeping_up = timing.workers(interval.unwrap_or(timing.best(None)));
                keeping_up.saturating_mul(2)
            }
        };
        jobs.min(MAX_JOBS)
    }

    /// The costs on the slowest host, if each interval is a task of its own.
    fn at_worst(&self, timing: &Timing) -> Timing {
        let startup = self.machines.batch.map_or(0.0, |it| it.startup_seconds);
        let slowness = self.machines.cluster().map_or(1.0, Cluster::slowness);
        Timing {
            slowdown: timing.slowdown * slowness,
            load: timing.load * slowness + startup,
            ..*timing
        }
    }

    /// Whether the run needs a machine for the producer besides the consumers' nodes.
    fn has_producer_apart(&self) -> bool {
        let is_planned = matches!(self.work, Work::Planned { .. });
        is_planned
            && self
                .machines
                .cluster()
                .is_some_and(|it| !it.has_consumers_on_producer())
    }

    /// The fewest whole nodes that are good enough.
    fn recommend(&self, useful: usize) -> Result<Point> {
        let mut jobs_by_nodes = Vec::new();
        let mut jobs = 0;
        for (_, node) in self.layout(Setup::as_is(useful))?.nodes {
            jobs += node.cores;
            jobs_by_nodes.push(jobs);
        }
        let mut enough = self.attempt(Setup::as_is(useful))?.point;
        let limit = GOOD_ENOUGH * enough.predicted_seconds;
        let mut candidates = &jobs_by_nodes[..jobs_by_nodes.len() - 1];
        while !candidates.is_empty() {
            let middle = candidates.len() / 2;
            let point = self.attempt(Setup::as_is(candidates[middle]))?.point;
            if point.predicted_seconds <= limit {
                enough = point;
                candidates = &candidates[..middle];
            } else {
                candidates = &candidates[middle + 1..];
            }
        }
        Ok(enough)
    }

    fn curve(&self, chosen: Point, useful: usize) -> Result<Vec<Point>> {
        let most = self.layout(Setup::as_is(useful))?.jobs();
        let mut curve: Vec<Point> = Vec::new();
        for jobs in curve_jobs(chosen.jobs, most) {
            if jobs == chosen.jobs {
                curve.push(chosen);
            } else if jobs > chosen.jobs && has_flattened(&curve) {
                break;
            } else {
                curve.push(self.attempt(Setup::as_is(jobs))?.point);
            }
        }
        Ok(curve)
    }

    /// Lifts one limit after the other, and sees which helps most. Unless the length is given, each
    /// remedy gets its own best one: long intervals that spare a slow network would hide its cost.
    fn bottleneck(&self, jobs: usize) -> Result<Bottleneck> {
        let seconds = |setup| self.attempt(setup).map(|it| it.point.predicted_seconds);
        let present = seconds(Setup::as_is(jobs))?;
        let mut limits = Vec::new();
        if self.machines.cluster().is_some() {
            limits.extend([Bottleneck::Network, Bottleneck::Memory]);
        }
        limits.extend(self.machines.batch.map(|_| Bottleneck::Queue));
        let mut remedies = Vec::new();
        for &limit in &limits {
            remedies.push((seconds(Setup::without(limit, jobs))?, limit));
        }
        remedies.push((seconds(Setup::as_is(2 * jobs))?, Bottleneck::Workers));
        // Where a limit and the jobs bind at once, more jobs are of no use until it is lifted.
        if remedies.iter().all(|remedy| remedy.0 >= RELIEF * present) {
            for &limit in &limits {
                remedies.push((seconds(Setup::without(limit, 2 * jobs))?, limit));
            }
        }
        remedies.retain(|remedy| remedy.0 < RELIEF * present);
        let best = remedies.into_iter().min_by(|a, b| a.0.total_cmp(&b.0));
        Ok(best.map_or_else(|| self.inherent_limit(present), |remedy| remedy.1))
    }

    /// What limits a replay of this many seconds if no remedy within the machines helps.
    fn inherent_limit(&self, seconds: f64) -> Bottleneck {
        let length = match self.work {
            Work::Recorded(recording) => recording.mean_length(),
            Work::Planned {
                timing, interval, ..
            } => interval.unwrap_or(timing.best(None).max(timing.recorded() / MAX_INTERVALS)),
        };
        let intervals = self.intervals(length);
        let latest = |date: fn(&Interval) -> f64| intervals.iter().map(date).fold(0.0, f64::max);
        let unlimited = latest(|it| it.release_seconds + it.seconds());
        let overhead = match self.work {
            Work::Recorded(recording) => recording.startup_seconds,
            Work::Planned { .. } => 0.0,
        };
        if unlimited < RELIEF * (seconds - overhead) {
            Bottleneck::Workers
        } else if latest(|it| it.release_seconds) > unlimited / 2.0 {
            Bottleneck::Producer
        } else {
            Bottleneck::LongestInterval
        }
    }

    /// At the given length, or else at the best.
    fn attempt(&self, setup: Setup) -> Result<Attempt> {
        match self.work {
            Work::Recorded(recording) => self.simulate(setup, recording.mean_length(), None),
            Work::Planned {
                interval: Some(length),
                ..
            } => self.simulate(setup, length, None),
            Work::Planned { timing, .. } => self.search_length(timing, setup),
        }
    }

    fn search_length(&self, timing: &Timing, setup: Setup) -> Result<Attempt> {
        let shortest = timing.recorded() / MAX_INTERVALS;
        let guess = timing.best(Some(self.layout(setup)?.jobs())).max(shortest);
        let mut lengths: Vec<_> = HALF_OCTAVES
            .rev()
            .map(|step| {
                (guess * 2f64.powf(f64::from(step) / 2.0)).clamp(shortest, timing.recorded())
            })
            .collect();
        lengths.dedup();
        let mut best = self.simulate(setup, lengths[0], None)?;
        for &length in &lengths[1..] {
            let attempt = self.simulate(setup, length, None)?;
            let is_even = timing.recorded() / length >= EVEN_TURNS * attempt.point.jobs as f64;
            if attempt.point.predicted_seconds < best.point.predicted_seconds {
                best = attempt;
            } else if is_even
                && attempt.point.predicted_seconds > HOPELESS * best.point.predicted_seconds
            {
                break;
            }
        }
        Ok(best)
    }

    fn intervals(&self, length: f64) -> Cow<'_, [Interval]> {
        match self.work {
            Work::Recorded(recording) => Cow::Borrowed(&recording.intervals),
            Work::Planned { timing, sizes, .. } => timing.intervals(length, sizes).into(),
        }
    }

    fn layout(&self, setup: Setup) -> Result<Layout> {
        match &self.machines.kind {
            Kind::Alike { cores } => Ok(Layout::alike(setup.jobs, *cores)),
            // The footprint of a planned run's intervals does not depend on their length.
            Kind::Platform(cluster) => {
                let has_memory_limit = setup.lifted != Some(Bottleneck::Memory);
                let intervals = match self.work {
                    Work::Recorded(recording) => self.intervals(recording.mean_length()),
                    Work::Planned { timing, .. } => self.intervals(timing.recorded()),
                };
                cluster.layout(&intervals, setup.jobs, has_memory_limit)
            }
        }
    }

    fn simulate(&self, setup: Setup, length: f64, usage: Option<Range<f64>>) -> Result<Attempt> {
        let layout = self.layout(setup)?;
        let mut intervals = self.intervals(length);
        let serial_seconds = intervals.iter().map(|it| it.replay_seconds).sum();
        let recording_ends = intervals.last().map_or(0.0, |it| it.release_seconds);
        let batch = self
            .machines
            .batch
            .filter(|_| setup.lifted != Some(Bottleneck::Queue));
        if let Some(batch) = batch {
            intervals = batch.tasks(&intervals, layout.jobs()).into();
        }
        // Consumers yield to the producer, so where it has no core of its own it takes one of theirs.
        if matches!(self.work, Work::Planned { .. }) && layout.is_producer_crowded {
            intervals.to_mut().push(Interval {
                replay_seconds: recording_ends,
                ..Interval::default()
            });
        }
        let conditions = Conditions {
            has_network: setup.lifted != Some(Bottleneck::Network),
            usage,
        };
        let outcome = simulate(&intervals, self.machines.cluster(), &layout, conditions)?;
        let mut seconds = outcome.seconds;
        if batch.is_some() {
            seconds = Batch::noticed(seconds);
        }
        if let Work::Recorded(recording) = self.work {
            seconds += recording.startup_seconds;
        }
        Ok(Attempt {
            point: Point::new(layout.jobs(), layout.nodes.len(), seconds, serial_seconds),
            length,
            outcome,
        })
    }
}
