//! The costs of a recording's intervals: estimated from what the producer measured, and scaled by
//! replaying a sample of them.

use crate::replay::existing;
use anyhow::Context;
use tracefan_cpu::PAGE_SIZE;
use tracefan_model::predict;
use tracefan_replay::{Analysis, Interval, IntervalReport, Recording, Replay};
use tracefan_store::IntervalStats;

/// The part of the estimated work that is replayed.
const SAMPLED: f64 = 0.16;

/// Picks intervals at even steps through the run's work, so that each phase counts as much as it costs.
/// Their number is a multiple of `jobs`, so that each is measured beside as many others as in the replay.
fn sample(estimates: &[f64], jobs: usize) -> Vec<u32> {
    let total: f64 = estimates.iter().sum();
    // The mean cost of an interval that is picked in proportion to its cost.
    let typical = estimates.iter().map(|cost| cost * cost).sum::<f64>() / total;
    let count = ((SAMPLED * total / typical) as usize / jobs).max(1) * jobs;
    let (mut picked, mut done, mut marks) = (Vec::new(), 0.0, 0.0);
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

/// What the replay of `recording` with `analysis` costs, when `jobs` consumers share this machine.
pub fn costs(
    recording: &Recording,
    analysis: &mut impl Analysis,
    jobs: usize,
) -> anyhow::Result<predict::Recording> {
    anyhow::ensure!(
        !recording.is_bundle(),
        "a bundle is only part of a run; predict from its recording"
    );
    let stats = existing(recording, None)?.map(|interval| recording.stats(Interval(interval)));
    let stats: Vec<IntervalStats> = stats.collect::<Result<_, _>>()?;
    let estimates: Vec<f64> = stats
        .iter()
        .map(IntervalStats::estimated_replay_seconds)
        .collect();
    let sample = sample(&estimates, jobs);
    let summary = Replay::new(recording)
        .jobs(jobs)
        .only(|interval| sample.contains(&interval))
        .run(analysis)?;
    if let Some((report, failure)) = crate::replay::failures(&summary).next() {
        return Err(anyhow::anyhow!("{failure}"))
            .context(format!("interval {} does not replay", report.interval));
    }

    let load = |report: &IntervalReport| report.load_time.as_secs_f64();
    let rest = |report: &IntervalReport| report.time.as_secs_f64() - load(report);
    let frames = |interval: usize| stats[interval].working_set_frames.max(1) as f64;
    // The sample is weighted by cost already, so its ratios are averaged as they are.
    let scale = |measured: &dyn Fn(&IntervalReport) -> f64, estimated: &dyn Fn(usize) -> f64| {
        crate::output::mean(
            summary
                .intervals
                .iter()
                .map(|report| measured(report) / estimated(report.interval.0 as usize)),
        )
    };
    let (load_scale, replay_scale) = (
        scale(&load, &frames),
        scale(&rest, &|interval| estimates[interval]),
    );
    let bytes = |frames: u64| frames.saturating_mul(PAGE_SIZE as u64);
    let stored_per_frame = scale(&|report| report.loaded_bytes as f64, &frames);
    let mut intervals: Vec<_> = (stats.iter().enumerate())
        .map(|(interval, stats)| predict::Interval {
            release_seconds: 0.0,
            load_seconds: load_scale * frames(interval),
            replay_seconds: replay_scale * estimates[interval],
            // Verification needs the changed pages too.
            transfer_bytes: (stored_per_frame * frames(interval)
                + stats.page_bytes as f64
                + stats.log_bytes as f64) as u64,
            footprint_bytes: bytes(stats.working_set_frames)
                .saturating_add(tracefan_replay::CONSUMER_BYTES),
            dirty_bytes: bytes(stats.changed_frames),
        })
        .collect();
    for report in &summary.intervals {
        let interval = &mut intervals[report.interval.0 as usize];
        (interval.load_seconds, interval.replay_seconds) = (load(report), rest(report));
    }
    let seconds = |part: fn(&IntervalStats) -> u64| {
        stats
            .iter()
            .map(|stats| part(stats) as f64 / 1e9)
            .sum::<f64>()
    };
    let paused = seconds(|stats| stats.pause);
    Ok(predict::Recording {
        recorded_seconds: seconds(|stats| stats.duration) - paused,
        downtime_seconds: paused / stats.len() as f64,
        startup_seconds: 0.0,
        intervals,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sample_is_spread_over_the_work_and_skips_idle_intervals() {
        let estimates = [[1.0; 50], [1e-6; 50]].concat();
        assert_eq!(sample(&estimates, 2), [3, 9, 15, 21, 28, 34, 40, 46]);
    }

    #[test]
    fn a_short_recording_still_has_a_sample() {
        assert_eq!(sample(&[2.0], 8), [0]);
    }
}
