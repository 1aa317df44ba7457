//! Answers and logs the guest's frequent inputs while the interpreter runs on.

use super::{SCHED_YIELD, nanoseconds};
use crate::log::Log;
use std::time::Instant;
use tracefan_cpu::{Answers, Glimpse, Input, gpr};

/// User mode that has run for longer than this ends its pass, so that the time is not booked as the kernel's.
const BRIEF_STEPS: u64 = 2000;

pub(super) struct Inputs<'a> {
    pub log: &'a mut Log,
    /// When the command started, on the host and in the guest.
    pub start: (Instant, u64),
    /// The guest's time at the start of the pass.
    pub earliest: u64,
    pub has_answered: bool,
}

impl Answers for Inputs<'_> {
    fn answer(&mut self, input: Input, steps: u64, cpu: Glimpse) -> Option<u64> {
        let distance = self.log.counted_distance(steps)?;
        let value = match input {
            Input::Time => {
                let (host_start, guest_start) = self.start;
                self.earliest
                    .max(guest_start + nanoseconds(host_start.elapsed()))
            }
            Input::KernelEntry if distance <= BRIEF_STEPS && cpu.gpr[gpr::RAX] != SCHED_YIELD => 0,
            _ => return None,
        };
        self.log.push_counted_input(steps, cpu, input, value);
        self.has_answered = true;
        Some(value)
    }
}
