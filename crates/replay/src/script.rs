//! Checks and answers a row of inputs from the log while the CPU runs on.

use tracefan_cpu::{Answers, Glimpse, Input};
use tracefan_store::{Distance, Event, EventKind, Fingerprint};

/// It takes an event only if the next one is sure to stop the CPU or to come here, so no run goes past an event.
/// Whatever does not fit the log is left to the consumer, which names the divergence.
pub(crate) struct Script<'a> {
    /// Those that are left.
    pub events: &'a [Event],
    /// The CPU's step count at the last event.
    pub steps: u64,
}

/// The distance, the input and the value of an event that is a counted input.
#[inline]
fn counted_input(event: &Event) -> Option<(u64, Input, u64)> {
    match (event.distance, &event.kind) {
        (Distance::Steps(distance), &EventKind::Input { input, value }) => {
            Some((distance, input, value))
        }
        _ => None,
    }
}

impl Script<'_> {
    /// The next event as a [`counted_input`], if the one after it is such an input too.
    #[inline]
    pub fn next_input(&self) -> Option<(u64, Input, u64)> {
        let [next, following, ..] = self.events else {
            return None;
        };
        counted_input(following).and(counted_input(next))
    }
}

impl Answers for Script<'_> {
    fn answer(&mut self, input: Input, steps: u64, cpu: Glimpse) -> Option<u64> {
        let (distance, expected, value) = self.next_input()?;
        let is_as_recorded = input == expected
            && steps - self.steps == distance
            && Fingerprint::of(cpu) == self.events[0].fingerprint;
        is_as_recorded.then(|| {
            self.events = &self.events[1..];
            self.steps = steps;
            value
        })
    }
}
