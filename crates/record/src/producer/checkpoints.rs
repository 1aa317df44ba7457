//! The pass that ends an interval.

use super::{Guest, Producer, clock::Clock, nanoseconds};
use crate::{Activity, CheckpointMode, checkpointer::Closed};
use std::time::Instant;
use tracefan_cpu::{Cpu, Usage};
use tracefan_store::IntervalStats;

/// The interval that is being recorded.
pub(super) struct Open {
    start: Instant,
    first_step: u64,
    /// The clock at its start.
    clock: Clock,
    pub stats: IntervalStats,
    /// What was used before the CPU's own tracking last started afresh.
    usage: Usage,
}

impl Open {
    pub fn new(cpu: &Cpu, clock: Clock, start: Instant) -> Self {
        Self {
            start,
            first_step: cpu.steps(),
            clock,
            stats: IntervalStats::default(),
            usage: Usage::new(cpu.ram().layout().frame_limit()),
        }
    }

    fn add_usage(&mut self, usage: &Usage) {
        self.usage.touched.union_with(&usage.touched);
        self.usage.written.union_with(&usage.written);
    }
}

impl Producer<'_> {
    /// From here on the CPU's usage, and what its pager hears of, is that of the code to come: of user mode's, and of the
    /// kernel's if `sees_kernel`.
    pub(super) fn restart_tracking(&mut self, sees_kernel: bool) {
        (self.guest.cpu).restart_usage(&mut self.open.usage, sees_kernel);
    }

    pub(super) fn review_schedule(&mut self) {
        let Guest { cpu, native, .. } = &*self.guest;
        self.open.stats.interpreted_steps = cpu.steps() - self.open.first_step;
        let dirty_pages = || {
            let mut written = self.open.usage.written.clone();
            written.union_with(&cpu.usage().written);
            if let Some(native) = native {
                native.engine.add_written(&mut written);
            }
            written.count()
        };
        self.schedule
            .review(self.now, &self.open.stats, dirty_pages);
    }

    /// The pause: all that the guest waits for at a checkpoint.
    pub(super) fn close_interval(&mut self, is_last: bool) {
        self.decide_cover();
        let ended = Instant::now();
        self.checkpointer.wait_for_room();
        // After the last interval there is no guest for the store to hold up.
        let paused = if is_last { Instant::now() } else { ended };
        let Guest { cpu, native, .. } = &mut *self.guest;
        self.open.add_usage(&cpu.take_usage());
        if let Some(native) = native {
            self.open.add_usage(&native.engine.take_usage(cpu));
        }
        let log = self.log.close(cpu, self.checkpointer.empty_log());
        let closing = std::mem::replace(&mut self.open, Open::new(cpu, self.clock, paused));
        self.checkpointer.start_copy(closing.usage.written.clone());
        if self.options.checkpoint_mode == CheckpointMode::StopAndCopy {
            self.checkpointer.wait_for_copy();
        }
        let resumed = Instant::now();
        let end = ended + (resumed - paused);
        if is_last {
            // Any other pause is on the host's clock of the next interval.
            self.clock.settle(end, self.seen_time);
        }
        let stats = IntervalStats {
            start: nanoseconds(closing.start - self.clock.host_start),
            duration: nanoseconds(end - closing.start),
            pause: nanoseconds(resumed - paused),
            interpreted_steps: cpu.steps() - closing.first_step,
            guest_time: self.clock.time - closing.clock.time,
            work: self.clock.work - closing.clock.work,
            ..closing.stats
        };
        self.checkpointer.close(Closed {
            end: cpu.state(),
            usage: closing.usage,
            log,
            stats,
        });
        self.open.start = resumed;
        self.schedule.advance(&stats, resumed);
        if !is_last {
            self.spend(Activity::Copying);
            self.review_engine();
        }
    }

    fn review_engine(&mut self) {
        if let Guest {
            cpu,
            native: Some(native),
            engines: Some(engines),
            ..
        } = &mut *self.guest
        {
            engines.review(native, cpu, self.notify);
            self.spend(Activity::Crossing);
        }
    }
}
