//! Runs the CPU from event to event. Verification and the cursor both stand on this.

use crate::{
    Divergence, Failure, Load,
    interval::Plan,
    introspection::Feed,
    landmark::Matcher,
    memory::{Memory, Shared},
    rounds::{History, Trials},
    script::Script,
};
use std::{cell::RefCell, collections::BTreeMap, rc::Rc};
use tracefan_cpu::{Cpu, Exit, Frame, FrameSet, MAX_BLOCK_STEPS, Revision, State, Translations};
use tracefan_store::{Cover, Distance, Event, EventKind, MAX_TRANSFER};
use xxhash_rust::xxh3::xxh3_64;

/// No host completes more instructions in a nanosecond: eight in each cycle at 6 GHz.
pub(crate) const MAX_STEPS_PER_NANOSECOND: u64 = 48;
/// A traced CPU hands over its records this often, while they are still in the host's cache.
const BATCH_STEPS: u64 = 8192;
/// With values, a step can add 8 KiB to the batch.
const VALUE_BATCH_STEPS: u64 = 1024;
/// A run through a row of inputs looks this often whether it has missed one.
const SCRIPT_STEPS: u64 = 16_384;
/// More steps than any run takes.
const ENDLESS: u64 = u64::MAX / 2;

/// For the landmarks where the first match is the wrong one, by event number: how many matches to pass.
pub(crate) type Skips = BTreeMap<usize, u64>;

/// Where a consumer is in the log.
#[derive(Clone, Copy, Default)]
struct Place {
    /// The next event.
    event: usize,
    /// How far the CPU has come since the last one.
    steps: u64,
    /// The steps that the host may have run natively so far, less those replayed. They carry over from a
    /// landmark that may have matched early, which leaves more to do before the next event.
    allowance: u64,
    /// The next event is a landmark in a loop that repeats its state, whose last round ends after so many steps.
    last_round: Option<u64>,
    history: History,
}

/// How the next event is recognised.
#[derive(Clone)]
pub(crate) struct Approach {
    /// An input or output stops the CPU by itself, and so does a landmark. Other events are counted to.
    expected: Exit,
    /// The event lies at most this many steps after the last.
    limit: u64,
    /// After native code, the least number of steps. Otherwise the event lies exactly at the limit.
    at_least: Option<u64>,
    matcher: Option<Matcher>,
    matches_to_pass: u64,
}

/// How far one run of the CPU may go.
#[derive(Clone, Copy)]
pub(crate) struct Reach {
    /// It ends at the end of a block after this many steps.
    pub stride: u64,
    /// It makes no more than this many.
    pub pause: u64,
}

/// How one run of the CPU ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Halt {
    AtEvent,
    /// It has gone as far as it was to.
    Paused,
    /// Something else stopped it, and more may be due at this step.
    Early,
}

/// A landmark that a consumer has passed.
#[derive(Clone, Copy)]
pub(crate) struct Passed {
    pub event: usize,
    /// The address space and the FS base, which tell threads apart.
    pub thread: (Frame, u64),
}

pub(crate) struct Savepoint {
    state: State,
    place: Place,
}

pub(crate) struct Consumer<'a> {
    pub cpu: Box<Cpu>,
    pub memory: Rc<RefCell<Memory>>,
    pub plan: Rc<Plan>,
    feed: Option<Feed<'a>>,
    place: Place,
    /// The CPU's step count when the feed last saw the trace.
    observed_at: u64,
    /// Frames written before the CPU's own tracking last started afresh.
    pub written: FrameSet,
    pub landmarks: Vec<Passed>,
    trials: Trials,
}

impl<'a> Consumer<'a> {
    pub fn new(plan: &Rc<Plan>, load: Load, feed: Option<Feed<'a>>) -> Result<Self, Failure> {
        let memory = Memory::load(&plan.start, plan.layout, &plan.data.working_set, load)?;
        let ram = memory.ram.clone();
        let memory = Rc::new(RefCell::new(memory));
        let pager = Box::new(Shared(memory.clone()));
        let mut cpu = Cpu::new(plan.model, ram, pager, &plan.start.state);
        cpu.set_behaviour(&plan.behaviour);
        if let Some(feed) = &feed {
            cpu.start_tracing(feed.detail);
        }
        Ok(Self {
            cpu,
            memory,
            plan: plan.clone(),
            feed,
            place: Place::default(),
            observed_at: 0,
            written: FrameSet::new(plan.layout.frame_limit()),
            landmarks: Vec::new(),
            trials: Trials::default(),
        })
    }

    pub fn into_translations(self) -> Option<Translations> {
        self.cpu.into_translations()
    }

    /// The number of the next event, or of the last once all are consumed.
    pub fn event_number(&self) -> usize {
        self.place.event.min(self.plan.data.events.len() - 1)
    }

    pub fn event(&self) -> &Event {
        &self.plan.data.events[self.event_number()]
    }

    pub fn has_consumed_all(&self) -> bool {
        self.place.event == self.plan.data.events.len()
    }

    pub fn diverged(&self, difference: String, frames: Vec<Frame>) -> Failure {
        // A page that could not be fetched is the cause of whatever follows.
        if let Some(error) = self.memory.borrow_mut().error.take() {
            return error.into();
        }
        Failure::Diverged(Box::new(Divergence {
            event: self.event_number(),
            rip: self.cpu.rip().0,
            difference,
            expected: self.event().kind.to_string(),
            frames,
            advice: self.advice(),
        }))
    }

    /// What is likely to be behind a divergence at the next event, and what to try.
    fn advice(&self) -> &'static str {
        let so_far = &self.plan.data.events[..=self.event_number()];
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
            Revision::Second | Revision::Third => {
                "most likely the host ran an instruction that the scan for hazards missed, such as one that only an indirect jump reaches behind data in the code; record with --engine interpreter"
            }
        }
    }

    /// The divergence of not coming to the next event as recorded.
    fn missed(&self, how: String, approach: &Approach) -> Failure {
        let matcher = approach.matcher.as_ref();
        let difference = match matcher.and_then(Matcher::near_miss) {
            Some(near_miss) => Some(format!("where the registers were as recorded, {near_miss}")),
            None => self.register_difference(),
        };
        match difference {
            Some(difference) => self.diverged(format!("{how}; {difference}"), vec![]),
            None => self.diverged(how, vec![]),
        }
    }

    fn register_difference(&self) -> Option<String> {
        let fingerprint = &self.event().fingerprint;
        fingerprint.first_difference(self.cpu.glimpse())
    }

    /// Replays the rest of the interval, and verifies it.
    pub fn finish(&mut self, skips: &Skips) -> Result<(), Failure> {
        self.replay_up_to(self.plan.data.events.len(), skips)?;
        self.observe()?;
        self.verify()
    }

    /// Replays the events before number `end`.
    pub fn replay_up_to(&mut self, end: usize, skips: &Skips) -> Result<(), Failure> {
        while self.place.event < end {
            match self.run_through_inputs(end) {
                Some(exit) => self.arrive_after(exit, skips)?,
                None => self.arrive(skips)?,
            }
            self.consume()?;
        }
        Ok(())
    }

    /// Consumes a row of inputs before event number `end` in one run, if there is one, and gives how that ended.
    /// A feed must see the trace at each event, so it rules this out.
    fn run_through_inputs(&mut self, end: usize) -> Option<Exit> {
        let mut script = Script {
            events: &self.plan.data.events[self.place.event..end],
            steps: self.cpu.steps() - self.place.steps,
        };
        if self.feed.is_some() || script.next_input().is_none() {
            return None;
        }
        self.cpu.set_breakpoint(None);
        let exit = self.cpu.run_with(SCRIPT_STEPS, &mut script);
        self.place.event = end - script.events.len();
        self.place.steps = self.cpu.steps() - script.steps;
        Some(exit)
    }

    /// Does what [`Self::arrive`] does, after a run towards the next event that ended in `exit`.
    fn arrive_after(&mut self, exit: Exit, skips: &Skips) -> Result<(), Failure> {
        let mut approach = self.set_out(skips);
        match self.judge(exit, &mut approach)? {
            Halt::AtEvent => Ok(()),
            _ => self.run_to_event(approach),
        }
    }

    /// Runs to the place of the next event.
    pub fn arrive(&mut self, skips: &Skips) -> Result<(), Failure> {
        let approach = self.set_out(skips);
        self.run_to_event(approach)
    }

    /// Goes on from a match of the current landmark to the next one.
    pub fn next_match(&mut self) -> Result<(), Failure> {
        let approach = self.approach(0);
        self.cpu.pass_breakpoint();
        self.run_to_event(approach)
    }

    /// Starts on the way to the next event. Call it once for each.
    pub fn set_out(&mut self, skips: &Skips) -> Approach {
        if let Distance::Native {
            interpreted_steps,
            nanoseconds,
            ..
        } = self.event().distance
        {
            let granted = most_steps(interpreted_steps, nanoseconds);
            self.place.allowance = self.place.allowance.saturating_add(granted);
        }
        let matches_to_pass = skips.get(&self.place.event).copied().unwrap_or(0);
        self.approach(matches_to_pass)
    }

    fn approach(&mut self, matches_to_pass: u64) -> Approach {
        self.set_landmark_breakpoint();
        let event = self.event();
        let expected = match &event.kind {
            _ if self.place.last_round.is_some() => Exit::Limit,
            EventKind::Input { input, .. } => Exit::Input(*input),
            EventKind::Output(output) => Exit::Output(*output),
            EventKind::Landmark(_) => Exit::Breakpoint,
            EventKind::Pause => Exit::Pause,
            _ => Exit::Limit,
        };
        let (limit, at_least) = match (self.place.last_round, event.distance) {
            (Some(steps), _) | (_, Distance::Steps(steps)) => (steps, None),
            (_, Distance::Native { counted_steps, .. }) => {
                (self.place.allowance, Some(counted_steps))
            }
        };
        Approach {
            matcher: (expected == Exit::Breakpoint).then(Matcher::default),
            expected,
            limit,
            at_least,
            matches_to_pass,
        }
    }

    /// Puts the CPU's breakpoint on the next event if that is a landmark, and removes it otherwise.
    pub fn set_landmark_breakpoint(&mut self) {
        let event = &self.plan.data.events[self.event_number()];
        match &event.kind {
            EventKind::Landmark(landmark) if self.place.last_round.is_none() => {
                self.cpu.set_breakpoint(Some(event.fingerprint.rip));
                self.cpu
                    .narrow_breakpoint(landmark.gpr, &landmark.witnesses);
            }
            _ => self.cpu.set_breakpoint(None),
        }
    }

    fn observe(&mut self) -> Result<(), Failure> {
        self.observed_at = self.cpu.steps();
        let Some(feed) = &mut self.feed else {
            return Ok(());
        };
        feed.observe(&mut self.cpu, &self.memory.borrow())
    }

    /// The most steps between two looks at the trace.
    fn batch_steps(&self) -> u64 {
        match &self.feed {
            Some(feed) if feed.detail == tracefan_cpu::trace::Detail::Values => VALUE_BATCH_STEPS,
            Some(_) => BATCH_STEPS,
            None => ENDLESS,
        }
    }

    fn run_to_event(&mut self, mut approach: Approach) -> Result<(), Failure> {
        let reach = Reach {
            stride: self.batch_steps(),
            pause: u64::MAX,
        };
        while self.run_towards(&mut approach, reach)? != Halt::AtEvent {}
        Ok(())
    }

    #[inline]
    fn run_cpu(&mut self, approach: &Approach, reach: Reach) -> Exit {
        let left = approach.limit.saturating_sub(self.place.steps);
        if left.min(reach.pause) > reach.stride + MAX_BLOCK_STEPS {
            return self.cpu.run(reach.stride);
        }
        if approach.expected == Exit::Limit {
            return self.cpu.run_exactly(left.min(reach.pause));
        }
        // The CPU meets an input only when it tries the step after the last.
        let with_try = left.saturating_add(1);
        if reach.pause < with_try.saturating_add(MAX_BLOCK_STEPS) {
            self.cpu.run_exactly(with_try.min(reach.pause))
        } else {
            self.cpu.run(with_try)
        }
    }

    /// Runs the CPU once, and checks that it has not missed the next event.
    #[inline]
    pub fn run_towards(&mut self, approach: &mut Approach, reach: Reach) -> Result<Halt, Failure> {
        let before = self.cpu.steps();
        let exit = self.run_cpu(approach, reach);
        self.place.steps += self.cpu.steps() - before;
        self.judge(exit, approach)
    }

    /// Says what it means that a run has ended in `exit`.
    #[inline]
    fn judge(&mut self, exit: Exit, approach: &mut Approach) -> Result<Halt, Failure> {
        let steps = self.place.steps;
        let limit = approach.limit;

        let arrived = match (&exit, &mut approach.matcher) {
            (Exit::Breakpoint, Some(matcher)) => {
                let is_possible = approach.at_least.is_none_or(|least| steps >= least);
                is_possible && self.matches_landmark(matcher)?
            }
            (Exit::Limit, _) => approach.expected == Exit::Limit && steps == limit,
            (Exit::Halt, _) => false,
            (Exit::Pause, _) => {
                let follows_native_code = approach.at_least.is_some_and(|least| steps > least);
                approach.expected == Exit::Pause && follows_native_code
            }
            _ if exit == approach.expected => true,
            _ => {
                let how = format!("the replay came to {exit:x?} instead");
                return Err(self.missed(how, approach));
            }
        };
        if arrived || self.cpu.steps() - self.observed_at >= self.batch_steps() {
            self.observe()?;
        }

        let is_counted = approach.at_least.is_none();
        if arrived && (steps > limit || is_counted && steps != limit) {
            let how = format!("it came after {steps} steps, not {limit} steps");
            return Err(self.missed(how, approach));
        }
        if steps > limit {
            let how = format!("it did not come within {limit} steps");
            return Err(self.missed(how, approach));
        }
        if arrived && approach.matches_to_pass > 0 {
            approach.matches_to_pass -= 1;
            return Ok(Halt::Early);
        }
        if arrived && exit == Exit::Breakpoint && self.plan_further_rounds() {
            *approach = self.approach(0);
            return Ok(Halt::Early);
        }
        Ok(match exit {
            _ if arrived => Halt::AtEvent,
            Exit::Limit => Halt::Paused,
            _ => Halt::Early,
        })
    }

    /// At the first match of a landmark: whether it lies in a loop whose rounds are yet to fill the recorded time.
    fn plan_further_rounds(&mut self) -> bool {
        let plan = self.plan.clone();
        let EventKind::Landmark(landmark) = &plan.data.events[self.event_number()].kind else {
            return false;
        };
        let Place {
            steps,
            allowance,
            history,
            ..
        } = &mut self.place;
        let at = crate::rounds::Match {
            cpu: &self.cpu,
            plan: &plan,
            landmark,
            steps: *steps,
            spare_steps: allowance.saturating_sub(*steps),
        };
        let more = self.trials.further_steps(at, history);
        self.place.last_round = more.map(|more| self.place.steps + more);
        more.is_some()
    }

    /// Checks and applies the event at whose place the CPU stands.
    pub fn consume(&mut self) -> Result<(), Failure> {
        if let Some(difference) = self.register_difference() {
            return Err(self.diverged(difference, vec![]));
        }
        let event = &self.plan.data.events[self.event_number()];
        if let Distance::Native {
            arithmetic_flags, ..
        } = event.distance
        {
            self.cpu.set_arithmetic_flags(arithmetic_flags.into());
            let may_lag = self.plan.is_ambiguous || event.kind.cover() == Some(Cover::Seen);
            self.place.allowance = if may_lag {
                self.place.allowance - self.place.steps
            } else {
                0
            };
        }
        if let Err(problem) = apply(&event.kind, &mut self.cpu) {
            return Err(self.diverged(problem.into(), vec![]));
        }
        if let (EventKind::Switch(_), Some(feed)) = (&event.kind, &mut self.feed) {
            feed.switch_cpu(&self.cpu, &self.memory.borrow());
        }
        if let EventKind::Landmark(_) = event.kind {
            self.landmarks.push(Passed {
                event: self.place.event,
                thread: (self.cpu.root(), self.cpu.user_state().fs_base),
            });
        }
        self.place.event += 1;
        self.place.steps = 0;
        self.place.last_round = None;
        Ok(())
    }

    /// Marks a place between two instructions to which [`Self::roll_back`] returns.
    pub fn save(&mut self) -> Savepoint {
        self.written.union_with(&self.cpu.take_usage().written);
        self.memory.borrow_mut().undo = Some(Vec::new());
        Savepoint {
            state: self.cpu.state(),
            place: self.place,
        }
    }

    /// Puts back the pages of [`Memory::undo`], in its order, and gives their frames.
    pub fn roll_back(&mut self, savepoint: &Savepoint) -> Vec<Frame> {
        let undo = self.memory.borrow_mut().undo.take().unwrap_or_default();
        for (frame, page) in &undo {
            let is_ram = self.cpu.write_physical(frame.start(), &page[..]);
            assert!(is_ram, "the frame was written before");
        }
        self.cpu.set_state(&savepoint.state);
        self.place = savepoint.place;
        self.landmarks
            .retain(|passed| passed.event < savepoint.place.event);
        undo.into_iter().map(|(frame, _)| frame).collect()
    }
}

/// The most steps that fit into a stretch of which some ran natively.
pub(crate) fn most_steps(interpreted_steps: u64, nanoseconds: u64) -> u64 {
    let native_steps = nanoseconds.saturating_mul(MAX_STEPS_PER_NANOSECOND);
    native_steps.saturating_add(interpreted_steps)
}

/// Does to the machine what the event did, or says why that cannot be.
fn apply(kind: &EventKind, cpu: &mut Cpu) -> Result<(), &'static str> {
    match kind {
        EventKind::Input { value, .. } => cpu.answer(*value),
        EventKind::Interrupt { .. } if !cpu.interrupts_enabled() => {
            return Err("interrupts are off");
        }
        EventKind::Interrupt { vector } => cpu.interrupt(*vector),
        EventKind::DeviceRead {
            address,
            len,
            digest,
        } => {
            let mut bytes = vec![0; (*len as usize).min(MAX_TRANSFER)];
            if !cpu.read_physical(*address, &mut bytes) || xxh3_64(&bytes) != *digest {
                return Err("the device would read other bytes than it did");
            }
        }
        EventKind::DeviceWrite { address, bytes } => {
            if !cpu.write_physical(*address, bytes) {
                return Err("it is outside RAM");
            }
        }
        EventKind::Switch(switch) => {
            if !cpu.switch(switch) {
                return Err("that CPU cannot take over here");
            }
        }
        EventKind::Landmark(_) | EventKind::Output(_) | EventKind::Pause | EventKind::End => {}
    }
    Ok(())
}
