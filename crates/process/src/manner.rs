//! Whether the producer and a runner have a core each, or share one.
//!
//! *Apart*, both spin, which makes for the shortest crossing. But a side that spins slows down its core's other thread,
//! and loses a whole time slice if another thread wants the core. *Together*, each wakes the other on the same core. That
//! takes five times as long, but a third of what waking an idle core does, and it leaves the other cores free.

use crate::cores::{Cores, THIS_THREAD};
use nix::{
    sched::{CpuSet, sched_getcpu, sched_setaffinity},
    unistd::Pid,
};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};

/// The two come together once bursts start this far from each other, and part again once they are this close.
const LONG_CYCLE: Duration = Duration::from_micros(700);
const SHORT_CYCLE: Duration = Duration::from_micros(400);
/// No cycle counts for more. One in which another runner has to be woken counts for this much.
const LONGEST_CYCLE: Duration = Duration::from_micros(2000);
/// A crossing that takes this much longer than its work has waited for a core.
const STALL: Duration = Duration::from_millis(1);
const FIRST_REST: Duration = Duration::from_millis(4);
const LONGEST_REST: Duration = Duration::from_millis(256);

pub struct Manner {
    cores: Arc<Cores>,
    /// Whether the two are apart in the burst that started last.
    spins: bool,
    last_start: Instant,
    typical_cycle: Duration,
    has_long_cycles: bool,
    /// After a stall, nobody spins until then.
    rests_until: Instant,
    /// It doubles while stalls follow each other closely.
    rest: Duration,
    /// The core that the two have shared is wanted by others too.
    is_crowded: bool,
}

/// A runner may use only the producer's core, or only the others. Left alone, the host often has both spin on one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Binding {
    core: usize,
    is_apart: bool,
}

/// Keeps this thread on its core until it is dropped. Threads that it starts later are free.
pub struct Stay(CpuSet);

impl Drop for Stay {
    fn drop(&mut self) {
        _ = sched_setaffinity(THIS_THREAD, &self.0);
    }
}

fn only(core: usize) -> CpuSet {
    let mut set = CpuSet::new();
    _ = set.set(core);
    set
}

/// A host that does not let a thread choose its core loses only speed.
impl Manner {
    pub fn new(cores: Arc<Cores>) -> Self {
        Self {
            spins: false,
            cores,
            last_start: Instant::now(),
            typical_cycle: Duration::ZERO,
            has_long_cycles: false,
            rests_until: Instant::now(),
            rest: FIRST_REST,
            is_crowded: false,
        }
    }

    /// A burst is about to start, in another runner than the last if `switches`.
    pub fn note_start(&mut self, switches: bool, now: Instant) {
        let cycle = now - std::mem::replace(&mut self.last_start, now);
        let cycle = if switches {
            LONGEST_CYCLE
        } else {
            cycle.min(LONGEST_CYCLE)
        };
        self.typical_cycle = (self.typical_cycle * 15 + cycle) / 16;
        let border = if self.has_long_cycles {
            SHORT_CYCLE
        } else {
            LONG_CYCLE
        };
        self.has_long_cycles = self.typical_cycle > border;
        self.spins = self.has_free_core(now) && !self.has_long_cycles;
    }

    pub fn has_one_core(&self) -> bool {
        self.cores.allowed.is_none()
    }

    /// Whether a runner can have a core to itself.
    pub fn has_free_core(&self, now: Instant) -> bool {
        self.cores.has_one_for_a_runner() && now >= self.rests_until
    }

    pub fn has_long_cycles(&self) -> bool {
        self.has_long_cycles
    }

    pub fn spins(&self) -> bool {
        self.spins
    }

    /// Places the runner `process`, which has `binding`, and this thread for one burst.
    pub fn place(&mut self, process: u32, binding: &mut Option<Binding>) -> Option<Stay> {
        let (allowed, core) = (self.cores.allowed?, sched_getcpu().ok()?);
        self.cores.note_producer(core);
        let is_apart = self.spins();
        if binding.replace(Binding { core, is_apart }) != *binding {
            let cores = match is_apart {
                true => self.cores.all_but(core)?,
                false => only(core),
            };
            _ = sched_setaffinity(Pid::from_raw(process as i32), &cores);
        }
        // If its core is crowded, this thread may wake on an idle one. The runner follows it next time.
        if is_apart || std::mem::take(&mut self.is_crowded) {
            return None;
        }
        _ = sched_setaffinity(THIS_THREAD, &only(core));
        Some(Stay(allowed))
    }

    /// A burst has ended, and `lost` of its time is unexplained.
    pub fn learn(&mut self, lost: Duration, now: Instant) {
        if lost > STALL && self.spins() {
            let is_close = now < self.rests_until + 4 * STALL + lost;
            self.rest = if is_close {
                LONGEST_REST.min(2 * self.rest)
            } else {
                FIRST_REST
            };
            self.rests_until = now + self.rest;
        }
        self.is_crowded = lost > STALL;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nix::sched::sched_getaffinity;

    fn after(manner: &mut Manner, bursts: u32, microseconds: u64) -> bool {
        for _ in 0..bursts {
            let now = manner.last_start + Duration::from_micros(microseconds);
            manner.note_start(false, now);
        }
        manner.spins()
    }

    #[test]
    fn the_two_spin_while_crossings_are_frequent_and_nothing_stalls() {
        let mut manner = Manner::new(Cores::counting(2));
        assert!(after(&mut manner, 1, 4000) && after(&mut manner, 100, 500));
        assert!(!after(&mut manner, 10, 4000) && !after(&mut manner, 100, 500));
        assert!(after(&mut manner, 40, 20));
        manner.learn(3 * STALL, manner.last_start);
        assert!(!after(&mut manner, 100, 20) && after(&mut manner, 200, 20));
    }

    #[test]
    fn a_rest_ends_without_a_burst() {
        let mut manner = Manner::new(Cores::counting(2));
        assert!(after(&mut manner, 1, 4000));
        let now = manner.last_start;
        manner.learn(3 * STALL, now);
        assert!(!manner.has_free_core(now) && manner.has_free_core(now + LONGEST_REST));
    }

    #[test]
    fn the_two_share_a_core_while_a_helper_needs_the_other() {
        let cores = Cores::counting(2);
        let mut manner = Manner::new(cores.clone());
        let task = cores.helper().task();
        assert!(!after(&mut manner, 1, 20));
        drop(task);
        assert!(after(&mut manner, 1, 20));
    }

    #[test]
    fn this_thread_is_free_again_after_a_burst() {
        let before = sched_getaffinity(THIS_THREAD).unwrap();
        let mut manner = Manner::new(Cores::of_this_thread());
        assert!(!after(&mut manner, 100, 4000));
        let stay = manner.place(0, &mut None);
        assert_eq!(
            sched_getaffinity(THIS_THREAD),
            Ok(only(sched_getcpu().unwrap()))
        );
        drop(stay);
        assert_eq!(sched_getaffinity(THIS_THREAD), Ok(before));
    }
}
