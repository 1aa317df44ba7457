//! A cursor's way through one interval.

use super::{
    Accessor, Hit, Position, Triggers,
    history::History,
    triggers::{self, MAPPING},
};
use crate::{
    Failure, Load,
    consumer::{Approach, Consumer, Halt, Reach, Skips},
    interval::Plan,
    v1,
};
use std::{collections::BTreeMap, rc::Rc};
use tracefan_cpu::{Input, Stops, UserState};
use tracefan_store::EventKind;
use tracefan_trace::Interval;

/// A few milliseconds, and less than a tenth of a second where each step takes the slowest path.
const STRIDE_STEPS: u64 = 1 << 20;
/// A seek leaves savepoints this far before its target, because the next one often goes a little further back.
const SAVES_BEFORE_TARGET: [u64; 3] = [2_000_000, 100_000, 2_000];
/// A seek of fewer steps runs past the triggers' hits, which is cheaper than decoding their pages twice.
const SHORT_SEEK_STEPS: u64 = 10_000;

/// What a savepoint must hold beside the consumer's state.
#[derive(Clone, Default)]
pub(super) struct Progress {
    pub steps: u64,
    instructions: u64,
    /// Whether the events at step 0 have been consumed.
    has_begun: bool,
    approach: Option<Approach>,
    /// The CPU that has made the last step, or that runs at the checkpoint.
    last_cpu: u8,
    /// The position at which that CPU has last entered the kernel.
    entry_step: Option<u64>,
    last_entries: BTreeMap<u8, KernelEntry>,
}

#[derive(Clone)]
struct KernelEntry {
    /// How many steps its CPU has made since the first position in the kernel.
    age: i64,
    registers: UserState,
}

pub(super) struct Run {
    pub interval: Interval,
    pub consumer: Consumer<'static>,
    pub has_failed: bool,
    skips: Skips,
    progress: Progress,
    history: Option<History>,
    /// Whether the CPU's probes are those of the triggers, under the page tables as they are now.
    has_probes: bool,
}

impl Run {
    pub fn start(interval: Interval, plan: Rc<Plan>) -> Result<Self, Failure> {
        let skips = v1::skips_of(&plan)?;
        let mut consumer = Consumer::new(&plan, Load::Sparse, None)?;
        consumer.cpu.set_code_probes(&[]);
        let progress = Progress {
            last_cpu: consumer.cpu.cpus().running,
            ..Progress::default()
        };
        Ok(Self {
            interval,
            consumer,
            has_failed: false,
            skips,
            progress,
            history: None,
            has_probes: false,
        })
    }

    /// Takes over the translated code of `previous`, and keeps a history if that did.
    pub fn succeed(&mut self, previous: Self) {
        if previous.history.is_some() {
            self.keep_history();
        }
        if let Some(translations) = previous.consumer.into_translations() {
            self.consumer.cpu.adopt(translations);
        }
    }

    /// Call it before the first step.
    pub fn keep_history(&mut self) {
        self.history = Some(History::new(&mut self.consumer));
    }

    pub fn forgo_history(&mut self) {
        self.history = None;
        self.consumer.memory.borrow_mut().undo = None;
    }

    pub fn steps(&self) -> u64 {
        self.progress.steps
    }

    pub fn instructions(&self) -> u64 {
        self.progress.instructions
    }

    pub fn has_begun(&self) -> bool {
        self.progress.has_begun
    }

    pub fn is_over(&self) -> bool {
        self.consumer.has_consumed_all()
    }

    pub fn position(&self) -> Position {
        if self.is_over() {
            return Position::start_of(self.interval.next());
        }
        Position {
            interval: self.interval,
            step: self.steps(),
        }
    }

    pub fn cpu(&self) -> u8 {
        self.consumer.cpu.cpus().running
    }

    pub fn last_cpu(&self) -> u8 {
        self.progress.last_cpu
    }

    pub fn last_kernel_entry(&self, cpu: u8) -> Option<(&UserState, u64)> {
        let entry = self.progress.last_entries.get(&cpu)?;
        Some((&entry.registers, entry.age.try_into().ok()?))
    }

    pub fn forget_triggers(&mut self) {
        self.has_probes = false;
    }

    /// Goes to the latest savepoint before `step`, or to the very start.
    pub fn rewind_before(&mut self, step: u64) -> Result<(), Failure> {
        let Some(history) = &mut self.history else {
            let plan = self.consumer.plan.clone();
            let fresh = Self::start(self.interval, plan)?;
            let previous = std::mem::replace(self, fresh);
            self.succeed(previous);
            return Ok(());
        };
        self.progress = history.rewind_before(step, &mut self.consumer);
        if !self.progress.has_begun {
            self.progress.last_cpu = self.consumer.cpu.cpus().running;
        }
        if self.progress.approach.is_some() {
            self.consumer.set_landmark_breakpoint();
            self.consumer.cpu.pass_breakpoint();
        }
        self.has_probes = false;
        Ok(())
    }

    /// Goes to `step` or to the end of the interval, whichever comes first, past any trigger.
    pub fn go_to(&mut self, step: u64) -> Result<(), Failure> {
        if step < self.steps() {
            self.rewind_before(step + 1)?;
        }
        if step - self.steps() > SHORT_SEEK_STEPS {
            self.consumer.cpu.set_code_probes(&[]);
            self.consumer.cpu.set_data_probes(&[]);
        }
        for distance in SAVES_BEFORE_TARGET {
            if step - self.steps() > 2 * distance {
                self.run_quietly_to(step - distance)?;
                self.save();
            }
        }
        self.run_quietly_to(step)
    }

    fn run_quietly_to(&mut self, step: u64) -> Result<(), Failure> {
        self.consumer.cpu.set_stops(Stops::default());
        while !self.is_over() && (!self.has_begun() || self.steps() < step) {
            self.has_probes = false;
            self.stride(step - self.steps())?;
        }
        Ok(())
    }

    /// Makes one stride, to `last_step` at most, and gives the triggers that fire at its end.
    pub fn advance(&mut self, triggers: &Triggers, last_step: u64) -> Result<Vec<Hit>, Failure> {
        if self.is_over() {
            return Ok(Vec::new());
        }
        if !self.has_probes {
            triggers.set_probes(&mut self.consumer);
            self.has_probes = true;
        }
        let had_begun = self.has_begun();
        let first_step = self.steps();
        let was_in_user_mode = had_begun && self.consumer.cpu.in_user_mode();
        let mut pause = last_step.saturating_sub(first_step);
        if triggers.crossings && self.enters_kernel_at(first_step + 1) {
            pause = pause.min(1);
        }
        self.consumer.cpu.set_stops(Stops {
            after_user_steps: (triggers.crossings && !was_in_user_mode).then_some(0),
            ..Stops::default()
        });

        let mut hits = self.stride(pause)?;
        if had_begun && self.steps() == first_step {
            return Ok(hits);
        }
        if triggers.crossings && self.enters_kernel_at(self.steps()) {
            hits.push(Hit::KernelEntry);
        }
        let is_new_turn = self.cpu() != self.last_cpu();
        if triggers.crossings && is_new_turn {
            hits.push(Hit::Turn);
        }
        // The next interval may start with an interrupt, so it is the one to say what is about to run.
        if self.is_over() {
            return Ok(hits);
        }
        let cpu = &self.consumer.cpu;
        if triggers.crossings && !was_in_user_mode && cpu.in_user_mode() {
            hits.push(Hit::UserEntry);
        }
        if triggers.breakpoints.contains(&cpu.rip().0) && !cpu.is_retrying() {
            hits.push(Hit::Breakpoint);
        }
        Ok(hits)
    }

    fn enters_kernel_at(&self, step: u64) -> bool {
        self.progress.entry_step == Some(step)
    }

    /// Runs the CPU once for at most `pause` steps, and consumes the events that are due where it stops. The first
    /// stride makes no step.
    fn stride(&mut self, pause: u64) -> Result<Vec<Hit>, Failure> {
        if self.history.as_ref().is_some_and(History::is_due) {
            self.save();
        }
        let mut hits = Vec::new();
        let first_pause = if self.has_begun() { pause } else { 0 };
        self.has_failed = true;
        self.run_once(first_pause, &mut hits)?;
        while !self.is_over() && self.run_once(0, &mut hits)? != Halt::Paused {}
        if self.is_over() {
            self.consumer.verify()?;
        }
        self.has_failed = false;
        self.progress.has_begun = true;
        Ok(hits)
    }

    fn run_once(&mut self, pause: u64, hits: &mut Vec<Hit>) -> Result<Halt, Failure> {
        let consumer = &mut self.consumer;
        let progress = &mut self.progress;
        let approach = progress
            .approach
            .get_or_insert_with(|| consumer.set_out(&self.skips));
        let steps_before = consumer.cpu.steps();
        let instructions_before = consumer.cpu.instructions();
        let reach = Reach {
            stride: STRIDE_STEPS,
            pause,
        };
        let halt = consumer.run_towards(approach, reach)?;
        let steps = consumer.cpu.steps() - steps_before;
        if steps > 0 {
            progress.steps += steps;
            progress.last_cpu = consumer.cpu.cpus().running;
            if let Some(entry) = progress.last_entries.get_mut(&progress.last_cpu) {
                entry.age = entry.age.saturating_add_unsigned(steps);
            }
        }
        progress.instructions += consumer.cpu.instructions() - instructions_before;
        self.collect_hits(None, hits);
        if halt == Halt::AtEvent {
            let accessor = match self.consumer.event().kind {
                EventKind::DeviceWrite { .. } => Accessor::Device,
                _ => Accessor::Kernel,
            };
            self.note_kernel_entry();
            self.consumer.consume()?;
            self.progress.approach = None;
            self.collect_hits(Some(accessor), hits);
        }
        Ok(halt)
    }

    /// Call it before an event is consumed.
    fn note_kernel_entry(&mut self) {
        let steps_away = match self.consumer.event().kind {
            EventKind::Interrupt { .. } if self.consumer.cpu.in_user_mode() => 0,
            EventKind::Input {
                input: Input::KernelEntry,
                ..
            } => 1,
            _ => return,
        };
        if steps_away > 0 || self.cpu() == self.last_cpu() {
            self.progress.entry_step = Some(self.steps() + steps_away);
        }
        let entry = KernelEntry {
            age: -(steps_away as i64),
            registers: self.consumer.cpu.user_state(),
        };
        self.progress.last_entries.insert(self.cpu(), entry);
    }

    /// Without an `accessor`, the CPU has made the accesses.
    fn collect_hits(&mut self, accessor: Option<Accessor>, hits: &mut Vec<Hit>) {
        for found in self.consumer.cpu.take_data_hits() {
            if found.tag == MAPPING {
                self.has_probes = false;
                continue;
            }
            let hit = triggers::hit_of(found, accessor);
            if !hits.contains(&hit) {
                hits.push(hit);
            }
        }
    }

    fn save(&mut self) {
        let can_save = self.has_begun() && !self.is_over() && self.consumer.cpu.is_settled();
        if can_save && let Some(history) = &mut self.history {
            history.save(&mut self.consumer, &self.progress);
        }
    }
}
