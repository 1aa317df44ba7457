//! Runs the CPU from event to event.

use crate::{
    Divergence, Failure, Load,
    interval::Plan,
    introspection::Observer,
    landmark::Matcher,
    memory::{Memory, Shared},
};
use std::{cell::RefCell, collections::BTreeMap, rc::Rc};
use tracefan_cpu::{Cpu, Exit, Frame, FrameSet, MAX_BLOCK_STEPS, Revision, State, Translations};
use tracefan_store::{Cover, Distance, Event, EventKind};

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
    /// The steps that the host may have run natively so far, less those replayed. They carry over from a
    /// landmark that may have matched early, which leaves more to do before the next event.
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
        cpu.set_behaviour(&plan.behaviour);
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

    pub fn into_translations(self) -> Option<Translations> {
        self.cpu.into_translations()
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
            advice: self.advice(),
        }))
    }

    /// What is likely to be behind a divergence at the next event, and what to try.
    fn advice(&self) -> &'static str {
        let events = &self.plan.data.events;
        let so_far = &events[..events.len().min(self.position.event + 1)];
        let ran_natively = so_far
            .iter()
            .any(|event| matches!(event.distance, Distance::Native { .. }));
        match self.plan.behaviour.revision {
            _ if !ran_natively => {
                "nothing ran natively before this, so the recording was changed or tracefan has a fault; please report it"
            }
            Revision::First => {
                "the landmarks of format version 1 can be ambiguous, and its approximate instructions depend on the host; record again"
            }
            Revision::Second => {
                "most likely the host ran an instruction that the scan for hazards missed, such as one behind data in the code; record with --engine interpreter"
            }
        }
    }

    /// The divergence of not coming to the next event as recorded.
    fn missed(&self, how: String, matcher: Option<Matcher>) -> Failure {
        let difference = match matcher.and_then(|matcher| matcher.near_miss) {
            Some(near_miss) => Some(format!("where the registers were as recorded, {near_miss}")),
            None => self
                .event()
                .fingerprint
                .first_difference(self.cpu.glimpse()),
        };
        let parts: Vec<_> = [how].into_iter().chain(difference).collect();
        self.diverged(parts.join("; "), vec![])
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

    /// The most steps between two looks at the trace.
    fn batch_steps(&self) -> u64 {
        match &self.observer {
            Some(observer) if observer.wants_values => VALUE_BATCH_STEPS,
            Some(_) => BATCH_STEPS,
            None => u64::MAX / 2,
        }
    }

    /// If `at_match`, the CPU stands at a match of the event's landmark, and is to go on to the next.
    fn run_to_event(&mut self, mut at_match: bool) -> Result<(), Failure> {
        let event = self.event();
        // An input or output stops the CPU by itself, and so does a landmark.
        let (expected, landmark) = match &event.kind {
            EventKind::Input { input, .. } => (Exit::Input(*input), None),
            EventKind::Output(output) => (Exit::Output(*output), None),
            EventKind::Landmark(landmark) => (Exit::Breakpoint, Some(&**landmark)),
            _ => (Exit::Limit, None),
        };
        let (limit, counted_steps) = match event.distance {
            Distance::Steps(steps) => (steps, None),
            Distance::Native { counted_steps, .. } => {
                (self.position.allowance, Some(counted_steps))
            }
        };
        self.cpu
            .set_breakpoint(landmark.map(|_| event.fingerprint.rip));
        if let Some(landmark) = landmark {
            self.cpu
                .narrow_breakpoint(landmark.gpr, &landmark.witnesses);
        }
        let mut matcher = landmark.map(Matcher::new);
        let batch = self.batch_steps();
        let mut unobserved = 0;
        loop {
            let before = self.cpu.steps();
            let left = limit.saturating_sub(self.position.steps);

            let exit = match expected {
                _ if left > batch + MAX_BLOCK_STEPS => self.cpu.run(batch),
                Exit::Limit => self.cpu.run_exactly(left),
                _ => self.cpu.run(left + 1),
            };
            let ran = self.cpu.steps() - before;
            self.position.steps += ran;
            unobserved += ran;
            let steps = self.position.steps;

            let arrived = match (&exit, &mut matcher) {
                (Exit::Breakpoint, Some(matcher)) => {
                    let is_new = !std::mem::take(&mut at_match) || ran > 0;
                    let is_possible = counted_steps.is_none_or(|counted| steps >= counted);
                    is_new && is_possible && matcher.matches(self)?
                }
                (Exit::Limit, _) => expected == Exit::Limit && steps == limit,
                (Exit::Halt, _) => false,

                _ if exit == expected => true,
                _ => {
                    let how = format!("the replay came to {exit:x?} instead");
                    return Err(self.missed(how, matcher));
                }
            };
            if arrived || unobserved >= batch {
                unobserved = 0;
                self.observe()?;
            }

            if arrived && (steps > limit || counted_steps.is_none() && steps != limit) {
                let how = format!("it came after {steps} steps, not {limit} steps");
                return Err(self.missed(how, matcher));
            } else if arrived {
                return Ok(());
            } else if steps > limit {
                let how = format!("it did not come within {limit} steps");
                return Err(self.missed(how, matcher));
            }
        }
    }

    /// Checks and applies the event at whose place the CPU stands.
    pub fn consume(&mut self) -> Result<(), Failure> {
        let event = self.event();
        if let Some(difference) = event.fingerprint.first_difference(self.cpu.glimpse()) {
            return Err(self.diverged(difference, vec![]));
        }
        if let Distance::Native {
            arithmetic_flags, ..
        } = event.distance
        {
            self.cpu.set_arithmetic_flags(arithmetic_flags.into());
            let may_lag = self.plan.is_ambiguous || event.kind.cover() == Some(Cover::Seen);
            self.position.allowance = if may_lag {
                self.position.allowance - self.position.steps
            } else {
                0
            };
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
