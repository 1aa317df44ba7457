//! How long user mode is interpreted before it is handed to the native engine.
//!
//! A crossing costs as much as thousands of interpreted instructions. So user mode is first interpreted for
//! a while, in case it is about to enter the kernel again: briefly while bursts pay, and for two crossings'
//! time while they do not. The measure is time, because cold code interprets ten times slower than hot code.

use std::time::{Duration, Instant};
use tracefan_cpu::Frame;
use tracefan_native::{Burst, Stop};

/// The steps before the clock is first looked at. They are fewer while bursts are long, since cold code is slow.
const FIRST_STEPS: u64 = 600;
const FEW_STEPS: u64 = 30;
/// In crossings: how long user mode waits while bursts do not pay, and the most that one burst counts for.
const WAIT: u32 = 2;
const LONG_BURST: u32 = 6;
const MAX_BOUNCES: u32 = 6;
/// No burst pays between two calls of a hazard page that the interpreter makes within the time of so many crossings.
const CLOSE_CALLS: u32 = 3;
/// The first crossings into an address space are dear, and those that follow closely are cheap. One that has been
/// interpreted for so long with no other in between will repay the first.
const LONG_STAY: Duration = Duration::from_millis(1);

pub(crate) struct Patience {
    crossing: Duration,
    /// How many times more a crossing is expected to cost.
    factor: u32,
    /// The address space that was interpreted last, and for how long since another was.
    stay: (Frame, Duration),
    /// The work of recent bursts.
    typical_burst: Duration,
    /// Rises while short bursts end at code that must be interpreted, as when a sort on a hazard page
    /// calls a comparison on another.
    bounces: u32,
    /// When the interpreter was last seen to have run such code.
    last_call: Option<Instant>,
    /// Since when user mode has been interpreted. `None` if it need not be any longer.
    waiting_since: Option<Instant>,
}

impl Patience {
    pub fn new(crossing: Duration) -> Self {
        Self {
            crossing,
            factor: 1,
            stay: Default::default(),
            typical_burst: Duration::ZERO,
            bounces: 0,
            last_call: None,
            waiting_since: None,
        }
    }

    /// Starts as if the last bursts had paid.
    pub fn hopeful(crossing: Duration) -> Self {
        Self {
            typical_burst: crossing * LONG_BURST,
            ..Self::new(crossing)
        }
    }

    /// User mode in `space` was interpreted for `time`.
    pub fn note_interpreted(&mut self, space: Frame, time: Duration) {
        if self.stay.0 != space {
            self.stay = (space, Duration::ZERO);
        }
        self.stay.1 += time;
    }

    /// Says how many times more than at best the `next` crossing into `space` costs, and each of a `steady` run of them.
    pub fn set_factors(&mut self, space: Frame, next: u32, steady: u32) {
        let stays = self.stay.0 == space && self.stay.1 >= LONG_STAY;
        self.factor = if stays { steady } else { next };
    }

    fn length(&self) -> Duration {
        // The interpreter would take some four times as long. But a burst also leaves its caches cold.
        let crossing = self.crossing * self.factor;
        let bursts_pay = self.typical_burst > crossing;
        let usual = if bursts_pay {
            Duration::ZERO
        } else {
            crossing * WAIT
        };
        usual.max(self.crossing * ((1 << self.bounces) - 1) / 8)
    }

    pub fn first_steps(&self) -> u64 {
        if self.typical_burst > self.crossing * 3 {
            FEW_STEPS
        } else {
            FIRST_STEPS
        }
    }

    pub fn keeps_bouncing(&self) -> bool {
        self.bounces == MAX_BOUNCES
    }

    pub fn time_left(&self, now: Instant) -> Duration {
        let wait_ends = self.waiting_since.map(|since| since + self.length());
        let calls_end = self.last_call.map(|at| at + self.crossing * CLOSE_CALLS);
        let end = wait_ends.max(calls_end).unwrap_or(now);
        end.saturating_duration_since(now)
    }

    /// The guest has just been in its kernel, or at code that cannot run natively.
    pub fn restart(&mut self, now: Instant) {
        self.waiting_since = Some(now);
    }

    /// The interpreter has run a page at which bursts bounce.
    pub fn note_call(&mut self, now: Instant) {
        self.last_call = Some(now);
    }

    /// A short burst has ended at code that must be interpreted.
    pub fn note_bounce(&mut self, now: Instant) {
        self.bounces = (self.bounces + 2).min(MAX_BOUNCES);
        self.restart(now);
    }

    /// Any other burst has ended.
    pub fn note_burst(&mut self, burst: Burst, now: Instant) {
        self.bounces = self.bounces.saturating_sub(2);
        self.waiting_since = (burst.stop != Stop::Timeout).then_some(now);
        // One long burst says little about the next.
        let work = burst.cold_work.min(self.crossing * LONG_BURST);
        self.typical_burst = (self.typical_burst * 3 + work) / 4;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CROSSING: Duration = Duration::from_micros(64);

    fn burst(stop: Stop, crossings: u32) -> Burst {
        let time = CROSSING * crossings;
        let work = time - CROSSING;
        Burst {
            stop,
            time,
            cold_work: work,
            work,
            writes: None,
        }
    }

    fn after_long_bursts(now: Instant) -> Patience {
        let mut patience = Patience::new(CROSSING);
        for _ in 0..10 {
            patience.note_burst(burst(Stop::Exception, 100), now);
        }
        patience
    }

    #[test]
    fn a_burst_that_only_ran_out_of_time_goes_on_at_once() {
        let now = Instant::now();
        let mut patience = Patience::new(CROSSING);
        patience.restart(now);
        assert_eq!(patience.time_left(now), CROSSING * 2);
        patience.note_burst(burst(Stop::Timeout, 1), now);
        assert_eq!(patience.time_left(now), Duration::ZERO);
    }

    #[test]
    fn user_mode_waits_only_once_bursts_have_stopped_paying() {
        let now = Instant::now();
        let mut patience = after_long_bursts(now);
        patience.note_burst(burst(Stop::Exception, 1), now);
        assert_eq!(patience.time_left(now), Duration::ZERO);
        for _ in 0..6 {
            patience.note_burst(burst(Stop::Exception, 1), now);
        }
        assert_eq!(patience.time_left(now + CROSSING), CROSSING);
    }

    #[test]
    fn bursts_that_repay_a_cheap_crossing_do_not_repay_a_dear_one() {
        let now = Instant::now();
        let mut patience = after_long_bursts(now);
        patience.set_factors(Frame(1), 4, 1);
        assert_eq!(patience.time_left(now), Duration::ZERO);
        patience.set_factors(Frame(1), 16, 1);
        assert_eq!(patience.time_left(now), CROSSING * 32);
    }

    #[test]
    fn a_dear_first_crossing_counts_only_while_address_spaces_take_turns() {
        let now = Instant::now();
        let mut patience = after_long_bursts(now);
        for (space, crossings) in [(1, 32), (2, 32), (1, 32), (1, 0), (1, 0), (2, 32)] {
            patience.note_interpreted(Frame(space), LONG_STAY / 2);
            patience.set_factors(Frame(space), 16, 1);
            assert_eq!(patience.time_left(now), CROSSING * crossings);
        }
    }

    #[test]
    fn one_long_burst_is_soon_forgotten() {
        let now = Instant::now();
        let mut patience = Patience::new(CROSSING);
        for crossings in [1_000_000, 1, 1] {
            patience.note_burst(burst(Stop::Exception, crossings), now);
        }
        assert_eq!(patience.time_left(now), CROSSING * 2);
    }

    #[test]
    fn the_wait_grows_with_each_bounce_up_to_a_limit() {
        let now = Instant::now();
        let mut patience = after_long_bursts(now);
        for (microseconds, keeps_bouncing) in [(24, false), (120, false), (504, true), (504, true)]
        {
            patience.note_bounce(now);
            assert_eq!(patience.time_left(now).as_micros(), microseconds);
            assert_eq!(patience.keeps_bouncing(), keeps_bouncing);
        }
        patience.note_burst(burst(Stop::Exception, 100), now);
        assert_eq!(patience.time_left(now).as_micros(), 120);
    }

    #[test]
    fn a_hazard_page_is_waited_out_while_its_calls_are_close() {
        let mut now = Instant::now();
        let mut patience = after_long_bursts(now);
        for _ in 0..100 {
            patience.note_call(now);
            now += CROSSING * 2;
            assert_eq!(patience.time_left(now), CROSSING);
        }
        assert_eq!(patience.time_left(now + CROSSING), Duration::ZERO);
    }
}
