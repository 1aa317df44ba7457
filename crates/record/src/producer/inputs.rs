//! Answers and logs the guest's frequent inputs while the interpreter runs on.

use super::{clock::Clock, switches::is_yield};
use crate::log::Log;
use std::time::Instant;
use tracefan_cpu::{Answers, Glimpse, Input};

/// User mode that has run for longer than this ends its pass, so that the time is not booked as the kernel's.
const BRIEF_STEPS: u64 = 2000;

pub(super) struct Inputs<'a> {
    pub log: &'a mut Log,
    pub clock: Clock,
    /// The guest's time at the start of the pass.
    pub earliest: u64,
    pub has_answered: bool,
}

impl Answers for Inputs<'_> {
    fn answer(&mut self, input: Input, steps: u64, cpu: Glimpse) -> Option<u64> {
        let distance = self.log.counted_distance(steps)?;
        let value = match input {
            Input::Time => self.earliest.max(self.clock.guest_time(Instant::now())),
            Input::KernelEntry if distance <= BRIEF_STEPS && !is_yield(input, cpu) => 0,
            _ => return None,
        };
        self.log.push_counted_input(steps, cpu, input, value);
        self.has_answered = true;
        Some(value)
    }
}
