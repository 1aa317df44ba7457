//! Follows the region between the markers of `include/tracefan.h`, in all threads of the process that sets them.
//!
//! A marker is a `write` of its name to a descriptor that cannot exist. A batch ends before each system call, so
//! the registers and the name can be read there.

use super::{NEEDS_GUEST, NEEDS_TASKS, search};
use crate::{JobError, Notice, Portable, Replayer, error::refuse};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use tracefan_replay::{
    AnalysisError, Batch, Collector, Error, Interval, Observer, PartReader, PartWriter, Privilege,
    Recording, Resumable, guest::Guest,
};

const BEGIN_DESCRIPTOR: i32 = -29798;
const END_DESCRIPTOR: i32 = -29799;
const WRITE: u64 = 1;
const SYSCALL: [u8; 2] = [0x0f, 0x05];
const MAX_NAME_BYTES: u64 = 4096;
/// How many other regions a message names.
const NAMED: usize = 10;

/// A marker whose system call is the next instruction.
struct Marker {
    address: u64,
    begins: bool,
    name: Vec<u8>,
}

impl Marker {
    fn next_in(guest: Guest) -> Option<Self> {
        let registers = guest.registers();
        let begins = match registers.rdi as i32 {
            BEGIN_DESCRIPTOR => true,
            END_DESCRIPTOR => false,
            _ => return None,
        };
        let is_write = guest.privilege() == Privilege::User
            && registers.rax == WRITE
            && guest.read(registers.rip, SYSCALL.len())? == SYSCALL;
        if !is_write || registers.rdx > MAX_NAME_BYTES {
            return None;
        }
        Some(Self {
            address: registers.rip,
            begins,
            name: guest.read(registers.rsi, registers.rdx as usize)?,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Thread {
    pid: u32,
    tid: u32,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Step {
    /// The region begins once the thread is back from the marker's system call.
    Announces(Thread),
    /// The thread runs in user mode for the first time in the interval, or since it has announced.
    Resumes(Thread),
    Ends(Thread),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct State {
    /// How deeply each process that is in the region has nested it.
    depths: BTreeMap<u32, u64>,
    announced: BTreeSet<Thread>,
}

impl State {
    fn take(&mut self, step: Step) {
        match step {
            Step::Announces(thread) => _ = self.announced.insert(thread),
            Step::Resumes(thread) => {
                if self.announced.remove(&thread) {
                    *self.depths.entry(thread.pid).or_default() += 1;
                }
            }
            Step::Ends(thread) => {
                if let Some(depth @ 2..) = self.depths.remove(&thread.pid) {
                    self.depths.insert(thread.pid, depth - 1);
                }
            }
        }
    }
}

/// Finds the steps of one interval.
#[derive(Default)]
struct Tracker {
    name: String,
    /// From the end of the batch before. An interrupt may still come first, so it counts only once it runs.
    next: Option<Marker>,
    running: Option<Thread>,
    resumed: BTreeSet<Thread>,
    other_names: BTreeSet<String>,
}

impl Tracker {
    fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            ..Self::default()
        }
    }

    /// Gives `take` for each record in turn its thread, and the steps that come just before it.
    fn follow(
        &mut self,
        batch: Batch,
        mut take: impl FnMut(Option<Thread>, &[Step]),
    ) -> Result<(), AnalysisError> {
        let mut steps = Vec::new();
        for (task, records) in batch.stretches() {
            if let Some(task) = task {
                self.running = Some(Thread {
                    pid: task.pid,
                    tid: task.tid,
                });
            }
            let mut has_resumed = false;
            for record in records {
                steps.clear();
                if let Some(thread) = self.running
                    && let Some((block, 1..)) = record.completed()
                    && block.privilege() == Privilege::User
                {
                    if !has_resumed && self.resumed.insert(thread) {
                        steps.push(Step::Resumes(thread));
                    }
                    has_resumed = true;
                    let marker = self.next.take().filter(|it| it.address == block.address());
                    if let Some(step) = marker.and_then(|marker| self.step(marker, thread)) {
                        steps.push(step);
                        has_resumed = false;
                    }
                }
                take(self.running, &steps);
            }
        }
        self.next = Marker::next_in(batch.guest().ok_or(NEEDS_GUEST)?);
        Ok(())
    }

    fn step(&mut self, marker: Marker, thread: Thread) -> Option<Step> {
        if marker.name != self.name.as_bytes() {
            if marker.begins && self.other_names.len() < NAMED {
                let name = String::from_utf8_lossy(&marker.name);
                self.other_names.insert(name.into());
            }
            return None;
        }
        if !marker.begins {
            return Some(Step::Ends(thread));
        }
        self.resumed.remove(&thread);
        Some(Step::Announces(thread))
    }
}

#[derive(Serialize, Deserialize)]
struct Finding {
    steps: Vec<Step>,
    other_names: BTreeSet<String>,
    knows_tasks: bool,
}

struct Searcher {
    tracker: Tracker,
    steps: Vec<Step>,
}

impl Observer for Searcher {
    type Part = Finding;

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.tracker
            .follow(batch, |_, steps| self.steps.extend_from_slice(steps))
    }

    fn finish(self) -> Result<Finding, AnalysisError> {
        Ok(Finding {
            steps: self.steps,
            other_names: self.tracker.other_names,
            knows_tasks: self.tracker.running.is_some(),
        })
    }
}

#[derive(Default)]
struct Search {
    name: String,
    /// At the start of each interval, and after the last.
    states: Vec<State>,
    state: State,
    other_names: BTreeSet<String>,
    knows_tasks: bool,
    has_begun: bool,
}

impl Collector for Search {
    type Observer = Searcher;

    fn observer(&self, _: Interval) -> Result<Searcher, AnalysisError> {
        Ok(Searcher {
            tracker: Tracker::new(&self.name),
            steps: Vec::new(),
        })
    }

    fn add_part(&mut self, finding: Finding) -> Result<(), AnalysisError> {
        self.states.push(self.state.clone());
        self.other_names.extend(finding.other_names);
        self.knows_tasks |= finding.knows_tasks;
        for step in finding.steps {
            self.has_begun |= matches!(step, Step::Announces(_));
            self.state.take(step);
        }
        Ok(())
    }
}

impl Resumable for Search {
    fn write_part(finding: &mut Finding, file: &mut PartWriter) -> Result<(), Error> {
        file.put(finding)
    }

    fn read_part(&self, _: Interval, file: &mut PartReader) -> Result<Finding, Error> {
        file.get()
    }
}

impl Portable for Search {
    const NAME: &str = "region";
    type Options = String;

    fn create(name: String, _: &Recording) -> Result<Self, AnalysisError> {
        Ok(Self {
            name,
            ..Self::default()
        })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Borders {
    name: String,
    /// At the start of each interval.
    states: Vec<State>,
}

impl Borders {
    pub fn find(name: &str, end: u32, replayer: &Replayer) -> Result<Self, JobError> {
        let words = ("finding the region", "the region cannot be followed");
        let found = search(words, name, end, replayer, |found| {
            Ok(std::mem::take::<Search>(found))
        })?;
        if !found.knows_tasks {
            refuse!("{NEEDS_TASKS}");
        }
        if !found.has_begun {
            let others: Vec<_> = found.other_names.iter().take(NAMED).collect();
            if others.is_empty() {
                refuse!("the marker TRACEFAN_BEGIN({name:?}) never comes, nor any other");
            }
            refuse!("the marker TRACEFAN_BEGIN({name:?}) never comes, only those of {others:?}");
        }
        let has_seen_all = end >= replayer.recording.intervals()?;
        if has_seen_all && let Some(pid) = found.state.depths.keys().next() {
            (replayer.notify)(Notice::Remark(&format!(
                "warning: the marker TRACEFAN_END({name:?}) never comes in process {pid}, so the region lasts to its end"
            )));
        }
        Ok(Self {
            name: found.name,
            states: found.states,
        })
    }

    pub fn inside(&self, Interval(interval): Interval) -> Inside {
        Inside {
            tracker: Tracker::new(&self.name),
            state: self
                .states
                .get(interval as usize)
                .cloned()
                .unwrap_or_default(),
        }
    }
}

/// Tells which records of an interval are inside the region.
pub struct Inside {
    tracker: Tracker,
    state: State,
}

impl Inside {
    pub fn bar(&mut self, batch: Batch, passes: &mut [bool]) -> Result<(), AnalysisError> {
        let mut passes = passes.iter_mut();
        self.tracker.follow(batch, |thread, steps| {
            for &step in steps {
                self.state.take(step);
            }
            if let Some(passes) = passes.next() {
                *passes &= thread.is_some_and(|it| self.state.depths.contains_key(&it.pid));
            }
        })
    }
}
