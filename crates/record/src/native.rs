//! When to hand user mode to KVM.
//!
//! A crossing costs as much as thousands of interpreted instructions. So user mode is first interpreted for
//! a while, which grows as long as bursts are too short to pay and shrinks when they do.

use std::time::Duration;
use tracefan_kvm::{Burst, Capabilities, Engine, Stop};

/// About what the interpreter takes for a step.
const STEP: Duration = Duration::from_nanos(3);
/// After a fault the interpreter runs at least this far, which often gets it past the next one too.
const MIN_PATIENCE: u64 = 200;
/// Longer than this, in crossings, interpreting is never the better bet.
const MAX_PATIENCE: u64 = 4;

pub(crate) struct Native {
    pub engine: Engine,
    crossing: Duration,
    /// How many steps of uninterrupted user mode are interpreted before KVM takes over.
    patience: u64,
    /// How many of them are left.
    left: u64,
}

impl Native {
    pub fn new(engine: Engine, capabilities: &Capabilities) -> Self {
        let mut native = Self { engine, crossing: capabilities.crossing_time, patience: 0, left: 0 };
        native.patience = native.steps_per_crossing();
        native.restart();
        native
    }

    fn steps_per_crossing(&self) -> u64 {
        ((self.crossing.as_nanos() / STEP.as_nanos()) as u64).max(MIN_PATIENCE)
    }

    /// The steps to interpret before the next burst.
    pub fn steps_left(&self) -> u64 {
        self.left
    }

    pub fn interpreted(&mut self, steps: u64) {
        self.left = self.left.saturating_sub(steps);
    }

    /// The guest is in its kernel.
    pub fn restart(&mut self) {
        self.left = self.patience;
    }

    /// Learns from a burst, or from code that could not run natively.
    pub fn learn(&mut self, burst: Option<Burst>) {
        let Some(Burst { stop, time }) = burst else {
            self.left = (self.steps_per_crossing() / 8).max(MIN_PATIENCE);
            return;
        };
        // The burst's time includes the crossing, and the interpreter takes some ten times as long for the rest.
        let paid = time > self.crossing * 3 / 2;
        let patience = if paid { self.patience / 4 } else { self.patience * 4 };
        if stop != Stop::Timeout || paid {
            self.patience = patience.clamp(MIN_PATIENCE, MAX_PATIENCE * self.steps_per_crossing());
        }
        self.left = if stop == Stop::Timeout { 0 } else { self.patience };
    }
}
