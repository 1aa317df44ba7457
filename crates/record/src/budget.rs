//! Whether native execution pays for an address space.
//!
//! It costs mappings, crossings and the digests of landmarks, and an address space can make any of them dearer than
//! the interpreter is. So each has an account. Native work pays into it and those costs draw on it. While it is
//! overdrawn the address space is interpreted, and what native execution would have gained there pays the debt off.
//! Failed tries thus take a bounded share of the time, and no interrupt has to wait for a landmark that would cost too much.

use rustc_hash::FxHashMap;
use std::time::Duration;
use tracefan_cpu::Frame;

/// The interpreter would have taken longer than native work did, by about this many times that work.
const GAIN: i64 = 4;
/// One part in this many of the gain that was missed may go into another try. It doubles with each that fails.
const TRIAL_SHARE: i64 = 2;
const LEAST_TRIAL_SHARE: i64 = 16;
/// Code whose steps take longer than so many nanoseconds has more to gain, and gets a larger share. With random accesses to
/// a large heap they take ten times as long.
const SLOW_STEP: i64 = 4;
/// What is saved up beyond this is lost, so that a change for the worse is noticed soon.
const MOST_CREDIT: i64 = 100_000_000;
/// Mappings come before the work that repays them, so the first try may overdraw an account by this much.
const OVERDRAFT: i64 = 30_000_000;
/// They are still there for the next. So this is what the first try leaves as debt, and what later ones may overdraw.
const DEBT: i64 = 15_000_000;
/// A guest could make any number of address spaces.
const MAX_ACCOUNTS: usize = 1 << 16;

struct Account {
    /// In nanoseconds.
    credit: i64,
    is_open: bool,
    trial_share: i64,
    /// The engine has had no room for all that the address space uses.
    has_overflowed: bool,
}

/// A pass of the interpreter in user mode.
#[derive(Clone, Copy)]
pub(crate) struct Interpreted {
    pub time: Duration,
    pub steps: u64,
    /// What the crossings would have cost that native execution has there.
    pub saved: Duration,
}

impl Account {
    fn has_failed(&self) -> bool {
        self.trial_share > TRIAL_SHARE
    }

    fn share_of(&self, pass: Interpreted) -> i64 {
        let step = nanoseconds(pass.time) / pass.steps.max(1) as i64;
        match self.has_overflowed {
            true => LEAST_TRIAL_SHARE,
            false => TRIAL_SHARE.max(self.trial_share * SLOW_STEP / step.max(SLOW_STEP)),
        }
    }

    fn add(&mut self, amount: i64) {
        self.credit = MOST_CREDIT.min(self.credit + amount);
        if self.credit >= DEBT {
            self.trial_share = TRIAL_SHARE;
        }
        let has_failed = self.has_failed();
        if self.is_open && self.credit < -if has_failed { DEBT } else { OVERDRAFT } {
            self.is_open = false;
            self.credit = if has_failed { self.credit } else { -DEBT };
            self.trial_share = LEAST_TRIAL_SHARE.min(2 * self.trial_share);
        }
        self.is_open |= self.credit >= 0;
    }
}

pub(crate) struct Budget {
    accounts: FxHashMap<Frame, Account>,
    first_debt: i64,
}

fn nanoseconds(time: Duration) -> i64 {
    time.as_nanos() as i64
}

impl Budget {
    /// A new address space owes `first_debt`, so a short process is never mapped.
    pub fn new(first_debt: Duration) -> Self {
        Self {
            accounts: FxHashMap::default(),
            first_debt: nanoseconds(first_debt),
        }
    }

    pub fn allows(&self, space: Frame) -> bool {
        self.accounts.get(&space).is_some_and(|it| it.is_open)
    }

    fn account(&mut self, space: Frame) -> &mut Account {
        if self.accounts.len() == MAX_ACCOUNTS {
            self.accounts.clear();
        }
        self.accounts.entry(space).or_insert(Account {
            credit: -self.first_debt,
            is_open: false,
            trial_share: TRIAL_SHARE,
            has_overflowed: false,
        })
    }

    pub fn note_interpreted(&mut self, space: Frame, pass: Interpreted) {
        let first_debt = self.first_debt;
        let account = self.account(space);
        // Much is interpreted between bursts that lose. That must not keep paying for them.
        if !account.is_open {
            let missed_gain =
                (nanoseconds(pass.time) - nanoseconds(pass.saved)) / account.share_of(pass);
            account.add(missed_gain.max((-first_debt - account.credit).min(0)));
        }
    }

    pub fn note_native(&mut self, space: Frame, work: Duration) {
        self.account(space).add(nanoseconds(work) * GAIN);
    }

    pub fn charge(&mut self, space: Frame, time: Duration) {
        self.account(space).add(-nanoseconds(time));
    }

    /// The engine has run out of room for `space`. Says whether that is why its tries fail: a heap that merely grows
    /// leaves its old pages behind.
    pub fn note_overflow(&mut self, space: Frame) -> bool {
        let account = self.account(space);
        account.has_overflowed = account.has_failed();
        account.has_overflowed
    }

    /// The frame is no longer the top of that address space.
    pub fn close(&mut self, space: Frame) {
        self.accounts.remove(&space);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPACE: Frame = Frame(7);
    const MILLISECOND: Duration = Duration::from_millis(1);

    fn pass(time: Duration) -> Interpreted {
        Interpreted {
            time,
            steps: time.as_nanos() as u64,
            saved: Duration::ZERO,
        }
    }

    #[test]
    fn an_address_space_is_interpreted_until_it_has_earned_its_mappings() {
        let mut budget = Budget::new(Duration::from_micros(1500));
        for _ in 0..3 {
            assert!(!budget.allows(SPACE));
            budget.note_interpreted(SPACE, pass(MILLISECOND));
        }
        assert!(budget.allows(SPACE) && !budget.allows(Frame(8)));
        budget.close(SPACE);
        assert!(!budget.allows(SPACE));
    }

    #[test]
    fn one_that_keeps_entering_the_kernel_earns_nothing_and_owes_no_more() {
        let mut budget = Budget::new(MILLISECOND);
        for _ in 0..1000 {
            budget.note_interpreted(SPACE, pass(MILLISECOND));
            budget.note_interpreted(
                SPACE,
                Interpreted {
                    saved: MILLISECOND * 3,
                    ..pass(MILLISECOND)
                },
            );
            assert!(!budget.allows(SPACE));
        }
        budget.note_interpreted(SPACE, pass(MILLISECOND * 2));
        assert!(budget.allows(SPACE));
    }

    #[test]
    fn a_long_good_run_does_not_pay_for_a_long_bad_one() {
        let mut budget = Budget::new(Duration::ZERO);
        budget.note_native(SPACE, MILLISECOND * 100_000);
        budget.charge(SPACE, MILLISECOND * 90);
        assert!(budget.allows(SPACE));
        budget.charge(SPACE, MILLISECOND * 50);
        assert!(!budget.allows(SPACE));
    }

    #[test]
    fn what_is_interpreted_between_bursts_does_not_pay_for_their_losses() {
        let mut budget = Budget::new(Duration::ZERO);
        let mut wasted = 0;
        for _ in 0..10_000 {
            budget.note_interpreted(SPACE, pass(MILLISECOND * 3));
            if budget.allows(SPACE) {
                budget.charge(SPACE, MILLISECOND);
                wasted += 1;
            }
        }
        assert!((100..2100).contains(&wasted), "{wasted}");
    }

    /// Of 10,000 milliseconds.
    fn wasted_on_tries(budget: &mut Budget, pass: Interpreted) -> u32 {
        let mut wasted = 0;
        for _ in 0..10_000 {
            if budget.allows(SPACE) {
                budget.charge(SPACE, MILLISECOND);
                wasted += 1;
            } else {
                budget.note_interpreted(SPACE, pass);
            }
        }
        wasted
    }

    #[test]
    fn tries_that_keep_failing_waste_little() {
        let wasted = wasted_on_tries(&mut Budget::new(Duration::ZERO), pass(MILLISECOND));
        assert!((100..700).contains(&wasted), "{wasted}");
    }

    #[test]
    fn code_that_interprets_slowly_gets_more_tries_while_there_is_room_for_it() {
        let mut budget = Budget::new(Duration::ZERO);
        assert!(!budget.note_overflow(SPACE));
        let slow = Interpreted {
            steps: 25_000,
            ..pass(MILLISECOND)
        };
        let wasted = wasted_on_tries(&mut budget, slow);
        assert!((3000..3500).contains(&wasted), "{wasted}");
        assert!(budget.note_overflow(SPACE));
        let wasted = wasted_on_tries(&mut budget, slow);
        assert!((100..700).contains(&wasted), "{wasted}");
    }
}
