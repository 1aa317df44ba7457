//! The loop that runs the guest while it is recorded.
//!
//! Each pass asks two questions: what does the outside demand, and in what situation is the guest? Without a
//! demand the guest runs for a bounded time. With one, the pass either serves it or moves the guest one
//! situation closer to where it can be served:
//!
//! ```text
//! MidInstruction --one step--> Uncounted --a landmark or an event--> Counted --> served
//! ```
//!
//! Each of these moves is bounded, and none starts new work that could lead back. So whatever the guest does,
//! the producer gets to act. Only an interrupt waits for the guest, until the first step that allows it.

mod checkpoints;
mod clock;
mod inputs;
mod landmarks;
mod rounding;
mod running;
mod switches;

use crate::{
    Activity, Error, Length, Notice, Options, Spending, checkpointer::Checkpointer,
    copy_on_write::CopyOnWrite, cover::Undecided, engines::Engines, log::Log, namer::Namer,
    native::Native, originals::Originals, pace::Pace, reserve::Reserve, schedule::Schedule,
    turn::Turn,
};
use checkpoints::Open;
use clock::Clock;
use rounding::Rounding;
use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::{Duration, Instant},
};
use tracefan_cpu::{Cpu, Frame, Pager};
use tracefan_machine::Machine;
use tracefan_store::{EventKind, Header};

/// An interrupt waits up to so many nanoseconds for user mode to enter the kernel by itself, which needs no landmark.
const GRACE: u64 = 300_000;
/// It waits no longer than one part in this many of the time since the last.
const GRACE_SHARE: u64 = 8;
/// It does not wait for user mode that has run for so many nanoseconds without entering the kernel.
const LONG_STRETCH: u64 = 2_000_000;
/// An idle guest looks this often whether it is to stop.
const MAX_SLEEP: Duration = Duration::from_millis(100);
/// An interval that is overdue looks this often whether the store can take it.
const STORE_POLL: Duration = Duration::from_millis(1);

pub(crate) struct ProducerPager {
    pub copy_on_write: Arc<CopyOnWrite>,
    pub originals: Originals,
    pub reserve: Reserve,
}

impl Pager for ProducerPager {
    fn first_write(&mut self, frame: Frame) {
        self.reserve.note(frame);
        self.copy_on_write.before_write(frame);
        self.originals.before_write(&self.copy_on_write.ram, frame);
    }
}

/// What the outside wants of the guest, the most urgent first.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Demand {
    /// The command has ended, a signal has come, or the store has failed.
    Stop,
    /// The interval is due, or its log is full.
    Cut,
    /// Another CPU is to run.
    Switch,
    Interrupt,
    Nothing,
}

#[derive(Clone, Copy)]
enum Situation {
    /// An instruction has its answer or has faulted natively, or `sti` has just run. Nothing may come before
    /// the next step.
    MidInstruction,
    /// Between two instructions of user mode, where only a landmark can tell a consumer the place.
    Uncounted,
    /// Between two instructions, a known number of steps after the last event.
    Counted,
    /// The same, but waiting for an interrupt.
    Halted,
}

pub(crate) struct Guest {
    pub cpu: Box<Cpu>,
    pub machine: Machine,
    pub native: Option<Native>,
    pub engines: Option<Engines>,
    pub originals: Originals,
}

pub(crate) struct Producer<'a> {
    guest: &'a mut Guest,
    checkpointer: &'a mut Checkpointer,
    options: &'a Options,
    notify: &'a mut dyn FnMut(Notice),
    pub spending: Spending,
    log: Log,
    open: Open,
    schedule: Schedule,
    turn: Turn,
    /// The last landmark, while the kernel's answer to its interrupt is being watched.
    undecided: Option<Undecided>,
    namer: Namer,
    clock: Clock,
    rounding: Rounding,
    /// The last time that the guest has read within a pass.
    seen_time: u64,
    /// The step count at which user mode last read the clock.
    clock_read_at: u64,
    /// The clock's work when the place was last counted.
    counted_work: u64,
    /// The clock's running time at the last interrupt, and when the one that waits now became due.
    last_interrupt: u64,
    interrupt_due: Option<u64>,
    /// When the timer was to fire, if the last pass was a burst.
    timer_due: Option<u64>,
    /// When this pass started.
    now: Instant,
    booting: bool,
    /// The instruction at RIP has faulted natively, and nothing may happen before the interpreter runs it.
    taking_over: bool,
    /// The instruction at RIP makes a landmark cheap: see [`crate::landmark`].
    is_at_first_write: bool,
    /// What the user has been told that the CPU refused.
    refused: Vec<&'static str>,
    exit_code: Option<u8>,
}

fn nanoseconds(time: Duration) -> u64 {
    time.as_nanos() as u64
}

impl<'a> Producer<'a> {
    /// The guest must be in the state of the first checkpoint.
    pub fn new(
        guest: &'a mut Guest,
        checkpointer: &'a mut Checkpointer,
        options: &'a Options,
        header: &Header,
        notify: &'a mut dyn FnMut(Notice),
    ) -> Self {
        let now = Instant::now();
        let pace = Pace {
            cycle_picoseconds: header.cycle_picoseconds,
        };
        let clock = Clock::new(header.clock, pace, now, guest.machine.time());
        Self {
            log: Log::new(&guest.cpu),
            open: Open::new(&guest.cpu, clock, now),
            schedule: Schedule::new(options.interval, now),
            turn: Turn::first(options.quantum, &guest.cpu, clock.running_time()),
            spending: Spending::new(guest.native.is_some()),
            namer: Namer::new(&options.out),
            clock,
            rounding: Rounding::default(),
            seen_time: 0,
            clock_read_at: 0,
            counted_work: 0,
            last_interrupt: 0,
            interrupt_due: None,
            timer_due: None,
            now,
            guest,
            checkpointer,
            options,
            notify,
            undecided: None,
            booting: options.from_boot,
            taking_over: false,
            is_at_first_write: false,
            refused: Vec::new(),
            exit_code: None,
        }
    }

    /// Records until the command ends, which gives its exit code, or until `stop` is set or the store fails.
    pub fn run(&mut self, stop: &AtomicBool) -> Result<Option<u8>, Error> {
        use {Demand::*, Situation::*};
        loop {
            let demand = self.demand(stop);
            match (demand, self.situation()) {
                (Nothing, Halted) => self.sleep(),
                (Nothing, _) => self.execute()?,
                (Interrupt, MidInstruction) if !self.taking_over => {
                    self.run_to_interrupt_window()?
                }
                (_, MidInstruction) => self.finish_instruction()?,
                (Stop | Cut, Uncounted) => {
                    if self.end_at_landmark(demand == Stop)? && demand == Stop {
                        return Ok(self.exit_code);
                    }
                }
                (Switch, Uncounted) => self.switch_at_landmark()?,
                (Switch, _) => self.switch()?,
                (Interrupt, Uncounted) => self.interrupt_at_landmark()?,
                (Interrupt, _) if self.guest.cpu.interrupts_enabled() => self.interrupt(),
                (Interrupt, _) => self.run_to_interrupt_window()?,
                (Cut, _) => self.close_interval(false),
                (Stop, _) => {
                    self.close_interval(true);
                    return Ok(self.exit_code);
                }
            }
        }
    }

    fn situation(&self) -> Situation {
        let cpu = &self.guest.cpu;
        let follows_sti = cpu.interrupts_enabled() && !cpu.is_interruptible();
        if self.taking_over || !cpu.is_settled() || follows_sti {
            Situation::MidInstruction
        } else if self.log.uncounted_since().is_some() {
            Situation::Uncounted
        } else if self.guest.machine.processors.is_halted() {
            Situation::Halted
        } else {
            Situation::Counted
        }
    }

    fn demand(&mut self, stop: &AtomicBool) -> Demand {
        if self.schedule.needs_review(self.now) {
            self.review_schedule();
        }
        if self.log.uncounted_since().is_none() {
            self.counted_work = self.clock.work;
        }
        let processors = &self.guest.machine.processors;
        let now = self.clock.running_time();
        let due = (self.timer_due.take()).map_or(now, |due| due.min(now));
        self.interrupt_due =
            (processors.has_interrupt()).then(|| self.interrupt_due.unwrap_or(due));
        if self.guest.cpu.cpus().are_several() {
            self.clock.share_among(processors.busy(self.turn.spinners));
        }
        if self.exit_code.is_some()
            || stop.load(Ordering::Relaxed)
            || self.checkpointer.has_failed()
        {
            Demand::Stop
        } else if self.log.is_full() || self.schedule.is_due() && self.checkpointer.has_room() {
            Demand::Cut
        } else if self.time_to_switch() == Some(0) {
            Demand::Switch
        } else if self.interrupt_due.is_some() && self.may_interrupt() {
            Demand::Interrupt
        } else {
            Demand::Nothing
        }
    }

    /// Until when an interrupt that is `due` waits for a place that is uncounted `since` then to become counted by itself.
    fn end_of_grace(&self, due: u64, since: u64) -> u64 {
        let grace = GRACE.min(due.saturating_sub(self.last_interrupt) / GRACE_SHARE);
        match self.awaits_first_write() {
            true => due + grace,
            false => (due + grace).min(since + LONG_STRETCH),
        }
    }

    fn awaits_first_write(&self) -> bool {
        let Guest { cpu, native, .. } = &*self.guest;
        (native.as_ref()).is_some_and(|native| native.engine.awaits_first_write(cpu.root()))
    }

    /// How long the interrupt that is due still waits.
    fn time_to_interrupt(&self) -> u64 {
        match (self.interrupt_due, self.log.uncounted_since()) {
            (Some(due), Some(since)) if !self.is_at_first_write => {
                (self.end_of_grace(due, since)).saturating_sub(self.clock.running_time())
            }
            _ => 0,
        }
    }

    fn may_interrupt(&self) -> bool {
        self.log.uncounted_since().is_none()
            || self.time_to_interrupt() == 0 && self.guest.cpu.interrupts_enabled()
    }

    /// Books the time since the last call, and lets the devices see the guest's clock.
    fn spend(&mut self, activity: Activity) -> Duration {
        self.spend_until(Instant::now(), activity)
    }

    fn spend_until(&mut self, now: Instant, activity: Activity) -> Duration {
        let time = now - std::mem::replace(&mut self.now, now);
        self.spending.add(activity, time);
        (self.guest.machine).advance(self.clock.settle(now, self.seen_time));
        time
    }

    /// When the interval may next have to end.
    fn next_cut(&self) -> Instant {
        self.schedule.next_review().unwrap_or(self.now + STORE_POLL)
    }

    /// When a burst has to end for the interval's sake. A length that adapts can wait for the burst's own end.
    fn latest_cut(&self) -> Instant {
        match self.options.interval {
            Length::Adaptive => self.next_cut() + Duration::from_nanos(running::LONGEST_BURST),
            Length::Fixed(_) => self.next_cut(),
        }
    }

    fn interrupt(&mut self) {
        let Guest { cpu, machine, .. } = &mut *self.guest;
        if let Some(vector) = machine.processors.take_interrupt() {
            self.log.push(cpu, EventKind::Interrupt { vector });
            cpu.interrupt(vector);
            self.last_interrupt = self.clock.running_time();
            self.interrupt_due = None;
        }
    }

    fn sleep(&mut self) {
        let timer = self.guest.machine.processors.deadline();
        let timer = timer.map(|time| Duration::from_nanos(time.saturating_sub(self.clock.time)));
        let wanted = timer.unwrap_or(Duration::MAX);
        let to_cut = self.next_cut().saturating_duration_since(self.now);
        thread::park_timeout(wanted.min(MAX_SLEEP).min(to_cut));
        let now = Instant::now();
        self.clock.add_wait(now - self.now, wanted);
        self.open.stats.idle += nanoseconds(self.spend_until(now, Activity::Idle));
    }
}
