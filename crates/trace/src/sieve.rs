//! Applies a filter to batches.

use crate::{AnalysisError, Batch, Filter, Interval, Privilege, Task, window};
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

/// One record, with what belongs to it.
#[derive(Clone, Copy)]
struct Item<'a> {
    record: Record,
    accesses: &'a [raw::Access],
    values: &'a [u8],
}

/// What a filter says of the next thing in a batch.
enum Verdict<'a> {
    /// It passes every filter.
    Task(&'a Task),
    /// So does a change of CPU or address space.
    Change(Record),
    Whole(Item<'a>, bool),
    /// Only these instructions of a run pass.
    Cut(Item<'a>, Range<u8>),
}

/// Decides what passes.
struct Judge {
    filter: Filter,
    /// `filter.only` then says what the window counts, and nothing else.
    keeps_both_modes: bool,
    /// Whether the running task passes, once that is known.
    passes: Option<bool>,
    cpu_passes: bool,
    /// The window's part of this interval, and how many instructions it has counted.
    wanted: Range<u64>,
    counted: u64,
}

impl Judge {
    /// For a record that passes all but the window.
    #[inline(always)]
    fn by_window<'a>(&mut self, item: Item<'a>, counts: bool) -> Verdict<'a> {
        let first = self.counted;
        self.counted += completed(item.record)
            .filter(|_| counts)
            .map_or(0, |(_, count)| count as u64);
        let kept = first.max(self.wanted.start)..self.counted.min(self.wanted.end);
        match item.record {
            _ if self.wanted.contains(&first) && self.counted <= self.wanted.end => {
                Verdict::Whole(item, true)
            }
            Record::Run { .. } if !kept.is_empty() => {
                Verdict::Cut(item, (kept.start - first) as u8..(kept.end - first) as u8)
            }
            _ => Verdict::Whole(item, false),
        }
    }

    #[inline(always)]
    fn go_through<'a>(
        &mut self,
        batch: Batch<'a>,
        in_scope: &[bool],
        mut take: impl FnMut(Verdict<'a>),
    ) -> Result<(), AnalysisError> {
        if self.filter.has_scope() && in_scope.len() != batch.record_count() {
            return Err("only a job can follow a function or a region".into());
        }
        let raw::Batch { buffer, code, .. } = batch.raw;
        let mut accesses = buffer.accesses.as_slice();
        let mut values = buffer.values.as_slice();
        let mut index = 0;
        for (task, records) in batch.raw_stretches() {
            if let Some(task) = task {
                self.passes = Some(self.filter.passes_task(task));
                take(Verdict::Task(task));
            }
            for &record in records {
                let is_inside = in_scope.get(index) != Some(&false);
                index += 1;
                if let Record::Cpu { number } = record {
                    self.cpu_passes = self.filter.passes_cpu(number);
                    take(Verdict::Change(record));
                    continue;
                }
                let passes = self.passes.ok_or(NEEDS_TASKS)? && self.cpu_passes && is_inside;
                let accesses = accesses.split_off(..record.accesses()).unwrap_or_default();
                let value_bytes = if values.is_empty() {
                    0
                } else {
                    record.value_bytes(accesses)
                };
                let item = Item {
                    record,
                    accesses,
                    values: values.split_off(..value_bytes).unwrap_or_default(),
                };
                let user = completed(record).is_some_and(|(block, _)| code[block].user);
                let in_mode = self
                    .filter
                    .only
                    .is_none_or(|only| (only == Privilege::User) == user);
                take(if matches!(record, Record::AddressSpace { .. }) {
                    Verdict::Change(record)
                } else if passes && (in_mode || self.keeps_both_modes) {
                    self.by_window(item, in_mode)
                } else {
                    Verdict::Whole(item, false)
                });
            }
        }
        Ok(())
    }
}

/// A batch that is made of parts of another.
#[derive(Default)]
struct Picked {
    buffer: Buffer,
    tasks: Vec<TaskChange>,
    /// If a run starts within a block: the blocks, and then the rest of that one.
    code: Vec<Code>,
    /// How many instructions that rest lacks.
    skipped: u8,
}

impl Picked {
    fn clear(&mut self) {
        self.buffer.clear();
        self.tasks.clear();
        self.code = Vec::new();
    }

    /// Adds all that the verdict is about, but of a cut run only what passes.
    #[inline(always)]
    fn add(&mut self, verdict: Verdict, code: &[Code]) {
        match verdict {
            Verdict::Task(task) => self.tasks.push(TaskChange {
                record: self.buffer.records.len(),
                task: task.clone(),
            }),
            Verdict::Change(record) => self.buffer.records.push(record),
            Verdict::Whole(item, _) => {
                self.buffer.records.push(item.record);
                self.buffer.accesses.extend_from_slice(item.accesses);
                self.buffer.values.extend_from_slice(item.values);
            }
            Verdict::Cut(item, kept) => self.add_part(item, kept, code),
        }
    }

    #[cold]
    fn add_part(&mut self, item: Item, kept: Range<u8>, code: &[Code]) {
        let Some((mut block, _)) = completed(item.record).filter(|_| !kept.is_empty()) else {
            return;
        };
        if kept.start > 0 {
            self.code = [code, &[window::rest_of(&code[block], kept.start.into())]].concat();
            self.skipped = kept.start;
            block = code.len();
        }
        window::put_part(
            &mut self.buffer,
            block as u32,
            kept,
            item.accesses,
            item.values,
        );
    }

    fn batch<'a>(&'a self, source: Batch<'a>) -> Batch<'a> {
        let raw::Batch {
            code, generation, ..
        } = source.raw;
        // Another list of blocks is another generation.
        let (code, generation) = if self.code.is_empty() {
            (code, generation)
        } else {
            (
                &self.code[..],
                !generation.wrapping_add(self.skipped.into()),
            )
        };
        Batch {
            raw: raw::Batch {
                buffer: &self.buffer,
                code,
                generation,
            },
            tasks: &self.tasks,
            live: source.live,
        }
    }
}

/// Applies a filter to consecutive batches.
pub struct Sieve {
    judge: Judge,
    picked: Picked,
}

impl Sieve {
    /// For batches from the start of `interval` on.
    pub fn new(filter: &Filter, interval: Interval) -> Self {
        let judge = Judge {
            filter: filter.clone(),
            keeps_both_modes: false,
            passes: (!filter.picks_tasks()).then_some(true),
            cpu_passes: filter.passes_cpu(0),
            wanted: filter
                .window
                .map_or(0..u64::MAX, |window| window.within(interval)),
            counted: 0,
        };
        Self {
            judge,
            picked: Picked::default(),
        }
    }

    /// Lets both privileges pass, wherever the other is within the filter's window.
    pub fn in_both_modes(mut self) -> Self {
        self.judge.keeps_both_modes = true;
        self
    }

    /// What passes of the next batch. If the filter [has a scope](Filter::has_scope), `in_scope` says for each record
    /// whether it is inside.
    pub fn apply<'a>(
        &'a mut self,
        batch: Batch<'a>,
        in_scope: &[bool],
    ) -> Result<Batch<'a>, AnalysisError> {
        if self.judge.filter.passes_everything() {
            return Ok(batch);
        }
        self.picked.clear();
        self.judge.go_through(batch, in_scope, |verdict| {
            if !matches!(verdict, Verdict::Whole(_, false)) {
                self.picked.add(verdict, batch.raw.code);
            }
        })?;
        Ok(self.picked.batch(batch))
    }

    /// Instead of [`Self::apply`]: gives `take` all of the next batch in pieces, and says of each whether it passes.
    pub fn split(
        &mut self,
        batch: Batch,
        in_scope: &[bool],
        mut take: impl FnMut(Batch, bool),
    ) -> Result<(), AnalysisError> {
        if self.judge.filter.passes_everything() {
            take(batch, true);
            return Ok(());
        }
        let Self { judge, picked } = self;
        let code = batch.raw.code;
        let mut end_piece = |picked: &mut Picked, passes| {
            take(picked.batch(batch), passes);
            picked.clear();
        };
        let mut passes = false;
        judge.go_through(batch, in_scope, |verdict| match verdict {
            Verdict::Cut(item, kept) => {
                end_piece(picked, passes);
                for (piece, passes) in [(0..kept.start, false), (kept.clone(), true)] {
                    picked.add_part(item, piece, code);
                    end_piece(picked, passes);
                }
                let all = completed(item.record).map_or(0, |(_, count)| count as u8);
                picked.add_part(item, kept.end..all, code);
                end_piece(picked, false);
            }
            verdict => {
                if let Verdict::Whole(_, next) = verdict
                    && next != passes
                {
                    end_piece(picked, std::mem::replace(&mut passes, next));
                }
                picked.add(verdict, code);
            }
        })?;
        end_piece(picked, passes);
        Ok(())
    }
}
