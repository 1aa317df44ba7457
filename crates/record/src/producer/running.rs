//! The passes in which the guest runs, and the answers to its exits.

use super::{Guest, MAX_INTERRUPT_DELAY, Producer, inputs::Inputs, nanoseconds};
use crate::{Activity, Error, Notice, native::FIRST_STEPS};
use tracefan_cpu::{Exit, Stops};
use tracefan_kvm::{Hazard, Stop};
use tracefan_machine::{Dma, Milestone};
use tracefan_store::EventKind;

/// The interpreter looks at the clock and the devices this often.
const SLICE: u64 = 32_768;
/// Where KVM is soon to take over, it does so more often, but makes at least this many steps.
const LEAST_SLICE: u64 = 4096;
/// What a step takes in code that has not run lately.
const COLD_STEP_NANOSECONDS: u64 = 6;

/// How far the interpreter runs.
enum Pass {
    /// At least so many, unless an exit comes first.
    Steps(u64),
    OneStep,
}

impl Producer<'_> {
    /// Runs the guest for a while, in whichever way is fastest.
    pub(super) fn execute(&mut self) -> Result<(), Error> {
        let is_copying = self.checkpointer.is_copying();
        let Guest { cpu, native, .. } = &mut *self.guest;
        let Some(native) = native.as_mut().filter(|_| !is_copying) else {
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
        let is_ready = !self.taking_over && cpu.in_plain_user_mode();
        if is_ready && let Some(hazard) = native.engine.hazard_at_rip(cpu) {
            return self.interpret_for(hazard, Stops::default(), SLICE);
        }
        let nearby_hazard = native.nearby_hazard().filter(|_| cpu.in_user_mode());
        let has_waited = cpu.user_steps() >= FIRST_STEPS;
        let mut steps = if self.taking_over { FIRST_STEPS } else { SLICE };
        if is_ready && has_waited {
            let wait = native.time_to_wait(cpu, self.now);
            if wait.is_zero() && self.run_natively()? {
                return Ok(());
            }
            steps = (nanoseconds(wait) / COLD_STEP_NANOSECONDS).clamp(LEAST_SLICE, SLICE);
        }
        let stops = Stops {
            after_user_steps: (!has_waited).then_some(FIRST_STEPS),
            ..Stops::default()
        };
        match nearby_hazard {
            Some(hazard) => self.interpret_for(hazard, stops, steps),
            None => self.interpret(stops, Activity::User, Pass::Steps(steps)),
        }
    }

    /// Interprets, and blames `hazard` for the time that user mode takes.
    fn interpret_for(&mut self, hazard: Hazard, stops: Stops, steps: u64) -> Result<(), Error> {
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

    /// Says whether anything ran.
    fn run_natively(&mut self) -> Result<bool, Error> {
        let since = self.log.uncounted_since().unwrap_or(self.now);
        let deadline = self
            .next_timer(MAX_INTERRUPT_DELAY)
            .max(
                self.patience_ends(since)
                    .min(self.now + MAX_INTERRUPT_DELAY),
            )
            .min(self.next_cut());
        let deadline = self
            .next_switch()
            .map_or(deadline, |time| time.min(deadline));
        let Guest {
            cpu,
            native: Some(native),
            ..
        } = &mut *self.guest
        else {
            return Ok(false);
        };
        let Some(burst) = native.engine.run(cpu, deadline)? else {
            native.wait(self.now);
            return Ok(false);
        };
        native.learn(burst, cpu, self.now + burst.time);
        let computing = burst.time.saturating_sub(native.crossing);
        self.log.lose_count(cpu, self.now, burst.time);
        self.open.stats.native += nanoseconds(burst.time);
        self.open.stats.crossings += 1;
        self.taking_over = burst.stop != Stop::Timeout;
        self.spend(Activity::Crossing);
        self.spending
            .rebook(computing, Activity::Crossing, Activity::Native);
        Ok(true)
    }

    /// Runs the CPU, and answers its exit. The time counts as `user` if the kernel did not run.
    fn interpret(&mut self, mut stops: Stops, user: Activity, pass: Pass) -> Result<(), Error> {
        if self.undecided.is_some() {
            stops.after_user_steps = Some(0);
        }
        let cpu = &mut self.guest.cpu;
        cpu.set_stops(stops);

        let before = cpu.steps();
        let mut inputs = Inputs {
            log: &mut self.log,
            clock: self.clock,
            earliest: self.guest.machine.time(),
            has_answered: false,
        };
        let exit = match pass {
            Pass::Steps(steps) => cpu.run_with(steps, &mut inputs),
            Pass::OneStep => cpu.run_exactly(1),
        };
        let had_event = inputs.has_answered || exit != Exit::Limit;
        let stayed_in_user_mode = cpu.in_user_mode() && cpu.user_steps() >= cpu.steps() - before;
        self.spend(if stayed_in_user_mode {
            user
        } else {
            Activity::Kernel
        });
        self.taking_over = false;
        if let Guest {
            cpu,
            native: Some(native),
            ..
        } = &mut *self.guest
        {
            native.engine.follow(cpu);
            if !stayed_in_user_mode || had_event {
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
                self.spend(Activity::Kernel);
            }
            Exit::Pause => self.note_pause(),
            _ => {}
        }
        self.close_footprint_if_exact();
        Ok(())
    }
}
