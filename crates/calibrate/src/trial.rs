//! A recording as the trial of a longer run.

use crate::Costs;
use std::time::Duration;
use tracefan_model::predict::{Sizes, Timing};
use tracefan_store::IntervalStats;

/// About how many instructions of a kernel the host itself runs in a second.
const HOST_STEPS_PER_SECOND: f64 = 3e9;
/// A first interval with less than this share of the work is taken for the command's start.
const MOST_WORK_AT_START: f64 = 0.1;

fn seconds(nanoseconds: u64) -> f64 {
    Duration::from_nanos(nanoseconds).as_secs_f64()
}

/// About how long the interval's work takes on the host, without a guest.
fn host_seconds(stats: &IntervalStats) -> f64 {
    let work = match stats.work {
        // Format versions 1 and 2 do not say.
        0 => seconds(stats.native_work) + stats.interpreted_steps as f64 / HOST_STEPS_PER_SECOND,
        work => seconds(work),
    };
    work + seconds(stats.idle)
}

impl Costs {
    /// An estimate of how long the recorded command takes on the host.
    pub fn host_seconds(&self) -> f64 {
        self.stats.iter().map(host_seconds).sum()
    }

    /// The share of the command's work that the first interval has, if that is mostly the command's start.
    fn share_of_start(&self) -> Option<f64> {
        let work = host_seconds;
        let share = work(self.stats.first()?) / self.stats.iter().map(work).sum::<f64>();
        (share < MOST_WORK_AT_START).then_some(share)
    }

    /// The costs of a run that takes `runtime` on the host, where this one takes `trial_runtime`.
    pub fn scaled(&self, trial_runtime: f64, runtime: f64) -> anyhow::Result<(Timing, Sizes)> {
        let mut recording = self.recording.clone();
        let mut stats = self.stats.as_slice();
        let mut trial_runtime = trial_runtime;

        // A longer run starts only once too.
        if let Some(share) = self.share_of_start()
            && let Some(start) = stats.split_off_first()
        {
            recording.intervals.remove(0);
            recording.recorded_seconds -= seconds(start.duration.saturating_sub(start.pause));
            trial_runtime *= 1.0 - share;
        }

        // The guest crawls in the interpreter while a checkpoint's pages are copied. So the copy is
        // a cost of each interval, like the pause, and not one of each second.
        let copying: f64 = stats.iter().map(|it| seconds(it.copy)).sum();
        let copying = copying.min(recording.recorded_seconds / 2.0);
        recording.recorded_seconds -= copying;
        recording.downtime_seconds += copying / stats.len() as f64;

        // So is the translation of the interval's code, like its loading.
        for interval in &mut recording.intervals {
            interval.replay_seconds *= 1.0 - self.warm_up.share;
            interval.load_seconds += self.warm_up.longest_seconds;
        }
        Ok(recording.scaled(trial_runtime, runtime)?)
    }

    /// About the size of a recording of `factor` times the work, cut into so many intervals. Longer
    /// intervals store fewer pages for each second, and shorter ones fewer each, so it errs high.
    pub fn scaled_recording_bytes(&self, factor: f64, intervals: f64) -> f64 {
        let total = |part: fn(&IntervalStats) -> u64| {
            self.stats.iter().map(|it| part(it) as f64).sum::<f64>()
        };
        let pages = total(|it| it.page_bytes);
        let log = total(|it| it.log_bytes);
        let first_checkpoint = (self.stored_bytes as f64 - pages - log).max(0.0);
        let page_factor = factor.max(intervals / self.stats.len() as f64);
        first_checkpoint + page_factor * pages + factor * log
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sample::WarmUp;
    use tracefan_model::predict;

    /// Intervals of a second, each with so many milliseconds of work, and replayed in ten seconds.
    fn costs(native_milliseconds: &[u64], warm_up: WarmUp) -> Costs {
        let stats = native_milliseconds.iter().map(|native| IntervalStats {
            duration: 1_000_000_000,
            work: native * 1_000_000,
            ..IntervalStats::default()
        });
        let interval = predict::Interval {
            replay_seconds: 10.0,
            ..predict::Interval::default()
        };
        Costs {
            sampled_trace_bytes: 0,
            recording: predict::Recording {
                recorded_seconds: stats.len() as f64,
                downtime_seconds: 0.0,
                startup_seconds: 0.0,
                intervals: vec![interval; stats.len()],
            },
            sampled_share: 1.0,
            over_estimate: 1.0,
            stored_bytes: 0,
            stats: stats.collect(),
            warm_up,
        }
    }

    const NO_WARM_UP: WarmUp = WarmUp {
        share: 0.0,
        longest_seconds: 0.0,
    };

    #[test]
    fn the_commands_start_is_not_scaled_up() {
        let (timing, _) = costs(&[0, 1000, 1000], NO_WARM_UP)
            .scaled(2.0, 600.0)
            .unwrap();
        assert_eq!((timing.logging, timing.slowdown), (1.0, 10.0));
        let (timing, _) = costs(&[500, 1000, 500], NO_WARM_UP)
            .scaled(2.0, 600.0)
            .unwrap();
        assert_eq!((timing.logging, timing.slowdown), (1.5, 15.0));
    }

    #[test]
    fn the_warm_up_is_a_cost_of_each_interval() {
        let warm_up = WarmUp {
            share: 0.25,
            longest_seconds: 3.0,
        };
        let (timing, _) = costs(&[1000, 1000], warm_up).scaled(2.0, 600.0).unwrap();
        assert_eq!((timing.slowdown, timing.load), (7.5, 3.0));
    }
}
