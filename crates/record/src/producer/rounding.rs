//! How much of a burst's work the clock counts at once.
//!
//! A burst that runs until a timer is due falls short of it, since not all of its time is the guest's. What is too little for
//! another burst would take several times as long in the interpreter. So it is counted now, and taken from the next bursts.

/// A burst counts for no more than this beyond its length. One that has ended late must not make an interrupt late.
const LATENESS: u64 = 50_000;

/// All times are in nanoseconds.
#[derive(Default)]
pub(super) struct Rounding {
    advance: u64,
}

impl Rounding {
    /// How long a burst is to run for `length` of work.
    pub fn time_for(&self, length: u64) -> u64 {
        length + self.advance + LATENESS / 2
    }

    /// For a burst that was to do `length` of work, and has done `work`. It is rounded up by less than `most`.
    pub fn count(&mut self, work: u64, length: u64, most: u64) -> u64 {
        let repaid = self.advance.min(work);
        self.advance -= repaid;
        let counted = (work - repaid).min(length + LATENESS);
        let missing = length.saturating_sub(counted);
        if missing >= most {
            return counted;
        }
        self.advance += missing;
        counted + missing
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_burst_reaches_its_timer_and_the_sum_stays_that_of_the_work() {
        const TICK: u64 = 1_000_000;
        const CROSSING: u64 = 120_000;
        let mut rounding = Rounding::default();
        let mut total = 0;
        for _ in 0..1000 {
            let work = rounding.time_for(TICK) - CROSSING;
            assert_eq!(rounding.count(work, TICK, 2 * CROSSING), TICK);
            total += work;
        }
        assert!(total.abs_diff(1000 * TICK) < CROSSING);
    }

    #[test]
    fn a_burst_that_ends_early_or_late_is_not_rounded_up() {
        let mut rounding = Rounding::default();
        assert_eq!(rounding.count(300, 1000, 100), 300);
        assert_eq!(rounding.count(9_000_000, 1000, 100), 1000 + LATENESS);
    }
}
