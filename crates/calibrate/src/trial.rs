//! A recording as the trial of a longer run.

use crate::Costs;
use std::time::Duration;
use tracefan_model::predict::{Sizes, Timing};
use tracefan_store::IntervalStats;

/// About how many instructions of a kernel the host itself runs in a second.
const HOST_STEPS_PER_SECOND: f64 = 3e9;
/// However much the overheads seem to be, this share of the time in KVM counts as the command's.
const LEAST_USEFUL_SHARE: f64 = 0.25;

/// What the recording host's KVM adds to a command's own time.
#[derive(Clone, Copy, Debug, Default)]
pub struct HostOverheads {
    /// From user mode to the interpreter and back.
    pub crossing: Duration,
    /// The first touch of a page.
    pub first_touch: Duration,
}

fn seconds(nanoseconds: u64) -> f64 {
    Duration::from_nanos(nanoseconds).as_secs_f64()
}

impl HostOverheads {
    /// About how long the interval's work takes on the host, without a guest.
    fn host_seconds(self, stats: &IntervalStats) -> f64 {
        let in_kvm = seconds(stats.native);
        let overhead = self.crossing.as_secs_f64() * stats.crossings as f64
            + self.first_touch.as_secs_f64() * stats.working_set_frames as f64;
        let user_mode = (in_kvm - overhead).max(LEAST_USEFUL_SHARE * in_kvm);
        user_mode + stats.interpreted_steps as f64 / HOST_STEPS_PER_SECOND + seconds(stats.idle)
    }
}

impl Costs {
    /// An estimate of how long the recorded command takes on the host.
    pub fn host_seconds(&self, overheads: HostOverheads) -> f64 {
        self.stats.iter().map(|it| overheads.host_seconds(it)).sum()
    }

    /// The costs of a run that takes `runtime` on the host, where this one takes `trial_runtime`.
    pub fn scaled(&self, trial_runtime: f64, runtime: f64) -> anyhow::Result<(Timing, Sizes)> {
        // The guest crawls in the interpreter while a checkpoint's pages are copied. So the copy is
        // a cost of each interval, like the pause, and not one of each second.
        let mut recording = self.recording.clone();
        let copying: f64 = self.stats.iter().map(|it| seconds(it.copy)).sum();
        let copying = copying.min(recording.recorded_seconds / 2.0);
        recording.recorded_seconds -= copying;
        recording.downtime_seconds += copying / self.stats.len() as f64;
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
