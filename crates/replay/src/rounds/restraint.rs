//! Decides at which landmarks a trial is made, and how long it may be.
//!
//! Most code does not repeat, so trials that fail must stay a small share of the replay. But a loop may start at any
//! time. It shows as another number of steps for each cycle, so each such rate waits for its own failures only.

use super::trial::Outcome;

/// A core hardly makes more steps in a cycle.
const FULL_RATE: u64 = 6;
/// A trial of so many steps finds a spin, and costs little beside its landmark.
const SHORT_TRIAL: u64 = 20_000;
/// The first match lies anywhere in a round. So a long trial makes this many times the steps that led to it.
const LONG_TRIAL: u64 = 16;
/// After a long trial has failed, this many times its steps pass before the next.
const WAIT: u64 = 24;
/// So many trials of an interval may nearly succeed, and cause no wait.
const NEAR_MISSES: u8 = 8;
/// Each is half of the one before.
const RATES: usize = 12;

#[derive(Clone, Copy, Default)]
pub(super) struct Restraint {
    /// For each rate, the steps that are yet to pass at it.
    waits: [u64; RATES],
    /// The steps of the round that the last trial found, or zero.
    period: u64,
    near_misses: u8,
}

impl Restraint {
    /// Lets `trial` make some steps, if a match after `steps` in `cycles` deserves that. Gives the period that it found.
    pub fn permit(
        &mut self,
        steps: u64,
        cycles: u64,
        trial: impl FnOnce(u64) -> Outcome,
    ) -> Option<u64> {
        let most = cycles.saturating_mul(FULL_RATE);
        let room = most.checked_sub(steps)?;
        let rate = (most / steps.max(1)).checked_ilog2()? as usize;
        let wait = &mut self.waits[rate.min(RATES - 1)];
        *wait = wait.saturating_sub(steps);
        let longest = if *wait == 0 && steps < room {
            steps.saturating_mul(LONG_TRIAL).max(SHORT_TRIAL)
        } else if steps <= SHORT_TRIAL {
            SHORT_TRIAL
        } else {
            0
        };
        let longest = longest.max(self.period).min(room);
        if longest == 0 {
            return None;
        }
        self.period = match trial(longest) {
            Outcome::Period(period) => period,
            Outcome::NearlyAfter(_) if self.near_misses < NEAR_MISSES => {
                self.near_misses += u8::from(longest > SHORT_TRIAL);
                0
            }
            Outcome::GaveUpAfter(made) | Outcome::NearlyAfter(made) => {
                if *wait == 0 && longest > SHORT_TRIAL {
                    *wait = made.max(steps / 4).saturating_mul(WAIT);
                }
                0
            }
        };
        Some(self.period).filter(|&period| period > 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: u64 = 12_000_000;

    /// The steps of the trials in code that never repeats, as a share of its own.
    fn waste(restraint: &mut Restraint, steps: u64, ticks: u64) -> f64 {
        let mut made = 0;
        for _ in 0..ticks {
            restraint.permit(steps, TICK, |longest| {
                made += longest;
                Outcome::GaveUpAfter(longest)
            });
        }
        made as f64 / (steps * ticks) as f64
    }

    fn finds(restraint: &mut Restraint, steps: u64, period: u64) -> bool {
        let found = restraint.permit(steps, TICK, |longest| match period <= longest {
            true => Outcome::Period(period),
            false => Outcome::GaveUpAfter(longest),
        });
        found == Some(period)
    }

    #[test]
    fn trials_that_fail_are_a_small_share_of_the_replay() {
        for steps in [TICK / 100, TICK / 5, TICK, TICK * 2, TICK * 4] {
            let share = waste(&mut Restraint::default(), steps, 2000);
            assert!(share < 0.06, "{steps}: {share}");
        }
    }

    #[test]
    fn a_loop_is_found_at_once_after_code_that_does_not_repeat() {
        let mut restraint = Restraint::default();
        waste(&mut restraint, TICK / 2, 100);
        assert!(finds(&mut restraint, 100_000, 260_000));
    }

    #[test]
    fn a_loop_is_found_after_a_first_round_that_changes_memory_but_not_tried_for_ever() {
        for (near_misses, is_found) in [(NEAR_MISSES, true), (NEAR_MISSES + 1, false)] {
            let mut restraint = Restraint::default();
            for _ in 0..near_misses {
                restraint.permit(TICK / 4, TICK, Outcome::NearlyAfter);
            }
            assert_eq!(finds(&mut restraint, TICK / 4, TICK), is_found);
        }
    }

    #[test]
    fn a_round_of_most_of_a_tick_is_found_wherever_it_matches_next() {
        let mut restraint = Restraint::default();
        for steps in [TICK, 1000, TICK * 2] {
            assert!(finds(&mut restraint, steps, TICK * 3), "{steps}");
        }
    }
}
