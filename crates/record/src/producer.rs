//! The loop that runs the guest while it is recorded.

use crate::{
    CheckpointMode, Error, Options,
    checkpointer::{Checkpointer, Closed},
    copy_on_write::CopyOnWrite,
    landmark::{self, MAX_WITNESS_FRAMES, Originals},
    log::Log,
    native::Native,
};
use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::{Duration, Instant},
};
use tracefan_cpu::{Cpu, Exit, Frame, Pager, Usage};
use tracefan_machine::{Dma, Machine, Milestone};
use tracefan_store::{EventKind, IntervalStats};

/// An interrupt waits this long for user mode to enter the kernel by itself, which needs no landmark.
const MAX_INTERRUPT_DELAY: Duration = Duration::from_millis(10);
/// The interpreter looks at the clock and the devices this often; more often while KVM could take over, and
/// while an interrupt waits.
const SLICE: u64 = 8192;
const CROSSING_SLICE: u64 = 512;
const INTERRUPT_SLICE: u64 = 128;
/// An idle guest looks this often whether it is to stop.
const MAX_SLEEP: Duration = Duration::from_millis(100);

const STORE_POLL: Duration = Duration::from_millis(1);

pub(crate) struct ProducerPager {
    pub copy_on_write: Arc<CopyOnWrite>,
    pub originals: Originals,
}

impl Pager for ProducerPager {
    fn first_write(&mut self, frame: Frame) {
        self.copy_on_write.before_write(frame);
        if let Some(originals) = self
            .originals
            .borrow_mut()
            .as_mut()
            .filter(|originals| originals.len() < MAX_WITNESS_FRAMES)
        {
            originals.push((frame, Box::new(self.copy_on_write.ram.page(frame))));
        }
    }
}

/// The interval that is being recorded.
struct Open {
    start: Instant,
    due: Instant,
    first_step: u64,
    stats: IntervalStats,
    /// What was used before the CPU's own tracking last started afresh.
    usage: Usage,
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
    log: Log,
    open: Open,
    /// When the command started, on the host and in the guest.
    start: (Instant, u64),
    booting: bool,
    halted: bool,
    /// The instruction at RIP has faulted natively, and nothing may happen before the interpreter runs it.
    taking_over: bool,
    exit_code: Option<u8>,
}

fn nanoseconds(time: Duration) -> u64 {
    time.as_nanos() as u64
}

fn merge(into: &mut Usage, from: &Usage) {
    into.touched.union_with(&from.touched);
    into.written.union_with(&from.written);
}

impl<'a> Producer<'a> {
    /// The guest must be in the state of the first checkpoint.
    pub fn new(
        guest: &'a mut Guest,
        checkpointer: &'a mut Checkpointer,
        options: &'a Options,
    ) -> Self {
        let now = Instant::now();
        Self {
            log: Log::new(&guest.cpu),
            open: Self::open(&guest.cpu, now, now + options.interval),
            start: (now, guest.machine.time()),
            guest,
            checkpointer,
            options,
            booting: options.from_boot,
            halted: false,
            taking_over: false,
            exit_code: None,
        }
    }

    fn open(cpu: &Cpu, start: Instant, due: Instant) -> Open {
        let usage = Usage::new(cpu.ram().layout().frame_limit());
        Open {
            start,
            due,
            first_step: cpu.steps(),
            stats: IntervalStats::default(),
            usage,
        }
    }

    /// Records until the command ends, which gives its exit code, or until `stop` is set or the store fails.
    pub fn run(mut self, stop: &AtomicBool) -> Result<Option<u8>, Error> {
        loop {
            let now = self.advance_clock();
            let stopping = self.exit_code.is_some()
                || stop.load(Ordering::Relaxed)
                || self.checkpointer.has_failed();
            let due = now >= self.open.due && self.checkpointer.has_room();
            let cut = stopping || due || self.log.writer.is_full();
            let Guest { cpu, machine, .. } = &mut *self.guest;
            let interrupt = machine.has_interrupt() && cpu.is_interruptible();
            match self.log.uncounted_since() {
                _ if self.taking_over || !cpu.is_settled() => self.interpret()?,
                None if cut && (!cpu.interrupts_enabled() || cpu.is_interruptible()) => {
                    self.close_interval(stopping);
                    if stopping {
                        return Ok(self.exit_code);
                    }
                }
                None if interrupt => self.interrupt(),
                Some(since) if cut || interrupt && now >= since + MAX_INTERRUPT_DELAY => {
                    self.place_landmark()?
                }
                _ if self.halted => self.sleep(now),
                _ => self.execute(now)?,
            }
        }
    }

    /// The guest's clock follows the host's.
    fn advance_clock(&mut self) -> Instant {
        let now = Instant::now();
        self.guest
            .machine
            .advance(self.start.1 + nanoseconds(now - self.start.0));
        now
    }

    /// When the guest's timer fires, but no later than `limit` from `now` and the end of the interval.
    fn next_timer(&self, now: Instant, limit: Duration) -> Instant {
        let machine = &self.guest.machine;
        let wait = machine.deadline().map_or(limit, |deadline| {
            Duration::from_nanos(deadline.saturating_sub(machine.time()))
        });
        (now + wait.min(limit)).min(self.next_cut(now))
    }

    /// An interval that is overdue waits for the store.
    fn next_cut(&self, now: Instant) -> Instant {
        if now < self.open.due {
            self.open.due
        } else {
            now + STORE_POLL
        }
    }

    fn interrupt(&mut self) {
        let Guest { cpu, machine, .. } = &mut *self.guest;
        if let Some(vector) = machine.take_interrupt() {
            self.log.push(cpu, EventKind::Interrupt { vector });
            cpu.interrupt(vector);
            self.halted = false;
        }
    }

    fn sleep(&mut self, now: Instant) {
        thread::park_timeout(
            self.next_timer(now, MAX_SLEEP)
                .saturating_duration_since(now),
        );
        self.open.stats.idle += nanoseconds(now.elapsed());
    }

    fn execute(&mut self, now: Instant) -> Result<(), Error> {
        let since = self.log.uncounted_since().unwrap_or(now);
        let deadline = self
            .next_timer(now, MAX_INTERRUPT_DELAY)
            .max(since + MAX_INTERRUPT_DELAY)
            .min(self.next_cut(now));
        let Guest { cpu, native, .. } = &mut *self.guest;
        let ready = native
            .as_mut()
            .filter(|native| native.is_due(now) && cpu.in_plain_user_mode());
        let Some(native) = ready.filter(|_| !self.checkpointer.is_copying()) else {
            return self.interpret();
        };
        let Some(burst) = native.engine.run(cpu, deadline)? else {
            native.wait();
            return self.interpret();
        };
        native.learn(burst, cpu.rip());
        self.log.ran_natively(now, burst.time);
        self.open.stats.native += nanoseconds(burst.time);
        self.open.stats.crossings += 1;
        self.taking_over = burst.stop != tracefan_kvm::Stop::Timeout;
        Ok(())
    }

    fn interpret(&mut self) -> Result<(), Error> {
        let Guest {
            cpu,
            machine,
            native,
            ..
        } = &mut *self.guest;
        let user = cpu.in_user_mode();
        let exit = cpu.run(match native {
            _ if machine.has_interrupt() && !user => INTERRUPT_SLICE,
            Some(_) if !self.checkpointer.is_copying() => CROSSING_SLICE,
            _ => SLICE,
        });
        if let Some(native) = native {
            native.engine.follow(cpu);
            if !user || exit != Exit::Limit {
                native.wait();
            }
        }
        self.taking_over = false;
        self.handle(exit)
    }

    fn handle(&mut self, exit: Exit) -> Result<(), Error> {
        self.guest.machine.check_alive(&self.guest.cpu, &exit)?;
        if exit == Exit::Input(tracefan_cpu::Input::Time) {
            self.advance_clock();
        }
        let Guest { cpu, machine, .. } = &mut *self.guest;
        match exit {
            Exit::Input(input) => {
                let value = machine.input(input);
                self.log.push(cpu, EventKind::Input { input, value });
                cpu.answer(value);
            }
            Exit::Output(output) => {
                self.log.push(cpu, EventKind::Output(output));
                let mut journal = Vec::new();
                match machine.output(output, &mut Dma::new(cpu, &mut journal))? {
                    Some(Milestone::Exited(code)) => self.exit_code = Some(code),
                    // Analyses learn the kernel from an interval's checkpoint, so the command gets one.
                    Some(Milestone::Started) if std::mem::take(&mut self.booting) => {
                        self.open.due = Instant::now();
                    }
                    _ => {}
                }
                self.log.push_transfers(cpu, journal.into_iter());
            }
            Exit::Halt => self.halted = true,
            _ => {}
        }
        Ok(())
    }

    /// Makes the place countable again, by a landmark or by whatever event comes first.
    fn place_landmark(&mut self) -> Result<(), Error> {
        let Guest { cpu, originals, .. } = &mut *self.guest;
        merge(&mut self.open.usage, &cpu.take_usage());
        match landmark::place(cpu, originals) {
            Ok(landmark) => self.log.push(cpu, EventKind::Landmark(Box::new(landmark))),
            Err(exit) => self.handle(exit)?,
        }
        Ok(())
    }

    /// The pause: all that the guest waits for at a checkpoint.
    fn close_interval(&mut self, is_last: bool) {
        let ended = Instant::now();
        self.checkpointer.wait_for_room();
        // After the last interval there is no guest for the store to hold up.
        let paused = if is_last { Instant::now() } else { ended };
        let Guest { cpu, native, .. } = &mut *self.guest;
        self.log.push(cpu, EventKind::End);
        let Open {
            start,
            first_step,
            stats,
            mut usage,
            ..
        } = std::mem::replace(&mut self.open, Self::open(cpu, paused, paused));
        merge(&mut usage, &cpu.take_usage());
        if let Some(native) = native {
            merge(&mut usage, &native.engine.take_usage(cpu));
        }
        self.checkpointer.start_copy(usage.written);
        if self.options.checkpoint_mode == CheckpointMode::StopAndCopy {
            self.checkpointer.wait_for_copy();
        }
        let (end, log, resumed) = (
            cpu.state(),
            std::mem::take(&mut self.log.writer),
            Instant::now(),
        );
        let stats = IntervalStats {
            start: nanoseconds(start - self.start.0),
            duration: nanoseconds(ended - start + (resumed - paused)),
            pause: nanoseconds(resumed - paused),
            interpreted_steps: cpu.steps() - first_step,
            ..stats
        };
        self.checkpointer.close(Closed {
            end,
            working_set: usage.touched,
            log,
            stats,
        });
        (self.open.start, self.open.due) = (resumed, resumed + self.options.interval);
    }
}
