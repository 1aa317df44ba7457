//! Answers and logs the guest's frequent inputs while the interpreter runs on.

use super::{clock::Clock, switches::is_yield};
use crate::log::Log;
use tracefan_cpu::{Answers, Glimpse, Input};

pub(super) struct Inputs<'a> {
    pub log: &'a mut Log,
    /// As it was at the start of the pass, at the step count `first_step`.
    pub clock: &'a Clock,
    pub first_step: u64,
    /// What one read of the clock takes, and what all have taken.
    pub read_time: u64,
    pub reading: u64,
    pub last_time: u64,
    pub clock_read_at: &'a mut u64,
    pub has_answered: bool,
    /// The answers for which native code would have stopped.
    pub crossings: u32,
}

impl Answers for Inputs<'_> {
    fn answer(&mut self, input: Input, steps: u64, cpu: Glimpse) -> Option<u64> {
        self.log.counted_distance(steps)?;
        let value = match input {
            Input::Time => {
                if cpu.user_fpu.is_some() {
                    *self.clock_read_at = steps;
                }
                self.reading += self.read_time;
                let work = self.clock.pace.time_of(steps - self.first_step) + self.reading;
                self.last_time = self.clock.read_after(work);
                self.last_time
            }
            Input::KernelEntry if !is_yield(input, cpu) => 0,
            _ => return None,
        };
        self.log.push_counted_input(steps, cpu, input, value);
        self.has_answered = true;
        self.crossings += u32::from(cpu.user_fpu.is_some());
        Some(value)
    }
}
