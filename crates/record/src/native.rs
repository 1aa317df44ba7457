//! When to hand user mode to KVM.
//!
//! A crossing costs as much as thousands of interpreted instructions. So user mode is first interpreted for
//! a while, in case it is about to enter the kernel again: briefly while bursts pay, and for a few crossings'
//! time while they do not. The measure is time, because cold code interprets ten times slower than hot code.

use std::time::{Duration, Instant};
use tracefan_cpu::{Cpu, Frame};
use tracefan_kvm::{Burst, Capabilities, Engine, Hazard, Stop};

const MAX_BOUNCES: u32 = 6;
/// So many of the pages at which bursts have bounced are watched.
const WATCHED_PAGES: usize = 4;
/// No burst pays between two calls of such a page that the interpreter makes within the time of so many crossings.
const CLOSE_CALLS: u32 = 3;
/// User mode is interpreted for this many steps before the clock is looked at.
pub(crate) const FIRST_STEPS: u64 = 600;

pub(crate) struct Native {
    pub engine: Engine,
    pub crossing: Duration,
    /// The time of recent bursts, with their crossings.
    typical_burst: Duration,
    /// Rises while short bursts end at code that must be interpreted, as when a sort on a hazard page
    /// calls a comparison on another.
    bounces: u32,
    /// That of the page where the last such burst ended, if it is known.
    bounced_off: Option<Hazard>,
    /// The frames of the last few such pages, the latest first.
    watched: Vec<Frame>,
    /// When the interpreter was last seen to have run one of them.
    last_call: Option<Instant>,
    /// Since when user mode has been interpreted. `None` if it need not be any longer.
    waiting_since: Option<Instant>,
}

impl Native {
    pub fn new(engine: Engine, capabilities: &Capabilities) -> Self {
        let crossing = capabilities.crossing_time;
        Self {
            engine,
            crossing,
            typical_burst: crossing,
            bounces: 0,
            bounced_off: None,
            watched: Vec::new(),
            last_call: None,
            waiting_since: None,
        }
    }

    fn patience(&self) -> Duration {
        // A burst's time holds its crossing and its first touches of pages, and it leaves the interpreter's
        // caches cold. So only what lasts beyond about two crossings is gained.
        let bursts_pay = self.typical_burst > self.crossing * 5 / 2;
        let usual = if bursts_pay {
            Duration::ZERO
        } else {
            self.crossing * 6
        };
        usual.max(self.crossing * ((1 << self.bounces) - 1) / 8)
    }

    /// The hazard for whose sake user mode is interpreted on other pages too, if there is one.
    pub fn nearby_hazard(&self) -> Option<Hazard> {
        self.bounced_off.filter(|_| self.bounces == MAX_BOUNCES)
    }

    /// How long user mode is still to be interpreted.
    pub fn time_to_wait(&mut self, cpu: &mut Cpu, now: Instant) -> Duration {
        if self.bounces == MAX_BOUNCES && self.has_called_hazard(cpu) {
            self.last_call = Some(now);
        }
        let patience_ends = self.waiting_since.map(|since| since + self.patience());
        let calls_end = self.last_call.map(|at| at + self.crossing * CLOSE_CALLS);
        let end = patience_ends.max(calls_end).unwrap_or(now);
        end.saturating_duration_since(now)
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
        self.waiting_since = Some(now);
    }

    fn watch(&mut self, frame: Frame) {
        self.watched.retain(|&other| other != frame);
        self.watched.insert(0, frame);
        self.watched.truncate(WATCHED_PAGES);
    }

    pub fn learn(&mut self, Burst { stop, time }: Burst, cpu: &mut Cpu, now: Instant) {
        if stop == Stop::PageFault(cpu.rip()) && time < self.crossing * 2 {
            self.bounced_off = self.engine.hazard_at_rip(cpu);
            if let Some(code) = self.bounced_off.and_then(|_| cpu.probe(cpu.rip())) {
                self.watch(code.frame());
            }
            self.bounces = (self.bounces + 2).min(MAX_BOUNCES);
            return self.wait(now);
        }
        self.bounces = self.bounces.saturating_sub(2);
        self.waiting_since = (stop != Stop::Timeout).then_some(now);
        // One long burst says little about the next.
        self.typical_burst = (self.typical_burst * 3 + time.min(self.crossing * 6)) / 4;
    }
}
