//! A second CPU that runs ahead on a consumer's memory, and then puts it back as it was.

use super::{Match, timing::Core};
use crate::interval::Plan;
use std::{cell::RefCell, rc::Rc, sync::Arc};
use tracefan_cpu::{
    ARITHMETIC_FLAGS, Cpu, Exit, Frame, Page, Pager, Ram, State, UserState, trace::Detail,
};
use tracefan_store::WorkingSet;

/// Registers that come again so often without the memory belong to no loop that repeats.
const MAX_VISITS: usize = 64;
/// The model sees at least so many steps, and at most so many, after as many to warm it up.
const TIMED_STEPS: (u64, u64) = (20_000, 1_500_000);
const BATCH_STEPS: u64 = 8192;

#[derive(Default)]
struct Journal {
    originals: Vec<(Frame, Box<Page>)>,
    /// A frame outside the working set was used. What it holds depends on how the checkpoint was loaded.
    has_strayed: bool,
}

struct Keeper {
    ram: Arc<Ram>,
    working_set: WorkingSet,
    journal: Rc<RefCell<Journal>>,
}

impl Pager for Keeper {
    fn first_touch(&mut self, frame: Frame) {
        self.journal.borrow_mut().has_strayed |= !self.working_set.contains(frame);
    }

    fn first_write(&mut self, frame: Frame) {
        let original = Box::new(self.ram.page(frame));
        self.journal.borrow_mut().originals.push((frame, original));
    }
}

/// All are in steps.
pub(super) enum Outcome {
    Period(u64),
    GaveUpAfter(u64),
    /// The same, but the registers have come again. A loop's first round may change memory that later ones leave alone.
    NearlyAfter(u64),
}

pub(super) struct Trial {
    /// One that runs plainly, and one that is traced.
    cpus: [Box<Cpu>; 2],
    journal: Rc<RefCell<Journal>>,
}

fn without_flags(mut state: UserState) -> UserState {
    state.rflags &= !ARITHMETIC_FLAGS;
    state
}

impl Trial {
    pub fn new(beside: &Cpu, plan: &Plan) -> Self {
        let journal = Rc::<RefCell<Journal>>::default();
        let mut cpus = [(); 2].map(|()| {
            let keeper = Keeper {
                ram: beside.ram().clone(),
                working_set: plan.data.working_set.clone(),
                journal: journal.clone(),
            };
            let mut cpu = Cpu::new(
                plan.model,
                beside.ram().clone(),
                Box::new(keeper),
                &beside.state(),
            );
            cpu.set_behaviour(&plan.behaviour);
            cpu
        });
        cpus[1].start_tracing(Detail::Accesses);
        Self { cpus, journal }
    }

    /// Lets `run` have one of the CPUs at `state`, and undoes its writes. `None` if it has strayed.
    fn with_cpu<T>(
        &mut self,
        is_traced: bool,
        state: &State,
        run: impl FnOnce(&mut Cpu, &RefCell<Journal>) -> Option<T>,
    ) -> Option<T> {
        let cpu = &mut self.cpus[usize::from(is_traced)];
        cpu.take_usage();
        cpu.restart(state);
        let outcome = run(cpu, &self.journal);
        let journal = self.journal.take();
        for (frame, original) in &journal.originals {
            cpu.ram().write(frame.start(), &original[..]);
        }
        outcome.filter(|_| !journal.has_strayed)
    }

    /// After how many steps the registers and all memory are again as they are now, if that takes at most `longest`.
    pub fn find_period(&mut self, at: &Match, longest: u64) -> Outcome {
        let state = at.cpu.state();
        let outcome = self.with_cpu(false, &state, |cpu, journal| {
            let flags_matter = !cpu.flags_are_dead();
            let comparable = |state: UserState| {
                if flags_matter {
                    state
                } else {
                    without_flags(state)
                }
            };
            let start = cpu.steps();
            cpu.set_breakpoint(Some(cpu.rip()));
            cpu.narrow_breakpoint(at.landmark.gpr, &at.landmark.witnesses);
            cpu.pass_breakpoint();
            let mut failure: fn(u64) -> Outcome = Outcome::GaveUpAfter;
            for _ in 0..MAX_VISITS {
                let left = longest.checked_sub(cpu.steps() - start)?;
                if cpu.run_exactly(left) != Exit::Breakpoint {
                    break;
                }
                let is_as_it_was =
                    |(frame, original): &(Frame, Box<Page>)| cpu.ram().page(*frame) == **original;
                if comparable(cpu.user_state()) == comparable(state.user.clone()) {
                    if journal.borrow().originals.iter().all(is_as_it_was) {
                        return Some(Outcome::Period(cpu.steps() - start));
                    }
                    failure = Outcome::NearlyAfter;
                }
            }
            Some(failure(cpu.steps() - start))
        });
        outcome.unwrap_or(Outcome::GaveUpAfter(longest))
    }

    /// About how many picoseconds the round of `period` steps takes that starts where `beside` stands.
    pub fn time_round(&mut self, beside: &Cpu, period: u64, cycle_picoseconds: u64) -> u64 {
        let (least, most) = TIMED_STEPS;
        let steps = least.next_multiple_of(period).min(most);
        let cycles = self.with_cpu(true, &beside.state(), |cpu, _| {
            let mut core = Core::new();
            let mut run = |core: &mut Core| {
                let end = cpu.steps() + steps;
                while cpu.steps() < end {
                    // The round is known to have no other exit.
                    (cpu.run_exactly(BATCH_STEPS.min(end - cpu.steps())) == Exit::Limit)
                        .then_some(())?;
                    cpu.drain_trace(|batch| core.run(batch));
                }
                Some(core.take_cycles())
            };
            run(&mut core).and(run(&mut core))
        });
        let picoseconds = u128::from(cycles.unwrap_or(steps)) * u128::from(cycle_picoseconds);
        u64::try_from(picoseconds * u128::from(period) / u128::from(steps)).unwrap_or(u64::MAX)
    }
}
