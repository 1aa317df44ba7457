//! The passes in which the guest runs, and the answers to its exits.

use super::{Guest, Producer, inputs::Inputs, nanoseconds};
use crate::{Activity, Error, Notice, native::Native};
use std::time::{Duration, Instant};
use tracefan_cpu::{Exit, Input, Stops, Tally};
use tracefan_machine::{Dma, Milestone, VirtualTime};
use tracefan_native::{Hazard, Stop};
use tracefan_store::EventKind;

/// The interpreter looks at the clock and the devices this often.
const SLICE: u64 = 32_768;
/// Where a burst is soon to follow, it does so more often, but makes at least this many steps.
const LEAST_SLICE: u64 = 2048;
/// Before a timer fires, it makes at least this many.
const LAST_SLICE: u64 = 256;
/// What a step takes in code that has not run lately.
const COLD_STEP_NANOSECONDS: u64 = 6;
/// For so many steps after the kernel, user mode finds the interpreter's caches cold.
const WARM_STEPS: u64 = 100_000;
/// A burst looks this often whether the host has something for the guest.
pub(super) const LONGEST_BURST: u64 = 10_000_000;

/// After a read of the clock, the vDSO reads the page with the time within so many steps. They are interpreted: after
/// native code, that read would make the next tick's landmark hash all that the task may have written.
const CLOCK_STEPS: u64 = 100;

/// How far the interpreter runs.
enum Pass {
    /// At least so many, unless an exit or a timer comes first.
    Steps(u64),
    OneStep,
}

/// Where the CPU and the time stood at the start of a pass of the interpreter.
pub(super) struct Start {
    tally: Tally,
    warm_up: Duration,
}

impl Producer<'_> {
    /// Runs the guest for a while, in whichever way is fastest.
    pub(super) fn execute(&mut self) -> Result<(), Error> {
        let is_copying = self.checkpointer.is_copying();
        let Guest { cpu, native, .. } = &mut *self.guest;
        let may_run = |native: &&mut Native| !is_copying || native.engine.reports_writes();
        let Some(native) = native.as_mut().filter(may_run) else {
            let user = if is_copying && native.is_some() {
                Activity::Copying
            } else {
                Activity::User
            };
            let steps = SLICE.min(self.turn.steps_left(cpu));
            return self.interpret(Stops::default(), user, Pass::Steps(steps));
        };
        // The kernel is entered first, so that the steps of user mode count from its return.
        if cpu.in_user_mode() && !cpu.is_settled() {
            return self.interpret(Stops::default(), Activity::User, Pass::Steps(1));
        }
        if cpu.in_user_mode()
            && cpu.steps() < self.clock_read_at + CLOCK_STEPS
            && self.log.uncounted_since().is_none()
        {
            return self.interpret(Stops::default(), Activity::User, Pass::Steps(CLOCK_STEPS));
        }
        let is_ready = !self.taking_over && cpu.in_plain_user_mode();
        if is_ready && let Some(hazard) = native.engine.hazard_at_rip(cpu) {
            return self.interpret_for(hazard, Stops::default(), SLICE);
        }
        let nearby_hazard = cpu
            .in_user_mode()
            .then(|| native.nearby_hazard(cpu, self.now))
            .flatten();
        let first_steps = native.first_steps();
        let has_waited = cpu.user_steps() >= first_steps;
        let mut steps = if self.taking_over { first_steps } else { SLICE };
        if is_ready && has_waited && native.budget.allows(cpu.root()) {
            let wait = native.time_to_wait(cpu.root(), self.now);
            if wait.is_zero() && self.run_natively()? {
                return Ok(());
            }
            steps = (nanoseconds(wait) / COLD_STEP_NANOSECONDS).clamp(LEAST_SLICE, SLICE);
        }
        let stops = Stops {
            after_user_steps: (!has_waited).then_some(first_steps),
            ..Stops::default()
        };
        match nearby_hazard {
            Some(hazard) => self.interpret_for(hazard, stops, steps),
            None => self.interpret(stops, Activity::User, Pass::Steps(steps)),
        }
    }

    /// Interprets, and blames `hazard` for the time that user mode takes.
    fn interpret_for(&mut self, hazard: Hazard, stops: Stops, steps: u64) -> Result<(), Error> {
        let cpu = &self.guest.cpu;
        if self.spending.wants_name_of(hazard) {
            let name = self.namer.name(cpu, hazard.address);
            self.spending.name(hazard, name);
            self.spend(Activity::Hazard);
        }
        let before = self.spending.time(Activity::Hazard);
        self.interpret(stops, Activity::Hazard, Pass::Steps(steps))?;
        let time = self.spending.time(Activity::Hazard) - before;
        self.spending.blame(hazard, time);
        Ok(())
    }

    pub(super) fn finish_instruction(&mut self) -> Result<(), Error> {
        self.interpret(Stops::default(), Activity::User, Pass::OneStep)
    }

    pub(super) fn run_to_interrupt_window(&mut self) -> Result<(), Error> {
        let stops = Stops {
            when_interruptible: true,
            ..Stops::default()
        };
        let steps = SLICE.min(self.turn.steps_left(&self.guest.cpu));
        self.interpret(stops, Activity::User, Pass::Steps(steps))
    }

    fn time_to_timer(&self) -> Option<u64> {
        let timer = self.guest.machine.processors.deadline();
        timer.map(|time| self.clock.running_time_until(time))
    }

    /// How long the CPU can run before a switch is due, or the interrupt that comes after `to_interrupt`.
    fn time_to_next_demand(&self, to_interrupt: Option<u64>) -> u64 {
        let demands = [to_interrupt, self.time_to_switch()].into_iter().flatten();
        demands.fold(LONGEST_BURST, u64::min)
    }

    /// A burst runs on while the timer's interrupt would wait anyway, unless it must be told to stop at a first write.
    fn burst_length(&mut self) -> u64 {
        let now = self.clock.running_time();
        let mut to_interrupt = self.time_to_timer();
        self.timer_due = to_interrupt.map(|time| now.saturating_add(time));
        if self.guest.machine.processors.has_interrupt() {
            to_interrupt = to_interrupt
                .into_iter()
                .chain([self.time_to_interrupt()])
                .min();
        } else if let Some(time) = to_interrupt.filter(|&time| time < LONGEST_BURST)
            && !self.awaits_first_write()
        {
            let since = self.log.uncounted_since().unwrap_or(now);
            to_interrupt = Some(time.max(self.end_of_grace(now + time, since).saturating_sub(now)));
        }
        self.time_to_next_demand(to_interrupt)
    }

    /// Says whether anything ran.
    fn run_natively(&mut self) -> Result<bool, Error> {
        let length = self.burst_length();
        let deadline = self.now + Duration::from_nanos(self.rounding.time_for(length));
        let deadline = deadline.min(self.latest_cut());
        let is_copying = self.checkpointer.is_copying();
        let Guest {
            cpu,
            native: Some(native),
            ..
        } = &mut *self.guest
        else {
            return Ok(false);
        };
        if length < nanoseconds(native.shortest_burst()) {
            return Ok(false);
        }
        let space = cpu.root();
        let burst = native
            .engine
            .run(cpu, deadline, self.interrupt_due.is_some())?;
        let now = Instant::now();
        let cold_work = burst.map_or(Duration::ZERO, |burst| burst.cold_work);
        // The interpreter too would have had to copy each page before its first write.
        let time = if is_copying {
            cold_work
        } else {
            now - self.now
        };
        native.account_for(space, time, cold_work);
        let Some(burst) = burst else {
            native.wait(now);
            self.spend(Activity::Crossing);
            return Ok(false);
        };
        native.learn(burst, cpu, now);
        let work = burst.work;
        self.log
            .lose_count(cpu, self.clock.running_time(), burst.time);
        let is_whole = nanoseconds(burst.time) >= length;
        let most = nanoseconds(native.shortest_burst()) * u64::from(is_whole);
        let counted = self.rounding.count(nanoseconds(work), length, most);
        self.clock.add_work(counted);
        self.open.stats.native += nanoseconds(burst.time);
        self.open.stats.native_work += nanoseconds(work);
        self.open.stats.crossings += 1;
        self.is_at_first_write = burst.stop == Stop::FirstWrite;
        self.taking_over = burst.stop != Stop::Timeout && !self.is_at_first_write;
        self.spend_until(now, Activity::Crossing);
        (self.spending).rebook(work, Activity::Crossing, Activity::Native);
        Ok(true)
    }

    pub(super) fn start_pass(&self) -> Start {
        Start {
            tally: self.guest.cpu.tally(),
            warm_up: self.guest.cpu.warm_up_time(),
        }
    }

    /// Moves the clock by what the interpreter has done since `start`, and books its time: the kernel's share of the
    /// steps as the kernel's, and the rest as `user`. Gives the steps, and user mode's time.
    pub(super) fn end_pass(&mut self, start: Start, user: Activity) -> (Tally, Duration) {
        let cpu = &self.guest.cpu;
        let tally = cpu.tally() - start.tally;
        self.is_at_first_write = false;
        let now = Instant::now();
        let warm_up = cpu.warm_up_time() - start.warm_up;
        // The time of a landmark says nothing about the guest's code, nor does that of a pass on cold caches.
        let unrelated = if user == Activity::Landmarks || cpu.user_steps() < WARM_STEPS {
            now - self.now
        } else {
            warm_up
        };
        (self.clock).add_work(self.clock.pace.work(tally, now - self.now, unrelated));
        let time = nanoseconds(self.spend_until(now, Activity::Kernel));
        let steps = tally.user_steps + tally.kernel_steps;
        let user_time = Duration::from_nanos(time.saturating_mul(tally.user_steps) / steps.max(1));
        self.spending.rebook(user_time, Activity::Kernel, user);
        (tally, user_time)
    }

    /// Runs the CPU, and answers its exit.
    fn interpret(&mut self, mut stops: Stops, user: Activity, pass: Pass) -> Result<(), Error> {
        if self.undecided.is_some() {
            stops.after_user_steps = Some(0);
        }
        let start = self.start_pass();
        let to_demand = self
            .clock
            .pace
            .steps_in(self.time_to_next_demand(self.time_to_timer()));
        let cpu = &mut self.guest.cpu;
        cpu.set_stops(stops);

        let mut inputs = Inputs {
            log: &mut self.log,
            clock: &self.clock,
            first_step: cpu.steps(),
            read_time: match self.booting {
                true => VirtualTime::CLOCK_READ,
                false => self.clock.pace.time_of_clock_read(),
            },
            reading: 0,
            last_time: 0,
            clock_read_at: &mut self.clock_read_at,
            has_answered: false,
            crossings: 0,
        };
        let exit = match pass {
            Pass::Steps(steps) => cpu.run_with(steps.min(to_demand.max(LAST_SLICE)), &mut inputs),
            Pass::OneStep => cpu.run_exactly(1),
        };
        let had_event = inputs.has_answered || exit != Exit::Limit;
        let crossings = inputs.crossings;
        self.seen_time = inputs.last_time;
        self.clock.add_work(inputs.reading);
        let (tally, user_time) = self.end_pass(start, user);
        self.taking_over = false;
        if let Guest {
            cpu,
            native: Some(native),
            ..
        } = &mut *self.guest
        {
            native.follow(cpu);
            native.note_interpreted(cpu.root(), user_time, tally.user_steps, crossings);
            if tally.kernel_steps > 0 || !cpu.in_user_mode() || had_event {
                native.wait(self.now);
            }
        }
        self.review_undecided();
        self.handle(exit)
    }

    pub(super) fn handle(&mut self, exit: Exit) -> Result<(), Error> {
        let Guest { cpu, machine, .. } = &mut *self.guest;
        machine.note_exit(cpu, &exit)?;
        if let Some(refusal) = cpu.take_refusal()
            && !self.refused.contains(&refusal.what)
        {
            self.refused.push(refusal.what);
            (self.notify)(Notice::Refused(refusal.what));
        }
        match exit {
            Exit::Input(input) => {
                if input == Input::Time && cpu.in_user_mode() {
                    self.clock_read_at = cpu.steps();
                }
                let value = machine.input(cpu, input);
                self.log.push(cpu, EventKind::Input { input, value });
                cpu.answer(value);
                self.note_yield(input);
            }
            Exit::Output(output) => {
                self.log.push(cpu, EventKind::Output(output));
                let mut journal = Vec::new();
                match machine.output(output, &mut Dma::new(cpu, &mut journal))? {
                    Some(Milestone::Exited(code)) => self.exit_code = Some(code),
                    // Analyses learn the kernel from an interval's checkpoint, so the command gets one.
                    Some(Milestone::Started) if std::mem::take(&mut self.booting) => {
                        self.schedule.end_early();
                    }
                    _ => {}
                }
                self.log.push_transfers(cpu, journal.into_iter());
                // The device may have raised its interrupt.
                self.spend(Activity::Devices);
            }
            Exit::Pause => self.note_pause(),
            _ => {}
        }
        self.close_footprint_if_exact();
        Ok(())
    }
}
