//! Divides an execution among its CPUs or its threads.

use crate::Delivery;
use std::{collections::BTreeSet, ops::Range};
use tracefan_replay::{Interval, Task, blocks::Record};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Split {
    Cpu,
    Thread,
}

/// What one CPU or one thread runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Share {
    Cpu(u8),
    Thread(u32),
    /// The idle task of this CPU. All of them have the id 0.
    Idle(u8),
}

impl Share {
    pub(crate) fn of(split: Split, cpu: Option<u8>, task: Option<&Task>) -> Self {
        let cpu = cpu.unwrap_or(0);
        match (split, task.map_or(0, |task| task.tid)) {
            (Split::Cpu, _) => Self::Cpu(cpu),
            (Split::Thread, 0) => Self::Idle(cpu),
            (Split::Thread, tid) => Self::Thread(tid),
        }
    }

    pub(crate) fn split(self) -> Split {
        match self {
            Self::Cpu(_) => Split::Cpu,
            Self::Thread(_) | Self::Idle(_) => Split::Thread,
        }
    }

    /// As a part of a file's name.
    pub fn name(self) -> String {
        match self {
            Self::Cpu(number) => format!("cpu{number}"),
            Self::Thread(tid) => format!("thread{tid}"),
            Self::Idle(cpu) => format!("idle{cpu}"),
        }
    }
}

/// A place between two deliveries.
#[derive(Clone, Default)]
pub struct Position {
    interval: Option<Interval>,
    /// That of the next instruction.
    pub number: u64,
    pub(crate) cpu: Option<u8>,
    pub(crate) task: Option<Task>,
}

impl Position {
    /// Goes to the end of `delivery`. Gives its start, and the shares that have steps of `ranges` in it.
    pub fn advance(
        &mut self,
        delivery: &Delivery,
        split: Split,
        ranges: &[Range<u64>],
    ) -> (Self, BTreeSet<Share>) {
        if self.interval.replace(delivery.interval) != Some(delivery.interval) {
            self.number = delivery.first_number.unwrap_or(self.number);
        }
        let start = self.clone();
        let mut shares = BTreeSet::new();
        // A step has the number of the next instruction, also if it completes none.
        let mut note = |position: &Self, steps: Range<u64>| {
            let is_wanted =
                |range: &Range<u64>| steps.start.max(range.start) < steps.end.min(range.end);
            if ranges.iter().any(is_wanted) {
                shares.insert(Share::of(split, position.cpu, position.task.as_ref()));
            }
        };
        for (task, records) in delivery.batch.stretches() {
            if let Some(task) = task {
                self.task = Some(task.clone());
            }
            let mut steps = self.number..self.number;
            for record in records {
                match record {
                    Record::Cpu { number, .. } => {
                        note(self, steps);
                        steps = self.number..self.number;
                        self.cpu = Some(number);
                    }
                    Record::AddressSpace { .. } => {}
                    _ => {
                        let completed = record.completed().map_or(0, |(_, count)| count as u64);
                        steps.end = self.number + completed.max(1);
                        self.number += completed;
                    }
                }
            }
            note(self, steps);
        }
        (start, shares)
    }
}
