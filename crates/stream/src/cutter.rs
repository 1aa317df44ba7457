//! Copies the wanted instructions from batches into chunks.
//!
//! Where chunks end depends on the execution alone, so the output does not depend on the number of jobs.

use crate::{
    Delivery, Position, Share,
    chunk::{Chunk, Code, Entry, claim},
    fill::Fill,
    labels::Labels,
    route::count_before,
    step::value_bytes,
};
use rustc_hash::FxHashMap;
use std::{io, ops::Range, sync::Arc};
use tracefan_replay::{
    Access, Interval, Task,
    blocks::{Block, Interrupt, OwnedBlock, PerBlock, Record, Records, Repeat, Run},
};

const MAX_SHARED_CODES: usize = 1 << 17;

/// Takes a full chunk and the index of its range. It leaves a chunk whose memory can be used again.
pub type Emit<'a> = &'a mut dyn FnMut(&mut Chunk, usize) -> io::Result<()>;

/// A block that this interval has shown before.
struct Known {
    code: Arc<Code>,
    /// The last chunk that had it, and its index there.
    chunk: u64,
    index: u32,
}

/// The codes of all intervals by their address, so that a format prepares each only once.
#[derive(Default)]
struct SharedCodes(FxHashMap<u64, Arc<Code>>);

impl SharedCodes {
    #[cold]
    fn get(&mut self, block: Block, labels: &Labels) -> Arc<Code> {
        let owned = OwnedBlock::from(block);
        let label = labels.of(block);
        if let Some(code) = self
            .0
            .get(&block.address())
            .filter(|code| code.is(&owned) && code.label == label)
        {
            return code.clone();
        }
        if self.0.len() == MAX_SHARED_CODES {
            self.0.clear();
        }
        let code = Arc::new(Code::new(owned, label));
        self.0.insert(block.address(), code.clone());
        code
    }
}

pub struct Cutter {
    ranges: Vec<Range<u64>>,
    /// The first of them that has not ended.
    range: usize,
    /// That of the next instruction.
    number: u64,
    /// A run that ends by this number is wanted, and needs nothing to be written before it.
    plain_until: u64,
    /// What other CPUs or threads run is counted, but not wanted.
    share: Option<Share>,
    wants_values: bool,
    /// A chunk ends after the step with which it has this many instructions and accesses.
    capacity: usize,
    fill: Fill,
    /// Instructions have been left out since the chunk's last step.
    has_gap: bool,
    chunk: Chunk,
    /// The range that the chunk has a part of, and how many chunks came before.
    chunk_range: usize,
    chunks: u64,
    /// A full chunk that waits to learn its `following`, with its range.
    waiting: Chunk,
    waiting_range: Option<usize>,
    interval: Option<Interval>,
    written_interval: Option<Interval>,
    task: Option<Task>,
    written_task: Option<Task>,
    cpu: Option<u8>,
    written_cpu: Option<u8>,
    known: PerBlock<Known>,
    shared: SharedCodes,
    labels: Arc<Labels>,
}

impl Cutter {
    /// `ranges` are in order and apart from each other.
    pub fn new(ranges: Vec<Range<u64>>, capacity: usize, wants_values: bool) -> Self {
        Self {
            ranges,
            range: 0,
            number: 0,
            plain_until: 0,
            share: None,
            wants_values,
            capacity,
            fill: Fill::default(),
            has_gap: false,
            chunk: Chunk::default(),
            chunk_range: 0,
            chunks: 0,
            waiting: Chunk::default(),
            waiting_range: None,
            interval: None,
            written_interval: None,
            task: None,
            written_task: None,
            cpu: None,
            written_cpu: None,
            known: PerBlock::default(),
            shared: SharedCodes::default(),
            labels: Arc::default(),
        }
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn wants_more(&self) -> bool {
        self.ranges
            .last()
            .is_some_and(|last| self.number < last.end)
    }

    /// How many instructions it has taken.
    pub fn taken(&self) -> u64 {
        count_before(&self.ranges, self.number)
    }

    /// The instructions before `number` are never delivered.
    fn skip_to(&mut self, number: u64) {
        self.has_gap |= self.number != number;
        self.number = number;
    }

    fn start_interval(&mut self, first: &Delivery) {
        self.labels = first.labels.clone();
        self.interval = Some(first.interval);
        if let Some(number) = first.first_number {
            self.skip_to(number);
        }
        self.known = PerBlock::default();
        self.plain_until = 0;
    }

    /// The first range that has not ended.
    fn wanted(&mut self) -> Range<u64> {
        while let Some(range) = self.ranges.get(self.range) {
            if self.number < range.end {
                return range.clone();
            }
            self.range += 1;
        }
        u64::MAX..u64::MAX
    }

    /// Takes only the steps of `share` from a delivery that begins at `start`. Those without any may be left out.
    pub fn feed_share(
        &mut self,
        share: Share,
        start: &Position,
        delivery: &Delivery,
        emit: Emit,
    ) -> io::Result<()> {
        if self.interval != Some(delivery.interval) {
            self.start_interval(delivery);
        }
        self.share = Some(share);
        self.skip_to(start.number);
        self.cpu = start.cpu;
        self.task.clone_from(&start.task);
        self.plain_until = 0;
        self.feed(delivery, emit)
    }

    fn is_anothers_turn(&self) -> bool {
        let running = |share: Share| Share::of(share.split(), self.cpu, self.task.as_ref());
        self.share.is_some_and(|share| share != running(share))
    }

    pub fn feed(&mut self, delivery: &Delivery, emit: Emit) -> io::Result<()> {
        let is_first = self.interval != Some(delivery.interval);
        if is_first {
            self.start_interval(delivery);
        }
        let batch = delivery.batch;
        let start = self.wanted().start;
        let is_skipped = self.number < start && self.number + delivery.instructions() < start;
        let mut values = batch.values();
        for (task, mut records) in batch.stretches() {
            if let Some(task) = task {
                self.task = Some(task.clone());
                self.plain_until = 0;
            }
            if is_skipped {
                if self.cpu.is_some() || is_first {
                    self.skip(records);
                }
                continue;
            }
            while let Some(record) = self.add_plain_runs(&mut records) {
                match record {
                    Record::Run(run) => self.add_run(run, &mut values, emit)?,
                    Record::Repeat(repeat) => self.add_repeat(repeat, &mut values, emit)?,
                    Record::Interrupt(interrupt) => {
                        self.add_interrupt(interrupt, &mut values, emit)?
                    }
                    Record::Cpu { number, .. } => self.switch_to(number),
                    _ => {}
                }
            }
        }
        if is_skipped {
            self.number += delivery.instructions();
        }
        Ok(())
    }

    fn switch_to(&mut self, cpu: u8) {
        self.cpu = Some(cpu);
        self.plain_until = 0;
    }

    /// Follows nothing but the turns. An interval's first record tells whether there are any.
    fn skip(&mut self, records: Records) {
        for record in records {
            if let Record::Cpu { number, .. } = record {
                self.switch_to(number);
            }
        }
    }

    #[inline(always)]
    fn is_plain(&self, run: Run) -> bool {
        run.completed() > 0
            && self.number + run.completed() as u64 <= self.plain_until
            && self.fill.rows + run.completed() + run.accesses().len() <= self.capacity
    }

    /// Whether the chunk has room for all of `run`, and for a step after it.
    fn has_room_for(&self, run: Run) -> bool {
        let mut fill = self.fill;
        fill.rows += run.completed() + run.accesses().len();
        if self.wants_values {
            run.accesses().for_each(|access| fill.add_values(&access));
        }
        fill.is_below(self.capacity)
    }

    /// The index of `block` among the chunk's codes.
    #[inline(always)]
    fn index_of(&mut self, block: Block) -> u32 {
        let known = self.known.get_or_insert_with(block, || Known {
            code: self.shared.get(block, &self.labels),
            chunk: u64::MAX,
            index: 0,
        });
        if known.chunk != self.chunks {
            known.chunk = self.chunks;
            known.index = self.chunk.codes.len() as u32;
            self.chunk.codes.push(known.code.clone());
        }
        known.index
    }

    /// Takes the plain runs at the start of `records`, and gives the record after them. Their accesses are copied in
    /// one flat loop.
    #[inline(never)]
    fn add_plain_runs<'a>(&mut self, records: &mut Records<'a>) -> Option<Record<'a>> {
        let first = records.clone();
        let mut rest = first.clone();
        let mut ahead = first.clone();
        while let Some(run) = ahead.next_run().filter(|&run| self.is_plain(run)) {
            self.close_run(run.block(), 0..run.completed(), run.accesses().len());
            rest = ahead.clone();
        }
        self.chunk.accesses.extend(rest.accesses_since(&first));
        self.chunk.owners.extend(rest.owners_since(&first));
        *records = rest;
        records.next()
    }

    /// Adds the entry of a run. The caller adds its accesses.
    #[inline(always)]
    fn close_run(&mut self, block: Block, instructions: Range<usize>, accesses: usize) {
        let code = self.index_of(block);
        self.chunk.entries.push(Entry::Run {
            code,
            start: instructions.start as u8,
            end: instructions.end as u8,
            accesses: accesses as u16,
        });
        self.fill.rows += instructions.len() + accesses;
        self.number += instructions.len() as u64;
    }

    /// Cuts a run wherever a range starts or ends, or the chunk is full.
    #[inline(never)]
    fn add_run(&mut self, run: Run, values: &mut &[u8], emit: Emit) -> io::Result<()> {
        let mut accesses = run.indexed_accesses().peekable();
        let mut start = 0;
        while start < run.completed() {
            let address = run.block().instruction(start).address;
            let is_wanted = self.begin_step(Some(address), emit)?;
            let wanted = self.wanted();
            let is_in_range = wanted.contains(&self.number);
            let border = if is_in_range {
                wanted.end
            } else {
                wanted.start
            };
            let most = if is_wanted && !self.has_room_for(run) {
                1
            } else {
                run.completed() - start
            };
            let count = (border - self.number).min(most as u64);
            let end = start + count as usize;
            let mut added = 0;
            while let Some((owner, access)) = accesses.next_if(|&(owner, _)| owner < end) {
                self.add_access(access, is_wanted, values);
                if is_wanted {
                    self.chunk.owners.push(owner as u8);
                    added += 1;
                }
            }
            if is_wanted {
                self.close_run(run.block(), start..end, added);
            } else {
                self.number += count;
            }
            start = end;
        }
        Ok(())
    }

    #[inline(never)]
    fn add_repeat(&mut self, repeat: Repeat, values: &mut &[u8], emit: Emit) -> io::Result<()> {
        let is_wanted = self.begin_step(Some(repeat.block().address()), emit)?;
        for iteration in 0..repeat.iterations() {
            for access in repeat.accesses(iteration) {
                self.add_access(access, is_wanted, values);
            }
        }
        if is_wanted {
            let accesses = repeat.iterations() * repeat.accesses(0).len();
            let code = self.index_of(repeat.block());
            self.chunk.entries.push(Entry::Repeat {
                code,
                is_finished: repeat.is_finished(),
                accesses: accesses as u32,
            });
            self.fill
                .add_step(usize::from(repeat.is_finished()) + accesses);
        }
        self.number += u64::from(repeat.is_finished());
        Ok(())
    }

    #[inline(never)]
    fn add_interrupt(
        &mut self,
        interrupt: Interrupt,
        values: &mut &[u8],
        emit: Emit,
    ) -> io::Result<()> {
        let is_wanted = self.begin_step(None, emit)?;
        for access in interrupt.accesses() {
            self.add_access(access, is_wanted, values);
        }
        if is_wanted {
            let accesses = interrupt.accesses().len();
            self.chunk.entries.push(Entry::Interrupt {
                vector: interrupt.vector(),
                kind: interrupt.kind(),
                accesses: accesses as u16,
            });
            self.fill.add_step(accesses);
        }
        Ok(())
    }

    /// Takes the values of `access` from `values`, also if it is not wanted.
    #[inline(always)]
    fn add_access(&mut self, access: Access, is_wanted: bool, values: &mut &[u8]) {
        if is_wanted {
            self.chunk.accesses.push(access);
        }
        if self.wants_values {
            let own = claim(values, value_bytes(&access));
            if is_wanted {
                self.chunk.values.extend_from_slice(own);
                self.fill.add_values(&access);
            }
        }
    }

    /// Says whether the next step is wanted, and if so writes all that must come before it. `address` is that of
    /// its instruction.
    fn begin_step(&mut self, address: Option<u64>, emit: Emit) -> io::Result<bool> {
        self.plain_until = 0;
        let wanted = self.wanted();
        if !wanted.contains(&self.number) || self.is_anothers_turn() {
            self.has_gap = true;
            return Ok(false);
        }
        if !self.fill.is_below(self.capacity) || self.chunk_range != self.range {
            self.close_chunk(emit)?;
        }
        if address.is_some() {
            self.emit_waiting(address, emit)?;
        }
        if self.chunk.entries.is_empty() {
            self.chunk.number = self.number;
            self.chunk.task_before.clone_from(&self.written_task);
            self.chunk.cpu_before = self.written_cpu;
            self.chunk_range = self.range;
            self.written_interval = None;
        } else if self.has_gap {
            let index = self.chunk.numbers.len() as u32;
            self.chunk.entries.push(Entry::Number(index));
            self.chunk.numbers.push(self.number);
        }
        self.has_gap = false;
        if self.written_interval != self.interval
            && let Some(interval) = self.interval
        {
            self.written_interval = self.interval;
            self.chunk.entries.push(Entry::Interval(interval));
        }
        if self.cpu != self.written_cpu
            && let Some(cpu) = self.cpu
        {
            self.written_cpu = self.cpu;
            self.chunk.entries.push(Entry::Cpu(cpu));
        }
        if self.task != self.written_task
            && let Some(task) = &self.task
        {
            self.written_task = Some(task.clone());
            self.chunk
                .entries
                .push(Entry::Task(self.chunk.tasks.len() as u32));
            self.chunk.tasks.push(task.clone());
            self.fill.add_task();
        }
        let has_room = self.fill.is_below(self.capacity);
        if self.waiting_range.is_none() && !self.wants_values && has_room {
            self.plain_until = wanted.end;
        }
        Ok(true)
    }

    fn close_chunk(&mut self, emit: Emit) -> io::Result<()> {
        if self.chunk.entries.is_empty() {
            return Ok(());
        }
        self.emit_waiting(None, emit)?;
        std::mem::swap(&mut self.chunk, &mut self.waiting);
        self.waiting_range = Some(self.chunk_range);
        self.chunk.clear();
        self.chunks += 1;
        self.fill = Fill::default();
        Ok(())
    }

    fn emit_waiting(&mut self, following: Option<u64>, emit: Emit) -> io::Result<()> {
        let Some(range) = self.waiting_range.take() else {
            return Ok(());
        };
        self.waiting.following = following;
        emit(&mut self.waiting, range)
    }

    /// Emits all that it has, and gives up its memory.
    pub fn finish(&mut self, emit: Emit) -> io::Result<()> {
        self.close_chunk(emit)?;
        self.emit_waiting(None, emit)?;
        self.chunk = Chunk::default();
        self.waiting = Chunk::default();
        self.known = PerBlock::default();
        self.shared = SharedCodes::default();
        Ok(())
    }
}
