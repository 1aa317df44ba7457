//! The costs of a recording's intervals: estimated from what the producer measured, and scaled by
//! replaying a sample of them.

use tracefan_cpu::PAGE_SIZE;
use tracefan_job::{Keeping, Pass, Replayer, Selection, Work};
use tracefan_model::predict;
use tracefan_replay::{Interval, IntervalReport, Summary};
use tracefan_store::IntervalStats;

/// The least part of the estimated work that is replayed.
const SAMPLED: f64 = 0.16;
/// A trial is replayed in full up to this much estimated work, in seconds of verification.
const TRIAL_SECONDS: f64 = 10.0;
/// New code must also be linked and defined in the trace, which the CPU does not time. This is by how much more the
/// replays of gcc and Node grow than their timed warm-ups, when the same run is cut into more intervals.
const WARM_UP_FACTOR: f64 = 1.4;
/// The warm-up is an estimate, so it is never taken for more than this share of a replay.
const MOST_WARM_UP: f64 = 0.75;

/// How much of a recording to replay.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effort {
    /// A small part, since the point is to spare its replay.
    Sample,
    /// More, since it is short and its errors will be multiplied.
    Trial,
}

/// What a recording's replay costs.
pub struct Costs {
    /// For the model.
    pub recording: predict::Recording,
    /// The share of the replay's time that was measured.
    pub sampled_share: f64,
    /// How many times longer the replay takes than the producer's figures suggest.
    pub over_estimate: f64,
    /// What the recording takes on disk.
    pub stored_bytes: u64,
    pub(crate) sampled_trace_bytes: u64,
    pub(crate) stats: Vec<IntervalStats>,
    pub(crate) warm_up: WarmUp,
}

/// The part of a replay that does not grow with the work.
#[derive(Clone, Copy)]
pub(crate) struct WarmUp {
    /// Of the replay's time, without the loading.
    pub share: f64,
    /// The most that one interval spent on new code.
    pub longest_seconds: f64,
}

impl WarmUp {
    fn of(sample: &[IntervalReport]) -> Self {
        let new_code = |it: &IntervalReport| WARM_UP_FACTOR * it.warm_up_time.as_secs_f64();
        let fixed = |it: &IntervalReport| new_code(it) + it.symbols_time.as_secs_f64();
        let total: f64 = sample.iter().map(replay_seconds).sum();
        Self {
            share: (sample.iter().map(fixed).sum::<f64>() / total).min(MOST_WARM_UP),
            longest_seconds: sample.iter().map(new_code).fold(0.0, f64::max),
        }
    }
}

/// Picks intervals at even steps through the run's work, so that each phase counts as much as it costs.
/// Their number is a multiple of `jobs`, so that each is measured beside as many others as in the replay.
fn sample(estimates: &[f64], share: f64, jobs: usize) -> Vec<u32> {
    if share >= 1.0 {
        return (0..estimates.len() as u32).collect();
    }
    let total: f64 = estimates.iter().sum();
    // The mean cost of an interval that is picked in proportion to its cost.
    let typical = estimates.iter().map(|cost| cost * cost).sum::<f64>() / total;
    let count = ((share * total / typical) as usize / jobs).max(1) * jobs;
    let mut picked = Vec::new();
    let mut done = 0.0;
    let mut marks = 0.0;
    for (interval, cost) in (0..).zip(estimates) {
        done += cost;
        let passed = (done / total * count as f64 + 0.5).floor();
        if passed > marks {
            picked.push(interval);
        }
        marks = passed;
    }
    picked
}

pub(crate) fn check_verified(summary: &Summary) -> anyhow::Result<()> {
    for report in &summary.intervals {
        if let Some(failure) = &report.failure {
            anyhow::bail!("interval {} does not replay: {failure}", report.interval);
        }
    }
    Ok(())
}

fn load_seconds(report: &IntervalReport) -> f64 {
    report.load_time.as_secs_f64()
}

fn replay_seconds(report: &IntervalReport) -> f64 {
    report.time.saturating_sub(report.load_time).as_secs_f64()
}

fn frames(stats: &IntervalStats) -> f64 {
    stats.working_set_frames.max(1) as f64
}

/// Every interval's costs: those of the sample as measured, and the others in the same proportions.
fn extrapolate(stats: &[IntervalStats], sample: &[IntervalReport]) -> Vec<predict::Interval> {
    // The sample is weighted by cost already, so its ratios are averaged as they are.
    let ratio = |measured: fn(&IntervalReport) -> f64, estimated: fn(&IntervalStats) -> f64| {
        let ratios = sample
            .iter()
            .map(|it| measured(it) / estimated(&stats[it.interval.0 as usize]));
        ratios.sum::<f64>() / sample.len() as f64
    };
    let load_per_frame = ratio(load_seconds, frames);
    let stored_per_frame = ratio(|report| report.loaded_bytes as f64, frames);
    let replay_scale = ratio(replay_seconds, IntervalStats::estimated_replay_seconds);
    let bytes = |frames: u64| frames.saturating_mul(PAGE_SIZE as u64);
    let estimate = |stats: &IntervalStats| predict::Interval {
        release_seconds: 0.0,
        load_seconds: load_per_frame * frames(stats),
        replay_seconds: replay_scale * stats.estimated_replay_seconds(),
        // Verification needs the changed pages too.
        transfer_bytes: (stored_per_frame * frames(stats)
            + stats.page_bytes as f64
            + stats.log_bytes as f64) as u64,
        footprint_bytes: bytes(stats.working_set_frames)
            .saturating_add(tracefan_replay::CONSUMER_BYTES),
        dirty_bytes: bytes(stats.changed_frames),
    };
    let mut intervals: Vec<_> = stats.iter().map(estimate).collect();
    for report in sample {
        let interval = &mut intervals[report.interval.0 as usize];
        interval.load_seconds = load_seconds(report);
        interval.replay_seconds = replay_seconds(report);
    }
    intervals
}

impl Costs {
    /// Measures a replay with `work`, when `jobs` consumers share this machine.
    pub fn measure(
        mut replayer: Replayer,
        work: &Work,
        jobs: usize,
        effort: Effort,
    ) -> anyhow::Result<Self> {
        let recording = replayer.recording;
        anyhow::ensure!(
            !recording.is_bundle(),
            "a bundle is only part of a run; predict from its recording"
        );
        let stats = recording
            .range()?
            .map(|interval| recording.stats(Interval(interval)));
        let stats: Vec<IntervalStats> = stats.collect::<Result<_, _>>()?;
        anyhow::ensure!(!stats.is_empty(), "the recording has no interval");
        let estimates: Vec<f64> = stats
            .iter()
            .map(IntervalStats::estimated_replay_seconds)
            .collect();
        let estimated: f64 = estimates.iter().sum();
        let share = match effort {
            Effort::Sample => SAMPLED,
            Effort::Trial => SAMPLED.max(TRIAL_SECONDS / estimated),
        };
        let picked = sample(&estimates, share, jobs);
        let is_picked = |interval| picked.contains(&interval);
        let selection = Selection::new(work.filters().clone(), 0..stats.len() as u32);
        let mut pass = Pass::new("replaying a sample", &selection, work.clone());
        (pass.is_wanted, pass.keeping) = (&is_picked, Keeping::Nothing);
        replayer.jobs = Some(jobs);
        let outcome = replayer.run(&pass)?;
        let summary = &outcome.summary;
        check_verified(summary)?;
        let intervals = extrapolate(&stats, &summary.intervals);
        let total: f64 = intervals.iter().map(|it| it.replay_seconds).sum();
        let seconds = |part: fn(&IntervalStats) -> u64| {
            stats.iter().map(|it| part(it) as f64 / 1e9).sum::<f64>()
        };
        let paused = seconds(|stats| stats.pause);
        Ok(Self {
            recording: predict::Recording {
                recorded_seconds: seconds(|stats| stats.duration) - paused,
                downtime_seconds: paused / stats.len() as f64,
                startup_seconds: 0.0,
                intervals,
            },
            sampled_share: summary.intervals.iter().map(replay_seconds).sum::<f64>() / total,
            over_estimate: total / estimated,
            stored_bytes: recording.stored_bytes(),
            sampled_trace_bytes: outcome.analyses.trace_bytes().unwrap_or(0),
            stats,
            warm_up: WarmUp::of(&summary.intervals),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sample_is_spread_over_the_work_and_skips_idle_intervals() {
        let estimates = [[1.0; 50], [1e-6; 50]].concat();
        assert_eq!(
            sample(&estimates, SAMPLED, 2),
            [3, 9, 15, 21, 28, 34, 40, 46]
        );
    }

    #[test]
    fn a_short_recording_still_has_a_sample() {
        assert_eq!(sample(&[2.0], SAMPLED, 8), [0]);
    }
}
