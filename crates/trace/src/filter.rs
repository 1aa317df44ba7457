//! Keeps the execution of one privilege or one process.

use crate::{Analysis, AnalysisError, Batch, Event, Interval, Privilege};
use tracefan_cpu::trace::{self as raw, Buffer, Record};
use tracefan_guest::TaskChange;

/// Changes of task and of address space pass every filter. Interrupts belong to the kernel.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Filter {
    pub only: Option<Privilege>,
    /// As in [`crate::Task::name`].
    pub process: Option<String>,
}

impl Filter {
    /// Whether all that passes `other` also passes this.
    pub fn includes(&self, other: &Filter) -> bool {
        (self.only.is_none() || self.only == other.only)
            && (self.process.is_none() || self.process == other.process)
    }
}

/// Applies a filter to consecutive batches.
pub struct Sieve {
    filter: Filter,
    /// Whether the running task passes, once that is known.
    passes: Option<bool>,
    buffer: Buffer,
    tasks: Vec<TaskChange>,
}

impl Sieve {
    pub fn new(filter: &Filter) -> Self {
        let passes = filter.process.is_none().then_some(true);
        Self { filter: filter.clone(), passes, buffer: Buffer::default(), tasks: Vec::new() }
    }

    pub fn apply<'a>(&'a mut self, batch: Batch<'a>) -> Result<Batch<'a>, AnalysisError> {
        if self.filter == Filter::default() {
            return Ok(batch);
        }
        self.buffer.clear();
        self.tasks.clear();
        let mut rest = batch.raw.buffer.accesses.as_slice();
        let allows = |user: bool| self.filter.only.is_none_or(|only| (only == Privilege::User) == user);
        for (task, records) in batch.stretches() {
            if let Some(task) = task {
                self.passes = Some(self.filter.process.as_ref().is_none_or(|name| *name == task.name));
                self.tasks.push(TaskChange { record: self.buffer.records.len(), task: task.clone() });
            }
            for &record in records {
                let passes = self.passes.ok_or(
                    "--process needs a guest kernel with BTF (CONFIG_DEBUG_INFO_BTF); record with another --kernel",
                )?;
                let in_block = |block: u32| passes && allows(batch.raw.code[block as usize].user);
                let (kept, count) = match record {
                    Record::Run { block, accesses, .. } => (in_block(block), accesses.into()),
                    Record::Repeat { block, accesses, .. } => (in_block(block), accesses.into()),
                    Record::Interrupt { accesses, .. } => (passes && allows(false), accesses.into()),
                    Record::AddressSpace { .. } => (true, 0_usize),
                };
                let accesses = rest.split_off(..count).unwrap_or_default();
                if kept {
                    self.buffer.records.push(record);
                    self.buffer.accesses.extend_from_slice(accesses);
                }
            }
        }
        Ok(Batch {
            raw: raw::Batch { buffer: &self.buffer, ..batch.raw },
            tasks: &self.tasks,
            live: batch.live,
        })
    }
}

/// An analysis that sees only what passes a filter.
pub struct Filtered<A> {
    pub analysis: A,
    sieve: Sieve,
}

impl<A> Filtered<A> {
    pub fn new(analysis: A, filter: &Filter) -> Self {
        Self { analysis, sieve: Sieve::new(filter) }
    }
}

impl<A: Analysis> Analysis for Filtered<A> {
    fn fork(&self, interval: Interval) -> Result<Self, AnalysisError> {
        Ok(Self::new(self.analysis.fork(interval)?, &self.sieve.filter))
    }

    fn observe(&mut self, _: Event) {
        unreachable!("a filter must be given batches");
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.analysis.observe_batch(self.sieve.apply(batch)?)
    }

    fn finish(&mut self) -> Result<(), AnalysisError> {
        self.analysis.finish()
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        self.analysis.merge(later.analysis)
    }
}
