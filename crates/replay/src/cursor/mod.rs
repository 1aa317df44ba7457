//! A place in a recording that can be moved, and at which the machine can be looked at.

mod history;
mod run;
mod triggers;

pub use triggers::{Accessor, Hit, Triggers, Watch, Watchpoint};

use crate::{Failure, interval::Plan};
use run::Run;
use std::ops::Range;
use tracefan_cpu::{UserState, Waiting};
use tracefan_guest::Memory;
use tracefan_trace::{Error, Interval, Recording};

/// A moment between two steps, after any interrupt or transfer by a device that comes there.
///
/// A step is an instruction, an exception, or the part of a repeated string instruction that lies in one page.
/// The end of an interval is step 0 of the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    /// The interval that it lies in.
    pub interval: Interval,
    /// How many of the interval's steps come before.
    pub step: u64,
}

impl Position {
    /// Where `interval` starts.
    pub fn start_of(interval: Interval) -> Self {
        Self { interval, step: 0 }
    }
}

/// Moves through a recording in both directions. It checks each event that it passes, and verifies each interval
/// whose end it reaches, as a replay does. After an error, only a seek makes it fit to go on.
///
/// ```no_run
/// use tracefan_replay::{Cursor, Recording, Triggers, Watchpoint};
///
/// let mut cursor = Cursor::new(&Recording::open("rec")?)?;
/// cursor.seek_instruction(1_000_000)?;
/// cursor.set_triggers(Triggers::default().watchpoint(Watchpoint::write(0x404028, 8)));
/// while !cursor.run()?.is_empty() {
///     println!("written before {:#x}", cursor.registers().rip);
/// }
/// # Ok::<(), tracefan_replay::Failure>(())
/// ```
pub struct Cursor {
    recording: Recording,
    intervals: Range<u32>,
    run: Run,
    triggers: Triggers,
    /// How many instructions each interval has, where that is known.
    counts: Vec<Option<u64>>,
}

impl Cursor {
    /// A cursor at the start of `recording`. It keeps to the intervals that are closed now.
    pub fn new(recording: &Recording) -> Result<Self, Failure> {
        let mut cursor = Self::before(recording, Interval(recording.first_interval()))?;
        cursor.seek(cursor.start())?;
        Ok(cursor)
    }

    /// The first position of the recording.
    pub fn start(&self) -> Position {
        Position::start_of(Interval(self.intervals.start))
    }

    /// The last position of the recording.
    pub fn end(&self) -> Position {
        Position::start_of(Interval(self.intervals.end))
    }

    /// Where the cursor is.
    pub fn position(&self) -> Position {
        self.run.position()
    }

    /// The number of the CPU that makes the next step.
    pub fn cpu(&self) -> u8 {
        self.run.cpu()
    }

    /// That CPU's general, x87 and vector registers.
    pub fn registers(&self) -> UserState {
        self.run.consumer.cpu.user_state()
    }

    /// Whether the CPU is in user mode.
    pub fn in_user_mode(&self) -> bool {
        self.run.consumer.cpu.in_user_mode()
    }

    /// Reads from a virtual address of the current address space, up to the first page that is not mapped.
    /// Gives the number of bytes read.
    pub fn read(&self, address: u64, into: &mut [u8]) -> usize {
        self.memory().read(address, into)
    }

    /// Sets what [`Self::run`] stops at.
    pub fn set_triggers(&mut self, triggers: Triggers) {
        if triggers != self.triggers {
            self.triggers = triggers;
            self.run.forget_triggers();
        }
    }

    /// Runs to the next position at which a trigger fires, and gives all that do there. None at the end of the
    /// recording.
    pub fn run(&mut self) -> Result<Vec<Hit>, Failure> {
        let mut hits = Vec::new();
        while hits.is_empty() && self.position() < self.end() {
            hits = self.advance(self.end())?;
            if self.run.is_over() && self.position() < self.end() {
                self.enter(self.position().interval)?;
                hits.extend(self.advance(self.position())?);
            }
        }
        Ok(hits)
    }

    /// Makes one step. False at the end of the recording.
    pub fn step(&mut self) -> Result<bool, Failure> {
        let here = self.position();
        self.seek(Position {
            step: here.step + 1,
            ..here
        })?;
        Ok(self.position() > here)
    }

    /// Takes one step back. False at the start of the recording.
    pub fn step_back(&mut self) -> Result<bool, Failure> {
        let mut place = self.position();
        while place.step == 0 {
            if place.interval.0 <= self.intervals.start {
                self.seek(place)?;
                return Ok(false);
            }
            place.interval.0 -= 1;
            if self.run.interval != place.interval {
                self.enter(place.interval)?;
            }
            self.run_quietly_to(u64::MAX)?;
            place.step = self.run.steps();
        }
        place.step -= 1;
        self.seek(place).map(|()| true)
    }

    /// Goes to `position`, past any trigger. One beyond the end of its interval stands for that end.
    pub fn seek(&mut self, position: Position) -> Result<(), Failure> {
        let mut target = position.max(self.start());
        if target >= self.end() {
            target = Position {
                interval: Interval(self.intervals.end - 1),
                step: u64::MAX,
            };
        }
        if target.interval != self.run.interval || self.run.has_failed {
            self.enter(target.interval)?;
        }
        self.run_quietly_to(target.step)?;
        if self.run.is_over() && self.position() < self.end() {
            return self.seek(self.position());
        }
        Ok(())
    }

    /// How many instructions have completed since the start of the recording, which is the number that an export
    /// gives to the next. Earlier intervals that have neither been passed nor left a receipt are replayed for it.
    pub fn instruction(&mut self) -> Result<u64, Failure> {
        let mut number = self.run.instructions();
        for interval in self.intervals.start..self.run.interval.0 {
            number += self.count(Interval(interval))?;
        }
        Ok(number)
    }

    /// Goes to where the instruction with this number is about to run. False, at the end of the recording, if
    /// there is none.
    pub fn seek_instruction(&mut self, number: u64) -> Result<bool, Failure> {
        let mut left = number;
        for interval in self.intervals.clone().map(Interval) {
            if self.known_count(interval).is_none_or(|count| left < count)
                && self.seek_within(interval, left)?
            {
                return Ok(true);
            }
            left -= self.count(interval)?;
        }
        self.seek(self.end()).map(|()| false)
    }

    /// False if `interval` has no more than `instructions`.
    fn seek_within(&mut self, interval: Interval, instructions: u64) -> Result<bool, Failure> {
        if interval != self.run.interval || self.run.has_failed {
            self.enter(interval)?;
        }
        // No step completes more than one instruction, so neither of these goes too far.
        let mut step = self.run.steps().min(instructions);
        loop {
            self.run_quietly_to(step)?;
            let missing = instructions - self.run.instructions();
            if missing == 0 || self.run.is_over() {
                break;
            }
            step += missing;
        }
        // An instruction that faults has no number. The first of the handler has it.
        while !self.run.is_over() {
            let rip = self.run.consumer.cpu.rip();
            self.run_quietly_to(step + 1)?;
            if self.run.instructions() > instructions || self.run.consumer.cpu.rip() == rip {
                return self.run_quietly_to(step).map(|()| true);
            }
            step += 1;
        }
        Ok(false)
    }

    fn count(&mut self, interval: Interval) -> Result<u64, Failure> {
        if let Some(count) = self.known_count(interval) {
            return Ok(count);
        }
        let mut other = Run::start(interval, Plan::read(&self.recording, interval)?)?;
        other.go_to(u64::MAX)?;
        self.set_count(interval, other.instructions());
        Ok(other.instructions())
    }

    fn run_quietly_to(&mut self, step: u64) -> Result<(), Failure> {
        self.run.go_to(step)?;
        self.note_count();
        Ok(())
    }

    fn note_count(&mut self) {
        if self.run.is_over() {
            self.set_count(self.run.interval, self.run.instructions());
        }
    }
}

/// For a debugger that searches each interval by itself.
impl Cursor {
    /// A cursor before even the events at step 0 of `interval`, so that [`Self::advance`] reports what they hit.
    pub fn before(recording: &Recording, interval: Interval) -> Result<Self, Failure> {
        let intervals = recording.range()?;
        if intervals.is_empty() {
            let reason = "it has no closed interval";
            return Err(Error::damaged(recording.directory(), reason).into());
        }
        let mut run = Run::start(interval, Plan::read(recording, interval)?)?;
        run.keep_history();
        Ok(Self {
            recording: recording.clone(),
            counts: vec![None; intervals.len()],
            intervals,
            run,
            triggers: Triggers::default(),
        })
    }

    /// Makes going forward cheaper, and going back as dear as starting the interval again.
    pub fn forgo_history(&mut self) {
        self.run.forgo_history();
    }

    /// Goes to before the events at step 0 of `interval`.
    pub fn enter(&mut self, interval: Interval) -> Result<(), Failure> {
        let plan = Plan::read(&self.recording, interval)?;
        let next = Run::start(interval, plan)?;
        let previous = std::mem::replace(&mut self.run, next);
        self.run.succeed(previous);
        Ok(())
    }

    /// The interval that is loaded. At its end, the position already names the next.
    pub fn interval(&self) -> Interval {
        self.run.interval
    }

    /// Whether [`Self::advance`] has nothing left to do before `until`.
    pub fn has_reached(&self, until: Position) -> bool {
        self.run.is_over() || self.run.has_begun() && self.position() >= until
    }

    /// Runs for some milliseconds at most, and no further than `until`, a trigger or the end of the interval.
    pub fn advance(&mut self, until: Position) -> Result<Vec<Hit>, Failure> {
        let last_step = if until.interval > self.run.interval {
            u64::MAX
        } else {
            until.step
        };
        let hits = self.run.advance(&self.triggers, last_step)?;
        self.note_count();
        Ok(hits)
    }

    /// Goes back to a place before `position`, in the loaded interval, that costs no replay. False if that is
    /// the very start.
    pub fn rewind_before(&mut self, position: Position) -> Result<bool, Failure> {
        let step = if position.interval > self.run.interval {
            self.run.steps()
        } else {
            position.step
        };
        self.run.rewind_before(step)?;
        Ok(self.run.has_begun())
    }

    /// How many instructions `interval` has, if that is known without a replay.
    pub fn known_count(&mut self, interval: Interval) -> Option<u64> {
        let index = interval.0.checked_sub(self.intervals.start)?;
        let count = self.counts.get_mut(index as usize)?;
        if count.is_none() {
            let receipt = self.recording.receipt(interval);
            let verified = receipt.filter(|receipt| receipt.failure.is_none());
            *count = verified.map(|receipt| receipt.instructions);
        }
        *count
    }

    /// Tells it how many instructions `interval` has, which spares it a replay.
    pub fn set_count(&mut self, interval: Interval, instructions: u64) {
        self.counts[(interval.0 - self.intervals.start) as usize] = Some(instructions);
    }

    /// The address of the next instruction.
    pub fn rip(&self) -> u64 {
        self.run.consumer.cpu.rip().0
    }

    /// Whether the next instruction has been tried before: it has faulted, or is a repeated one under way.
    pub fn is_retrying(&self) -> bool {
        self.run.consumer.cpu.is_retrying()
    }

    /// The number of the CPU that has made the last step.
    pub fn last_cpu(&self) -> u8 {
        self.run.last_cpu()
    }

    /// How many CPUs the guest has.
    pub fn cpu_count(&self) -> u8 {
        self.run.consumer.cpu.cpus().count()
    }

    /// The registers of any CPU.
    pub fn registers_of(&self, cpu: u8) -> Option<Waiting> {
        self.run.consumer.cpu.registers_of(cpu)
    }

    /// The registers with which user mode last entered the kernel on `cpu` in this interval, and how many of its
    /// steps ago.
    pub fn last_kernel_entry(&self, cpu: u8) -> Option<(&UserState, u64)> {
        self.run.last_kernel_entry(cpu)
    }

    /// The guest's physical memory.
    pub fn memory(&self) -> &dyn Memory {
        &self.run.consumer
    }
}
