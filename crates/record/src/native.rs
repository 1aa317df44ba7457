//! The native engine, and what its bursts say about when to use it again.

use crate::{
    budget::{Budget, Interpreted},
    patience::Patience,
};
use std::time::{Duration, Instant};
use tracefan_cpu::{Cpu, Frame};
use tracefan_native::{Burst, Capabilities, Engine, Hazard, Stop};

/// So many of the pages at which bursts have bounced are watched.
const WATCHED_PAGES: usize = 4;
/// Going native costs at most so many crossings, and a first touch for each new entry. If it takes longer, the host has
/// had other things to do, which would have held up the interpreter too.
const MOST_CROSSINGS: u32 = 10;
/// A burst leaves the interpreter with an empty TLB and cold caches, which costs about as much again as its crossing.
const AFTERMATH: u32 = 2;

pub(crate) struct Native {
    pub engine: Engine,
    pub budget: Budget,
    /// An address space that uses more pages than the first choice of engine has room for, until it ends.
    pub outgrown_by: Option<Frame>,
    crossing: Duration,
    /// How many times more the next crossing costs.
    factor: u32,
    first_touch: Duration,
    /// Tests set this, so that even their smallest programs run natively.
    is_eager: bool,
    patience: Patience,
    /// That of the page where the last burst that bounced has ended, if it is known.
    bounced_off: Option<Hazard>,
    /// The address space of that burst.
    bounced_in: Frame,
    /// The frames of the last few such pages, the latest first.
    watched: Vec<Frame>,
}

impl Native {
    pub fn new(engine: Engine, capabilities: &Capabilities) -> Self {
        // Most bursts start with a new page, and the others still leave the caches colder than the probe does.
        let crossing = capabilities.crossing_time + capabilities.first_touch_time;
        let is_eager = std::env::var_os("TRACEFAN_EAGER").is_some();
        Self {
            engine,
            budget: Budget::new(capabilities.start_time() * u32::from(!is_eager)),
            outgrown_by: None,
            is_eager,
            crossing,
            factor: 1,
            first_touch: capabilities.first_touch_time,
            patience: match is_eager {
                true => Patience::hopeful(crossing),
                false => Patience::new(crossing),
            },
            bounced_off: None,
            bounced_in: Frame::default(),
            watched: Vec::new(),
        }
    }

    /// Takes in what the interpreter has changed.
    #[inline]
    pub fn follow(&mut self, cpu: &mut Cpu) {
        self.engine.follow(cpu);
        for space in self.engine.ended_spaces.drain(..) {
            self.budget.close(space);
            self.outgrown_by.take_if(|it| *it == space);
        }
    }

    /// User mode was interpreted for `time` and `steps`, in which native execution would have made so many `crossings`.
    pub fn note_interpreted(&mut self, space: Frame, time: Duration, steps: u64, crossings: u32) {
        self.patience.note_interpreted(space, time);
        // Most of what a process uses while it starts is never used again.
        if !self.budget.allows(space) {
            self.engine.forget_used();
        }
        let saved = self.crossing * AFTERMATH * crossings * u32::from(!self.is_eager);
        self.budget
            .note_interpreted(space, Interpreted { time, steps, saved });
    }

    /// Books a try to run `space` natively, which took `time` and did `work`.
    pub fn account_for(&mut self, space: Frame, time: Duration, work: Duration) {
        let entries = std::mem::take(&mut self.engine.new_entries);
        let mapping = time
            .saturating_sub(work)
            .min(self.first_touch * 2 * entries);
        let most = self.crossing * MOST_CROSSINGS * self.factor;
        let crossing = time.saturating_sub(work + mapping).min(most);
        self.budget.note_native(space, work);
        if !self.is_eager {
            self.budget.charge(space, mapping + crossing * AFTERMATH);
        }
        if self.engine.has_overflowed() && self.budget.note_overflow(space) {
            self.outgrown_by = Some(space);
        }
    }

    /// With less time than this before an interrupt, it is cheaper and more punctual to interpret up to it.
    pub fn shortest_burst(&self) -> Duration {
        self.crossing * self.factor * 3 / 2
    }

    /// User mode is interpreted for this many steps before the clock is looked at.
    pub fn first_steps(&self) -> u64 {
        self.patience.first_steps()
    }

    /// The hazard for whose sake user mode is interpreted on other pages too: bursts keep bouncing off its page, and
    /// that has run since the last call.
    pub fn nearby_hazard(&mut self, cpu: &mut Cpu, now: Instant) -> Option<Hazard> {
        let keeps_bouncing = self.patience.keeps_bouncing() && self.bounced_in == cpu.root();
        if !keeps_bouncing || !self.has_called_hazard(cpu) {
            return None;
        }
        self.patience.note_call(now);
        self.bounced_off
    }

    /// How long user mode in `space` is still to be interpreted.
    pub fn time_to_wait(&mut self, space: Frame, now: Instant) -> Duration {
        if !self.is_eager {
            self.factor = self.engine.crossing_factor(space);
            let steady = self.engine.steady_crossing_factor();
            self.patience.set_factors(space, self.factor, steady);
        }
        self.patience.time_left(now)
    }

    fn has_called_hazard(&self, cpu: &mut Cpu) -> bool {
        let mut has_called = false;
        for &frame in &self.watched {
            has_called |= cpu.has_run(frame);
        }
        has_called
    }

    /// The guest has just been in its kernel, or at code that cannot run natively.
    pub fn wait(&mut self, now: Instant) {
        self.patience.restart(now);
    }

    fn watch(&mut self, frame: Frame) {
        self.watched.retain(|&other| other != frame);
        self.watched.insert(0, frame);
        self.watched.truncate(WATCHED_PAGES);
    }

    pub fn learn(&mut self, burst: Burst, cpu: &mut Cpu, now: Instant) {
        let has_bounced = burst.stop == Stop::PageFault(cpu.rip()) && burst.work < self.crossing;
        if !has_bounced {
            return self.patience.note_burst(burst, now);
        }
        self.bounced_in = cpu.root();
        self.bounced_off = self.engine.hazard_at_rip(cpu);
        if let Some(code) = self.bounced_off.and_then(|_| cpu.probe(cpu.rip())) {
            self.watch(code.frame());
        }
        self.patience.note_bounce(now);
    }
}
