//! Applies a filter to batches.

use crate::{AnalysisError, Batch, Filter, Interval, Privilege, window};
use std::ops::Range;
use tracefan_arch::trace::{self as raw, Buffer, Code, Record};
use tracefan_guest::TaskChange;

const NEEDS_TASKS: &str = "--process, --pid and --thread need a guest kernel with BTF (CONFIG_DEBUG_INFO_BTF) that has booted; record with another --kernel, or leave the boot out with --intervals";

/// The block of a record, and how many of its instructions completed.
#[inline(always)]
fn completed(record: Record) -> Option<(usize, usize)> {
    match record {
        Record::Run {
            block,
            instructions,
            ..
        } => Some((block as usize, instructions.into())),
        Record::Repeat {
            block, finished, ..
        } => Some((block as usize, finished.into())),
        _ => None,
    }
}

/// Applies a filter to consecutive batches.
pub struct Sieve {
    filter: Filter,
    /// `filter.only` then says what the window counts, and nothing else.
    keeps_both_modes: bool,
    /// Whether the running task passes, once that is known.
    passes: Option<bool>,
    cpu_passes: bool,
    /// The window's part of this interval, and how many instructions it has counted.
    wanted: Range<u64>,
    counted: u64,
    buffer: Buffer,
    tasks: Vec<TaskChange>,
    /// For the batch in which the window starts within a block: the blocks, and then the rest of that one.
    code: Vec<Code>,
}

impl Sieve {
    /// For batches from the start of `interval` on.
    pub fn new(filter: &Filter, interval: Interval) -> Self {
        Self {
            filter: filter.clone(),
            keeps_both_modes: false,
            passes: (!filter.picks_tasks()).then_some(true),
            cpu_passes: filter.passes_cpu(0),
            wanted: filter
                .window
                .map_or(0..u64::MAX, |window| window.within(interval)),
            counted: 0,
            buffer: Buffer::default(),
            tasks: Vec::new(),
            code: Vec::new(),
        }
    }

    /// Lets both privileges pass, wherever the other is within the filter's window.
    pub fn in_both_modes(mut self) -> Self {
        self.keeps_both_modes = true;
        self
    }

    fn keep(&mut self, record: Record, accesses: &[raw::Access], values: &[u8]) {
        self.buffer.records.push(record);
        self.buffer.accesses.extend_from_slice(accesses);
        self.buffer.values.extend_from_slice(values);
    }

    /// Keeps what lies in the window of a record that passes the rest of the filter.
    fn sift(
        &mut self,
        record: Record,
        counts: bool,
        accesses: &[raw::Access],
        values: &[u8],
        code: &[Code],
    ) {
        let first = self.counted;
        self.counted += completed(record)
            .filter(|_| counts)
            .map_or(0, |(_, count)| count as u64);
        let kept = first.max(self.wanted.start)..self.counted.min(self.wanted.end);
        match record {
            _ if self.wanted.contains(&first) && self.counted <= self.wanted.end => {
                self.keep(record, accesses, values)
            }
            Record::Run { block, .. } if !kept.is_empty() => {
                let kept = (kept.start - first) as u8..(kept.end - first) as u8;
                let mut number = block;
                if kept.start > 0 {
                    number = code.len() as u32;
                    self.code = [
                        code,
                        &[window::rest_of(&code[block as usize], kept.start.into())],
                    ]
                    .concat();
                }
                window::put_part(&mut self.buffer, number, kept, accesses, values);
            }
            _ => {}
        }
    }

    /// What passes of the next batch. If the filter [has a scope](Filter::has_scope), `in_scope` says for each record
    /// whether it is inside.
    pub fn apply<'a>(
        &'a mut self,
        batch: Batch<'a>,
        in_scope: &[bool],
    ) -> Result<Batch<'a>, AnalysisError> {
        if self.filter.passes_everything() {
            return Ok(batch);
        }
        if self.filter.has_scope() && in_scope.len() != batch.record_count() {
            return Err("only a job can follow a function or a region".into());
        }
        self.buffer.clear();
        self.tasks.clear();
        self.code = Vec::new();
        let raw::Batch {
            buffer,
            code,
            generation,
        } = batch.raw;
        let mut accesses = buffer.accesses.as_slice();
        let mut values = buffer.values.as_slice();
        let mut index = 0;
        for (task, records) in batch.raw_stretches() {
            if let Some(task) = task {
                self.passes = Some(self.filter.passes_task(task));
                self.tasks.push(TaskChange {
                    record: self.buffer.records.len(),
                    task: task.clone(),
                });
            }
            for &record in records {
                let is_inside = in_scope.get(index) != Some(&false);
                index += 1;
                if let Record::Cpu { number } = record {
                    self.cpu_passes = self.filter.passes_cpu(number);
                    self.buffer.records.push(record);
                    continue;
                }
                let passes = self.passes.ok_or(NEEDS_TASKS)? && self.cpu_passes && is_inside;
                let accesses = accesses.split_off(..record.accesses()).unwrap_or_default();
                let value_bytes = if values.is_empty() {
                    0
                } else {
                    record.value_bytes(accesses)
                };
                let values = values.split_off(..value_bytes).unwrap_or_default();
                let user = completed(record).is_some_and(|(block, _)| code[block].user);
                let in_mode = self
                    .filter
                    .only
                    .is_none_or(|only| (only == Privilege::User) == user);
                if matches!(record, Record::AddressSpace { .. }) {
                    self.buffer.records.push(record);
                } else if passes && (in_mode || self.keeps_both_modes) {
                    self.sift(record, in_mode, accesses, values, code);
                }
            }
        }
        // Another list of blocks is another generation.
        let (code, generation) = if self.code.is_empty() {
            (code, generation)
        } else {
            (&self.code[..], !generation)
        };
        Ok(Batch {
            raw: raw::Batch {
                buffer: &self.buffer,
                code,
                generation,
            },
            tasks: &self.tasks,
            live: batch.live,
        })
    }
}
