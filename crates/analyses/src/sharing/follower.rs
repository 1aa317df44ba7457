//! A consumer's share: it sums up the uses of a line for as long as they come from one CPU.

use super::{LINE_BYTES, PAGE_BYTES, PAGE_LINES, directory::Use, grown};
use crate::queue::{Queue, QueueWriter, Queued};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use std::io::{self, Read, Write};
use tracefan_trace::{
    Access, AnalysisError, Batch, Error, Observer, Place,
    blocks::{Block, PerBlock, Record},
    guest::{Guest, Ram},
};

/// Consecutive accesses to a line by one CPU, at one virtual address. Only the first can move it.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Visit {
    pub used: Use,
    pub accesses: u64,
    /// Of the first access.
    pub address: u64,
    pub process: u32,
    /// An interrupt has none.
    pub block: Option<u32>,
}

/// Processes and blocks are numbered in the order in which they come.
#[derive(Serialize, Deserialize)]
pub enum Item {
    Visit(Visit),
    Process(String),
    /// With its address.
    Block(Place, u64),
    /// The name and the offset for an address.
    KernelVariable(u64, (String, u64)),
}

fn encoding() -> impl bincode::config::Config {
    bincode::config::standard().with_limit::<{ 1 << 17 }>()
}

impl Queued for Item {
    fn write(&self, output: &mut impl Write) -> io::Result<()> {
        let written = bincode::serde::encode_into_std_write(self, output, encoding());
        written.map(drop).map_err(io::Error::other)
    }

    fn read(input: &mut impl Read) -> io::Result<Self> {
        bincode::serde::decode_from_std_read(input, encoding()).map_err(io::Error::other)
    }
}

pub struct Follower {
    ram: Ram,
    cpu: Option<u8>,
    is_counting: bool,
    processes: FxHashMap<String, u32>,
    process: u32,
    blocks: PerBlock<u32>,
    block_count: u32,
    /// By frame: the last visit to each line. One without accesses is none.
    pages: Vec<Option<Box<[Visit; PAGE_LINES]>>>,
    items: QueueWriter<Item>,
}

impl Follower {
    pub fn new(ram: Ram) -> Result<Self, Error> {
        let mut follower = Self {
            ram,
            cpu: None,
            is_counting: false,
            processes: FxHashMap::default(),
            process: 0,
            blocks: PerBlock::default(),
            block_count: 0,
            pages: Vec::new(),
            items: QueueWriter::new()?,
        };
        follower.enter("[unknown]").map(|()| follower)
    }

    fn enter(&mut self, process: &str) -> Result<(), Error> {
        if !self.processes.contains_key(process) {
            self.processes
                .insert(process.into(), self.processes.len() as u32);
            self.items.push(&Item::Process(process.into()))?;
        }
        self.process = self.processes[process];
        Ok(())
    }

    #[inline(always)]
    fn last_visit(&mut self, line: u64) -> &mut Visit {
        let page = grown(&mut self.pages, line as usize / PAGE_LINES)
            .get_or_insert_with(|| Box::new([Visit::default(); PAGE_LINES]));
        &mut page[line as usize % PAGE_LINES]
    }

    #[inline]
    fn note(&mut self, access: Access, block: Option<Block>, guest: Guest) -> Result<(), Error> {
        let Some(cpu) = self.cpu else { return Ok(()) };
        if !self.ram.contains((access.physical / PAGE_BYTES) as usize) {
            return Ok(());
        }
        // Where an access goes on in another page, its frame is not known.
        let size = u64::from(access.size).min(PAGE_BYTES - access.physical % PAGE_BYTES);
        let is_counted = self.is_counting;
        let mut done = 0;
        while done < size {
            let (physical, address) = (access.physical + done, access.address.wrapping_add(done));
            let offset = physical % LINE_BYTES;
            let len = (size - done).min(LINE_BYTES - offset);
            let bytes = u64::MAX >> (LINE_BYTES - len) << offset;
            let used = Use {
                cpu,
                is_counted,
                line: physical / LINE_BYTES,
                bytes,
                written: if access.kind.writes() { bytes } else { 0 },
            };
            let last = self.last_visit(used.line);
            let goes_on = (last.used.cpu, last.used.is_counted) == (cpu, is_counted)
                && last.address / LINE_BYTES == address / LINE_BYTES;
            if last.accesses > 0 && goes_on {
                last.used.bytes |= bytes;
                last.used.written |= used.written;
                last.accesses += 1;
            } else {
                self.begin_visit(used, address, block, guest)?;
            }
            done += len;
        }
        Ok(())
    }

    #[cold]
    fn begin_visit(
        &mut self,
        used: Use,
        address: u64,
        block: Option<Block>,
        guest: Guest,
    ) -> Result<(), Error> {
        let mut number = None;
        if let Some(block) = block.filter(|_| used.is_counted) {
            let known = *self.blocks.get_or_insert_with(block, || self.block_count);
            if known == self.block_count {
                self.block_count += 1;
                self.items
                    .push(&Item::Block(guest.locate_block(block), block.address()))?;
            }
            if let Some((name, offset)) = guest.kernel_variable(address) {
                self.items
                    .push(&Item::KernelVariable(address, (name.into(), offset)))?;
            }
            number = Some(known);
        }
        let visit = Visit {
            used,
            accesses: 1,
            address,
            process: self.process,
            block: number,
        };
        match std::mem::replace(self.last_visit(used.line), visit) {
            Visit { accesses: 0, .. } => Ok(()),
            ended => self.items.push(&Item::Visit(ended)),
        }
    }

    fn note_record(&mut self, record: Record, guest: Guest) -> Result<(), Error> {
        match record {
            Record::Run(run) => {
                for access in run.accesses() {
                    self.note(access, Some(run.block()), guest)?;
                }
            }
            Record::Repeat(repeat) => {
                for access in (0..repeat.iterations()).flat_map(|it| repeat.accesses(it)) {
                    self.note(access, Some(repeat.block()), guest)?;
                }
            }
            Record::Interrupt(interrupt) => {
                for access in interrupt.accesses() {
                    self.note(access, None, guest)?;
                }
            }
            Record::Cpu { number, .. } => self.cpu = Some(number),
            _ => {}
        }
        Ok(())
    }

    fn follow(&mut self, batch: Batch, is_counted: bool) -> Result<(), AnalysisError> {
        let guest = batch.guest().ok_or(crate::NEEDS_GUEST)?;
        self.is_counting = is_counted;
        for (task, mut records) in batch.stretches() {
            if let Some(task) = task {
                self.enter(&task.name)?;
            }
            records.try_for_each(|record| self.note_record(record, guest))?;
        }
        Ok(())
    }
}

impl Observer for Follower {
    type Part = Queue<Item>;

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.follow(batch, true)
    }

    fn pass_over(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.follow(batch, false)
    }

    fn finish(mut self) -> Result<Queue<Item>, AnalysisError> {
        let visits = self.pages.iter().flatten().flat_map(|page| &**page);
        for &visit in visits.filter(|it| it.accesses > 0) {
            self.items.push(&Item::Visit(visit))?;
        }
        Ok(self.items.finish()?)
    }
}
