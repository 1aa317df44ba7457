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
mod running;
mod switches;

use crate::{
    Activity, Error, Notice, Options, Spending,
    checkpointer::Checkpointer,
    copy_on_write::CopyOnWrite,
    cover::{HashingBudget, Undecided},
    log::Log,
    native::Native,
    originals::Originals,
    reserve::Reserve,
    schedule::Schedule,
    turn::Turn,
};
use checkpoints::Open;
use clock::Clock;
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
use tracefan_store::EventKind;

/// An interrupt waits this long for user mode to enter the kernel by itself, which needs no landmark.
const MAX_INTERRUPT_DELAY: Duration = Duration::from_millis(10);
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
    hashing: HashingBudget,
    clock: Clock,
    /// When this pass started.
    now: Instant,
    booting: bool,
    /// The instruction at RIP has faulted natively, and nothing may happen before the interpreter runs it.
    taking_over: bool,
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
        notify: &'a mut dyn FnMut(Notice),
    ) -> Self {
        let now = Instant::now();
        Self {
            log: Log::new(&guest.cpu),
            open: Open::new(&guest.cpu, now),
            schedule: Schedule::new(options.interval, now),
            turn: Turn::first(options.quantum, &guest.cpu, now),
            clock: Clock {
                host_start: now,
                guest_start: guest.machine.time(),
            },
            now,
            guest,
            checkpointer,
            options,
            notify,
            spending: Spending::default(),
            undecided: None,
            hashing: HashingBudget::new(now),
            booting: options.from_boot,
            taking_over: false,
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
        if self.exit_code.is_some()
            || stop.load(Ordering::Relaxed)
            || self.checkpointer.has_failed()
        {
            Demand::Stop
        } else if self.log.is_full() || self.schedule.is_due() && self.checkpointer.has_room() {
            Demand::Cut
        } else if self.next_switch().is_some_and(|time| time <= self.now) {
            Demand::Switch
        } else if self.guest.machine.processors.has_interrupt() && self.may_interrupt() {
            Demand::Interrupt
        } else {
            Demand::Nothing
        }
    }

    /// When an interrupt stops waiting for an uncounted place to become counted by itself.
    fn patience_ends(&self, uncounted_since: Instant) -> Instant {
        (uncounted_since + MAX_INTERRUPT_DELAY).max(self.hashing.next_stop())
    }

    fn may_interrupt(&self) -> bool {
        self.log.uncounted_since().is_none_or(|since| {
            self.now >= self.patience_ends(since) && self.guest.cpu.interrupts_enabled()
        })
    }

    /// Books the time since the last call, and moves the guest's clock on.
    fn spend(&mut self, activity: Activity) -> Duration {
        let now = Instant::now();
        let time = now - std::mem::replace(&mut self.now, now);
        self.spending.add(activity, time);
        self.guest.machine.advance(self.clock.guest_time(now));
        time
    }

    /// When the guest's timer fires, but no later than `limit` from now.
    fn next_timer(&self, limit: Duration) -> Instant {
        let machine = &self.guest.machine;
        let wait = machine.processors.deadline().map_or(limit, |deadline| {
            Duration::from_nanos(deadline.saturating_sub(machine.time()))
        });
        self.now + wait.min(limit)
    }

    /// When the interval may next have to end.
    fn next_cut(&self) -> Instant {
        self.schedule.next_review().unwrap_or(self.now + STORE_POLL)
    }

    fn interrupt(&mut self) {
        let Guest { cpu, machine, .. } = &mut *self.guest;
        if let Some(vector) = machine.processors.take_interrupt() {
            self.log.push(cpu, EventKind::Interrupt { vector });
            cpu.interrupt(vector);
        }
    }

    fn sleep(&mut self) {
        let wake = self.next_timer(MAX_SLEEP).min(self.next_cut());
        thread::park_timeout(wake.saturating_duration_since(self.now));
        self.open.stats.idle += nanoseconds(self.spend(Activity::Idle));
    }
}
