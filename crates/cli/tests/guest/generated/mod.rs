//! Seeded programs whose tasks repeat themselves: every interval verifies without a search, and the trace has
//! each iteration that a task counted.
//!
//! `TRACEFAN_TEST_SEED` gives the first seed, and `TRACEFAN_TEST_PROGRAMS` how many there are.

mod program;

use crate::harness::{Scratch, has_kvm};
use std::collections::BTreeMap;
use tracefan_replay::{Analysis, AnalysisError, Event, Interval, Recording, Replay};

/// The `nop` that `runtime.h` puts into each iteration.
const MARK: [u8; 7] = [0x0f, 0x1f, 0x80, 0x7e, 0xfa, 0xce, 0x71];
const INTERVALS_MS: [u32; 7] = [10, 20, 50, 100, 200, 500, 1000];

#[derive(Default)]
struct Iterations {
    running: u32,
    by_thread: BTreeMap<u32, u64>,
}

impl Analysis for Iterations {
    fn fork(&self, _: Interval) -> Result<Self, AnalysisError> {
        Ok(Self::default())
    }

    #[inline(always)]
    fn observe(&mut self, event: Event) {
        match event {
            Event::Task(task) => self.running = task.tid,
            Event::Instruction(instruction) if instruction.bytes == MARK => {
                *self.by_thread.entry(self.running).or_default() += 1;
            }
            _ => {}
        }
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        for (thread, count) in later.by_thread {
            *self.by_thread.entry(thread).or_default() += count;
        }
        Ok(())
    }
}

/// Gives the number of intervals.
fn check(scratch: &Scratch, seed: u64, engine: &str) -> usize {
    let mut random = fastrand::Rng::with_seed(seed);
    let source = program::generate(&mut random);
    let interval = random.choice(INTERVALS_MS).unwrap();
    let context = format!("seed {seed}, {engine}, {interval} ms:\n{source}");
    scratch.write("program.c", &source);
    scratch.on_host(&["cc", "-O2", "-pthread", "program.c", "-o", "program"]);
    let flags = format!("--engine {engine} --interval {interval}ms --isolated --force --out rec");
    let ran = scratch.run(&format!("record {flags} -- ./program"));
    assert_eq!(ran.code, 0, "{}\n{context}", ran.stderr);
    let count = |line: &str| {
        let (thread, count) = line.split_once(' ').unwrap();
        (thread.parse().unwrap(), count.parse().unwrap())
    };
    let printed: BTreeMap<u32, u64> = ran.text().lines().map(count).collect();
    assert!(!printed.is_empty(), "{context}");

    let recording = Recording::open(scratch.path("rec")).unwrap();
    let mut traced = Iterations::default();
    let summary = Replay::new(&recording).run(&mut traced).unwrap();
    for report in &summary.intervals {
        if let Some(failure) = &report.failure {
            panic!("interval {}: {failure}\n{context}", report.interval);
        }
        assert_eq!(
            (report.resolved_landmarks, report.sparse_misses),
            (0, 0),
            "{context}"
        );
    }
    assert_eq!(traced.by_thread, printed, "{context}");
    summary.intervals.len()
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[test]
fn each_iteration_of_each_task_is_in_the_trace() {
    let scratch = Scratch::new();
    scratch.write("runtime.h", include_str!("runtime.h"));
    let first = setting("TRACEFAN_TEST_SEED", 0);
    let programs = setting("TRACEFAN_TEST_PROGRAMS", 10);
    let engine = if has_kvm() { "kvm" } else { "interpreter" };
    let mut intervals = check(&scratch, first, "interpreter");
    for seed in first..first + programs {
        intervals += check(&scratch, seed, engine);
        println!("seed {seed} passed; {intervals} intervals so far");
    }
}
