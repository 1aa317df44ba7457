//! Takes a batch through the first levels of one CPU, with the same result as its events one by one.
//!
//! The data accesses go through theirs in one flat pass and the fetches in another, and only the misses are then merged
//! in the order of execution. Of the fetches, only the first of a run and those that enter another line are looked up.

use super::{
    front::{Front, Passes},
    hierarchy::{PAGE_BITS, covered, page_key},
    step::Use,
};
use tracefan_trace::{
    Access,
    blocks::{Block, PerBlock, Records, Repeat},
};

/// In the order of [`super::hierarchy::ROUTES`].
pub type Fronts = [Front; 4];

#[derive(Clone, Copy)]
struct Miss {
    /// How many data accesses of the stretch come before it.
    position: usize,
    used: Use,
}

/// The first levels of the fetches or of the data.
struct Side<'a> {
    cache: &'a mut Front,
    tlb: &'a mut Front,
    line_bits: u32,
    address_space: u64,
    misses: &'a mut Vec<Miss>,
}

impl Side<'_> {
    /// `position` is only asked for at a miss.
    #[inline(always)]
    fn access(
        &mut self,
        [address, physical]: [u64; 2],
        size: u64,
        write: bool,
        position: impl Fn() -> usize,
    ) {
        let beyond = size.saturating_sub(1);
        let line = physical >> self.line_bits;
        if physical.wrapping_add(beyond) >> self.line_bits != line {
            return self.access_across_lines([address, physical], size, write, position());
        }
        self.use_page(address >> PAGE_BITS, address, &position);
        self.use_line(line, write, &position);
    }

    #[cold]
    #[inline(never)]
    fn access_across_lines(
        &mut self,
        [address, physical]: [u64; 2],
        size: u64,
        write: bool,
        position: usize,
    ) {
        for page in covered(address, size, PAGE_BITS) {
            self.use_page(page, address, || position);
        }
        for line in covered(physical, size, self.line_bits) {
            self.use_line(line, write, || position);
        }
    }

    #[inline(always)]
    fn use_page(&mut self, page: u64, address: u64, position: impl Fn() -> usize) {
        let key = page_key(page, address, self.address_space);
        if !self.tlb.hits_as_before(key, false) {
            look_up(self.tlb, key, false, position(), self.misses);
        }
    }

    #[inline(always)]
    fn use_line(&mut self, key: u64, write: bool, position: impl Fn() -> usize) {
        if !self.cache.hits_as_before(key, write) {
            look_up(self.cache, key, write, position(), self.misses);
        }
    }
}

#[cold]
#[inline(never)]
fn look_up(front: &mut Front, key: u64, write: bool, position: usize, misses: &mut Vec<Miss>) {
    misses.extend(
        front
            .look_up(key, write)
            .map(|used| Miss { position, used }),
    );
}

/// What a block's fetches need, apart from its code, which is larger and lies elsewhere in the host's memory.
#[derive(Clone, Copy)]
struct Fetches {
    address: u64,
    first_line: u64,
    /// A bit for each instruction that reaches into the next line, and for those of them that start before it.
    entering: u64,
    straddling: u64,
}

impl Fetches {
    /// `None` for the rare block that leaves its page, or has an instruction that enters two lines.
    fn of(block: Block, line_bits: u32) -> Option<Self> {
        let first = block.instruction(0);
        let mut fetches = Self {
            address: first.address,
            first_line: first.physical >> line_bits,
            entering: 0,
            straddling: 0,
        };
        let mut line = fetches.first_line;
        for (index, instruction) in block.instructions().enumerate() {
            let beyond = (instruction.bytes.len() as u64).checked_sub(1)?;
            let last_line = instruction.physical.checked_add(beyond)? >> line_bits;
            let last_page = instruction.address.checked_add(beyond)? >> PAGE_BITS;
            if last_page != first.address >> PAGE_BITS || last_line.wrapping_sub(line) > 1 {
                return None;
            }
            fetches.entering |= u64::from(last_line != line) << index;
            fetches.straddling |=
                u64::from(last_line != instruction.physical >> line_bits) << index;
            line = last_line;
        }
        Some(fetches)
    }
}

pub struct Batches {
    line_bits: u32,
    pub address_space: u64,
    blocks: PerBlock<Option<Fetches>>,
    fetch_misses: Vec<Miss>,
    data_misses: Vec<Miss>,
}

/// Goes through the runs at the start of `records`, and gives the records after them.
#[inline(never)]
fn fetch_runs<'a>(
    mut side: Side,
    mut records: Records<'a>,
    blocks: &mut PerBlock<Option<Fetches>>,
) -> Records<'a> {
    let mut earlier_accesses = 0;
    // Fetches from the page and the line of the one before hit, and change nothing.
    let mut same_page = 0;
    let mut same_line = 0;
    let repeats_hit = side.cache.passes != Passes::All && side.tlb.passes != Passes::All;
    while let Some(run) = records.next_run() {
        let block = run.block();
        let position = |instruction: usize| {
            let accesses = run.indexed_accesses();
            earlier_accesses
                + accesses
                    .take_while(|&(owner, _)| owner < instruction)
                    .count()
        };
        let completed = run.completed();
        let summed_up = || Fetches::of(block, side.line_bits).filter(|_| repeats_hit);
        match *blocks.get_or_insert_with(block, summed_up) {
            Some(fetches) if completed > 0 => {
                side.use_page(fetches.address >> PAGE_BITS, fetches.address, || {
                    earlier_accesses
                });
                let mut line = fetches.first_line;
                side.use_line(line, false, || earlier_accesses);
                same_page += completed as u64 - 1;
                same_line += completed as u64 - 1;
                let mut entering = fetches.entering & ((1 << completed) - 1);
                while entering != 0 {
                    let instruction = entering.trailing_zeros() as usize;
                    entering &= entering - 1;
                    line += 1;
                    side.use_line(line, false, || position(instruction));
                    same_line = same_line + (fetches.straddling >> instruction & 1) - 1;
                }
            }
            _ => {
                for (index, instruction) in block.instructions().take(completed).enumerate() {
                    let addresses = [instruction.address, instruction.physical];
                    side.access(addresses, instruction.bytes.len() as u64, false, || {
                        position(index)
                    });
                }
            }
        }
        earlier_accesses += run.accesses().len();
    }
    side.tlb.uses += same_page;
    side.cache.uses += same_line;
    records
}

#[inline(never)]
fn access_data(mut side: Side, accesses: impl Iterator<Item = Access>) {
    for (position, access) in accesses.enumerate() {
        let addresses = [access.address, access.physical];
        side.access(addresses, access.size.into(), access.kind.writes(), || {
            position
        });
    }
}

impl Batches {
    pub fn new(line_bits: u32) -> Self {
        Self {
            line_bits,
            address_space: 0,
            blocks: PerBlock::default(),
            fetch_misses: Vec::new(),
            data_misses: Vec::new(),
        }
    }

    fn sides<'a>(
        &'a mut self,
        fronts: &'a mut Fronts,
    ) -> (Side<'a>, Side<'a>, &'a mut PerBlock<Option<Fetches>>) {
        let [l1i, itlb, l1d, dtlb] = fronts;
        let side = |cache, tlb, misses| Side {
            cache,
            tlb,
            line_bits: self.line_bits,
            address_space: self.address_space,
            misses,
        };
        let fetches = side(l1i, itlb, &mut self.fetch_misses);
        (
            fetches,
            side(l1d, dtlb, &mut self.data_misses),
            &mut self.blocks,
        )
    }

    /// Takes the runs at the start of `records`.
    pub fn observe_runs(&mut self, fronts: &mut Fronts, records: &mut Records) {
        let (fetches, data, blocks) = self.sides(fronts);
        let rest = fetch_runs(fetches, records.clone(), blocks);
        access_data(data, rest.accesses_since(records));
        *records = rest;
    }

    pub fn observe_repeat(&mut self, fronts: &mut Fronts, repeat: Repeat) {
        let (mut fetches, data, _) = self.sides(fronts);
        let instruction = repeat.block().instruction(0);
        let addresses = [instruction.address, instruction.physical];
        fetches.access(addresses, instruction.bytes.len() as u64, false, || 0);
        access_data(
            data,
            (0..repeat.iterations()).flat_map(|it| repeat.accesses(it)),
        );
    }

    pub fn observe_accesses(
        &mut self,
        fronts: &mut Fronts,
        accesses: impl Iterator<Item = Access>,
    ) {
        access_data(self.sides(fronts).1, accesses);
    }

    /// What the first levels have passed on since the last call, which comes after each of the others.
    pub fn drain(&mut self) -> impl Iterator<Item = Use> {
        let mut fetches = self.fetch_misses.drain(..).peekable();
        let mut data = self.data_misses.drain(..).peekable();
        std::iter::from_fn(move || {
            let next_fetch = fetches.peek().map_or(usize::MAX, |miss| miss.position);
            let earlier = data.next_if(|miss| miss.position < next_fetch);
            Some(earlier.or_else(|| fetches.next())?.used)
        })
    }
}
