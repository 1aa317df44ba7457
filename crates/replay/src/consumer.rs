//! Runs the CPU from event to event.

use crate::{
    Divergence, Failure, Load,
    interval::Plan,
    introspection::Observer,
    landmark,
    memory::{Memory, Shared},
};
use std::{cell::RefCell, collections::BTreeMap, rc::Rc};
use tracefan_cpu::{Cpu, Exit, Frame, FrameSet, State};
use tracefan_store::{Distance, Event, EventKind};

/// No host completes more instructions in a nanosecond: eight in each cycle at 6 GHz.
pub(crate) const MAX_STEPS_PER_NANOSECOND: u64 = 48;
/// A traced CPU hands over its records this often, while they are still in the host's cache.
const BATCH_STEPS: u64 = 8192;
/// With values, a step can add 8 KiB to the batch.
const VALUE_BATCH_STEPS: u64 = 1024;

/// For the landmarks where the first match is the wrong one, by event number: how many matches to pass.
pub(crate) type Skips = BTreeMap<usize, u64>;

/// Where a consumer is in the log.
#[derive(Clone, Copy)]
struct Position {
    /// The next event.
    event: usize,
    /// How far the CPU has come since the last one.
    steps: u64,
    /// The steps that the host may have run natively so far, less those replayed. They carry over, because
    /// a landmark that matched early leaves more to do before the next.
    allowance: u64,
}

pub(crate) struct Savepoint {
    state: State,
    position: Position,
}

pub(crate) struct Consumer<'a> {
    pub cpu: Box<Cpu>,
    pub memory: Rc<RefCell<Memory>>,
    pub plan: &'a Plan,
    observer: Option<Observer<'a>>,
    position: Position,
    /// Frames written before the CPU's own tracking last started afresh.
    pub written: FrameSet,
    /// The landmarks passed, by event number, each with the address space and thread that it is in.
    pub landmarks: Vec<(usize, (Frame, u64))>,
}

impl<'a> Consumer<'a> {
    pub fn new(
        plan: &'a Plan,
        load: Load,
        observer: Option<Observer<'a>>,
    ) -> Result<Self, Failure> {
        let memory = Memory::load(&plan.start, plan.layout, &plan.data.working_set, load)?;
        let ram = memory.ram.clone();
        let memory = Rc::new(RefCell::new(memory));
        let mut cpu = Cpu::new(
            plan.model,
            ram,
            Box::new(Shared(memory.clone())),
            &plan.start.state,
        );
        (plan.prepare)(&mut cpu);
        if let Some(observer) = &observer {
            if observer.wants_values {
                cpu.trace_values();
            }
            cpu.start_tracing();
        }
        let position = Position {
            event: 0,
            steps: 0,
            allowance: 0,
        };
        let written = FrameSet::new(plan.layout.frame_limit());
        Ok(Self {
            cpu,
            memory,
            plan,
            observer,
            position,
            written,
            landmarks: Vec::new(),
        })
    }

    fn event(&self) -> &'a Event {
        let events = &self.plan.data.events;
        &events[self.position.event.min(events.len() - 1)]
    }

    pub fn diverged(&self, difference: String, frames: Vec<Frame>) -> Failure {
        // A page that could not be fetched is the cause of whatever follows.
        if let Some(error) = self.memory.borrow_mut().error.take() {
            return error.into();
        }
        let (event, expected) = (
            self.position.event.min(self.plan.data.events.len() - 1),
            self.event().kind.to_string(),
        );
        Failure::Diverged(Box::new(Divergence {
            event,
            rip: self.cpu.rip().0,
            difference,
            expected,
            frames,
        }))
    }

    /// The divergence of not coming to the next event as recorded.
    fn missed(&self, how: String) -> Failure {
        let register = self.event().fingerprint.first_difference(&self.cpu);
        self.diverged(
            register
                .into_iter()
                .fold(how, |how, register| format!("{how}; {register}")),
            vec![],
        )
    }

    /// Replays the rest of the interval, and verifies it.
    pub fn finish(&mut self, skips: &Skips) -> Result<(), Failure> {
        self.replay_up_to(self.plan.data.events.len(), skips)?;
        self.observe()?;
        self.verify()
    }

    /// Replays the events before number `end`.
    pub fn replay_up_to(&mut self, end: usize, skips: &Skips) -> Result<(), Failure> {
        while self.position.event < end {
            self.arrive(skips)?;
            self.consume()?;
        }
        Ok(())
    }

    /// Runs to the place of the next event.
    pub fn arrive(&mut self, skips: &Skips) -> Result<(), Failure> {
        if let Distance::Native {
            interpreted_steps,
            nanoseconds,
            ..
        } = self.event().distance
        {
            let granted = nanoseconds
                .saturating_mul(MAX_STEPS_PER_NANOSECOND)
                .saturating_add(interpreted_steps);
            self.position.allowance = self.position.allowance.saturating_add(granted);
        }
        (0..=skips.get(&self.position.event).copied().unwrap_or(0))
            .try_for_each(|skipped| self.run_to_event(skipped > 0))
    }

    /// Goes on from a match of the current landmark to the next one.
    pub fn next_match(&mut self) -> Result<(), Failure> {
        self.run_to_event(true)
    }

    fn observe(&mut self) -> Result<(), Failure> {
        let Some(observer) = &mut self.observer else {
            return Ok(());
        };
        observer.observe(&mut self.cpu, &self.memory.borrow())
    }

    fn run_to_event(&mut self, mut at_match: bool) -> Result<(), Failure> {
        let event = self.event();
        // An input or output stops the CPU by itself, and so does a landmark.
        let (expected, landmark) = match &event.kind {
            EventKind::Input { input, .. } => (Exit::Input(*input), None),
            EventKind::Output(output) => (Exit::Output(*output), None),
            EventKind::Landmark(landmark) => (Exit::Breakpoint, Some(landmark)),
            _ => (Exit::Limit, None),
        };
        let (limit, exact) = match event.distance {
            Distance::Steps(steps) => (steps, true),
            Distance::Native { .. } => (self.position.allowance, false),
        };
        self.cpu
            .set_breakpoint(landmark.map(|_| event.fingerprint.rip));
        landmark.into_iter().for_each(|landmark| {
            self.cpu
                .narrow_breakpoint(landmark.gpr, &landmark.witnesses)
        });
        let slice = match &self.observer {
            Some(observer) if observer.wants_values => VALUE_BATCH_STEPS,
            Some(_) => BATCH_STEPS,
            None => u64::MAX / 2,
        };
        let mut unobserved = 0;
        loop {
            let (before, left) = (self.cpu.steps(), limit.saturating_sub(self.position.steps));
            let exit = match expected {
                _ if left > slice + tracefan_cpu::MAX_BLOCK_STEPS => self.cpu.run(slice),
                Exit::Limit => self.cpu.run_exactly(left),
                _ => self.cpu.run(left + 1),
            };
            let ran = self.cpu.steps() - before;
            self.position.steps += ran;
            unobserved += ran;
            let arrived = match exit {
                Exit::Breakpoint => {
                    let fresh = !std::mem::take(&mut at_match) || ran > 0;
                    fresh
                        && landmark
                            .is_some_and(|landmark| landmark::matches(landmark, &mut self.cpu))
                }
                Exit::Limit => expected == Exit::Limit && self.position.steps == limit,
                Exit::Halt => false,
                _ if exit == expected => true,
                _ => return Err(self.missed(format!("the replay came to {exit:x?} instead"))),
            };
            if arrived || unobserved >= slice {
                unobserved = 0;
                self.observe()?;
            }
            let steps = self.position.steps;
            if steps > limit || arrived && exact && steps != limit {
                let how = if arrived {
                    format!("it came after {steps} steps, not")
                } else {
                    "it did not come within".into()
                };
                return Err(self.missed(format!("{how} {limit} steps")));
            }
            if arrived {
                return Ok(());
            }
        }
    }

    /// Checks and applies the event at whose place the CPU stands.
    pub fn consume(&mut self) -> Result<(), Failure> {
        let event = self.event();
        if let Some(difference) = event.fingerprint.first_difference(&self.cpu) {
            return Err(self.diverged(difference, vec![]));
        }
        if let Distance::Native {
            arithmetic_flags, ..
        } = event.distance
        {
            self.cpu.set_arithmetic_flags(arithmetic_flags.into());
            self.position.allowance -= self.position.steps;
        }
        let problem = match &event.kind {
            EventKind::Input { value, .. } => {
                self.cpu.answer(*value);
                None
            }
            EventKind::Interrupt { .. } if !self.cpu.interrupts_enabled() => {
                Some("interrupts are off")
            }
            EventKind::Interrupt { vector } => {
                self.cpu.interrupt(*vector);
                None
            }
            EventKind::DeviceRead {
                address,
                len,
                digest,
            } => {
                let mut bytes = vec![0; (*len as usize).min(tracefan_store::MAX_TRANSFER)];
                let same = self.cpu.read_physical(*address, &mut bytes)
                    && xxhash_rust::xxh3::xxh3_64(&bytes) == *digest;
                (!same).then_some("the device would read other bytes than it did")
            }
            EventKind::DeviceWrite { address, bytes } => {
                (!self.cpu.write_physical(*address, bytes)).then_some("it is outside RAM")
            }
            EventKind::Landmark(_) => {
                self.landmarks.push((
                    self.position.event,
                    (self.cpu.root(), self.cpu.user_state().fs_base),
                ));
                None
            }
            EventKind::Output(_) | EventKind::End => None,
        };
        if let Some(problem) = problem {
            return Err(self.diverged(problem.into(), vec![]));
        }
        self.position = Position {
            event: self.position.event + 1,
            steps: 0,
            ..self.position
        };
        Ok(())
    }

    fn restart_tracking(&mut self) {
        self.written.union_with(&self.cpu.take_usage().written);
    }

    /// Marks a place between two instructions to which [`Self::roll_back`] returns.
    pub fn save(&mut self) -> Savepoint {
        self.restart_tracking();
        self.memory.borrow_mut().undo = Some(Vec::new());
        Savepoint {
            state: self.cpu.state(),
            position: self.position,
        }
    }

    /// Gives the frames that had been written since.
    pub fn roll_back(&mut self, savepoint: &Savepoint) -> Vec<Frame> {
        let undo = self.memory.borrow_mut().undo.take().unwrap_or_default();
        for (frame, page) in &undo {
            assert!(
                self.cpu.write_physical(frame.start(), &page[..]),
                "the frame was written before"
            );
        }
        self.cpu.set_state(&savepoint.state);
        self.position = savepoint.position;
        self.landmarks
            .retain(|&(event, _)| event < savepoint.position.event);
        undo.into_iter().map(|(frame, _)| frame).collect()
    }
}
