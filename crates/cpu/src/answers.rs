//! Answers the two frequent inputs without leaving the run.
//!
//! A kernel reads the clock and is entered every few hundred instructions, and an exit costs as much as those do.

use crate::{Cpu, Exit, Glimpse, Input, Virtual, exit::Outcome, op::OpRef};
use std::ptr::NonNull;

/// Is asked before a read of the time or an entry into the kernel becomes an [`Exit::Input`].
pub trait Answers {
    /// `steps` and `cpu` are what they would be at that exit. `None` leads to it.
    fn answer(&mut self, input: Input, steps: u64, cpu: Glimpse) -> Option<u64>;
}

/// Points to the caller's [`Answers`] while [`Cpu::run_with`] runs.
#[derive(Default)]
pub(crate) struct Lent(Option<NonNull<dyn Answers>>);

/// Takes the answers back, after a panic too.
struct Loan<'a>(&'a mut Cpu);

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.0.answers = Lent(None);
    }
}

impl Cpu {
    /// Does what [`Self::run`] does, but goes on after each input that `answers` has a value for.
    pub fn run_with<'a>(&mut self, steps: u64, answers: &mut (dyn Answers + 'a)) -> Exit {
        // SAFETY: only the lifetime changes, and the loan ends within it.
        let answers = unsafe {
            std::mem::transmute::<NonNull<dyn Answers + 'a>, NonNull<dyn Answers>>(answers.into())
        };
        self.answers = Lent(Some(answers));
        let loan = Loan(self);
        loan.0.dispatch(steps, false)
    }

    fn ask(&mut self, input: Input, steps: u64, rip: u64) -> Option<u64> {
        let mut answers = self.answers.0?;
        self.release_fpu();
        let glimpse = Glimpse {
            rip: Virtual(rip),
            ..self.glimpse()
        };
        // SAFETY: `run_with` has the only other reference, and does not use it.
        unsafe { answers.as_mut() }.answer(input, steps, glimpse)
    }

    /// Does what [`Self::input`] does for the instruction of `op`, but asks the answers first.
    pub(crate) fn frequent_input(&mut self, op: OpRef, input: Input) -> Outcome<u64> {
        if self.answer.is_none() && self.answers.0.is_some() {
            let before = op.count - 1;
            let rip = self.address_in(op.header(), before.into());
            if let Some(value) = self.ask(input, self.steps() + u64::from(before), rip) {
                return Ok(value);
            }
        }
        self.input(input)
    }

    /// Whether the entry into the kernel for an exception at RIP has its answer.
    pub(crate) fn may_enter_kernel(&mut self) -> bool {
        let (steps, rip) = (self.steps(), self.rip);
        self.answer.is_some() || self.ask(Input::KernelEntry, steps, rip).is_some()
    }
}
