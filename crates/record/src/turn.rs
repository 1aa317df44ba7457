//! When the running CPU has had its turn.

use crate::Quantum;
use std::time::{Duration, Instant};
use tracefan_cpu::Cpu;

/// A CPU that has paused this often in one turn is taken to wait for another.
const FEW_PAUSES: u64 = 16;
/// While all CPUs do nothing but spin, each round doubles that, up to this many times, to keep the log small.
const MAX_DOUBLINGS: u64 = 6;
/// A turn was all spinning if it had fewer steps than this for each pause.
const SPIN_STEPS: u64 = 200;
/// However dear a switch is, every CPU runs this often. Linux reports a stall after 20 seconds.
const LONGEST_ROUND: Duration = Duration::from_secs(8);

pub(crate) struct Turn {
    quantum: Quantum,
    cpus: u8,
    started: Instant,
    first_step: u64,
    pauses: u64,
    /// How many turns on end before this one were all spinning.
    spun_turns: u64,
}

impl Turn {
    pub fn first(quantum: Quantum, cpu: &Cpu, now: Instant) -> Self {
        Self {
            quantum,
            cpus: cpu.cpus().count(),
            started: now,
            first_step: cpu.steps(),
            pauses: 0,
            spun_turns: 0,
        }
    }

    /// Another CPU runs from here on.
    pub fn pass(&mut self, cpu: &Cpu, now: Instant) {
        let has_only_spun = self.steps(cpu) < self.pauses * SPIN_STEPS;
        let spun_turns = if has_only_spun {
            self.spun_turns + 1
        } else {
            0
        };
        *self = Self {
            spun_turns,
            ..Self::first(self.quantum, cpu, now)
        };
    }

    /// The CPU has said that it waits.
    pub fn note_pause(&mut self) {
        self.pauses += 1;
    }

    fn steps(&self, cpu: &Cpu) -> u64 {
        cpu.steps() - self.first_step
    }

    fn is_spinning(&self) -> bool {
        let spun_rounds = self.spun_turns / u64::from(self.cpus);
        self.pauses >= FEW_PAUSES << spun_rounds.min(MAX_DOUBLINGS)
    }

    /// How many steps may run before the turn is looked at again. One that is over goes on in whole quanta.
    pub fn steps_left(&self, cpu: &Cpu) -> u64 {
        match self.quantum {
            Quantum::Instructions(steps) if self.cpus > 1 => steps - self.steps(cpu) % steps,
            _ => u64::MAX,
        }
    }

    /// When the turn ends, if the time can be told. `affordable` is from when on a switch is worth its cost.
    pub fn end(&self, cpu: &Cpu, affordable: Option<Instant>) -> Option<Instant> {
        if self.is_spinning() {
            return Some(self.started);
        }
        match self.quantum {
            _ if self.steps(cpu) == 0 => None,
            Quantum::Instructions(steps) => (self.steps(cpu) >= steps).then_some(self.started),
            Quantum::Time(length) => {
                let latest = self.started + LONGEST_ROUND / self.cpus.into();
                let due = self.started + length.min(LONGEST_ROUND);
                Some(affordable.map_or(due, |time| due.max(time)).min(latest))
            }
        }
    }
}
