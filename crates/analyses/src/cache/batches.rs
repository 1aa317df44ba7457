//! Simulates a whole batch, with the same result as its events one by one.
//!
//! The first levels do not depend on those below. So the data accesses go through theirs in one flat pass and
//! the fetches in another, and only the misses are then merged in the order of execution. Of the fetches, only
//! the first of a run and those that enter another line are looked up.

use super::{
    hierarchy::{DATA, FETCH, Hierarchy, PAGE_BITS, Request, Route, page_key},
    level::Level,
};
use tracefan_trace::{
    Access, Batch, Event,
    blocks::{Block, PerBlock, Record, Records},
};

/// A request that a first level passes on.
#[derive(Clone, Copy)]
struct Miss {
    /// How many data accesses of the stretch come before it.
    position: usize,
    route: Route,
    key: u64,
    written_back: Option<u64>,
}

/// The first levels of the fetches or of the data.
struct Side<'a> {
    cache: &'a mut Level,
    tlb: &'a mut Level,
    routes: (Route, Route),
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
            return self.access_across_lines([address, physical], beyond, write, position());
        }
        self.use_page(address >> PAGE_BITS, address, &position);
        self.use_line(line, write, &position);
    }

    #[cold]
    #[inline(never)]
    fn access_across_lines(
        &mut self,
        [address, physical]: [u64; 2],
        beyond: u64,
        write: bool,
        position: usize,
    ) {
        let covered = |start: u64, bits| start >> bits..=start.saturating_add(beyond) >> bits;
        for page in covered(address, PAGE_BITS) {
            self.use_page(page, address, || position);
        }
        for line in covered(physical, self.line_bits) {
            self.use_line(line, write, || position);
        }
    }

    #[inline(always)]
    fn use_page(&mut self, page: u64, address: u64, position: impl Fn() -> usize) {
        let key = page_key(page, address, self.address_space);
        if !self.tlb.hits_as_before(key, false) {
            look_up(self.tlb, self.routes.1, key, false, position(), self.misses);
        }
    }

    #[inline(always)]
    fn use_line(&mut self, key: u64, write: bool, position: impl Fn() -> usize) {
        if !self.cache.hits_as_before(key, write) {
            look_up(
                self.cache,
                self.routes.0,
                key,
                write,
                position(),
                self.misses,
            );
        }
    }
}

#[cold]
#[inline(never)]
fn look_up(
    level: &mut Level,
    route: Route,
    key: u64,
    write: bool,
    position: usize,
    misses: &mut Vec<Miss>,
) {
    if let Err(written_back) = level.hit_or_fill(key, write) {
        misses.push(Miss {
            position,
            route,
            key,
            written_back,
        });
    }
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

#[derive(Default)]
pub struct Batches {
    blocks: PerBlock<Option<Fetches>>,
    fetch_misses: Vec<Miss>,
    data_misses: Vec<Miss>,
    /// Only with several CPUs.
    written: Vec<Access>,
}

impl Hierarchy {
    fn side<'a>(
        &'a mut self,
        routes: (Route, Route),
        misses: &'a mut Vec<Miss>,
    ) -> Option<Side<'a>> {
        let Ok([Some(cache), Some(tlb)]) = self.levels.get_disjoint_mut([routes.0[0], routes.1[0]])
        else {
            return None;
        };
        Some(Side {
            cache,
            tlb,
            routes,
            line_bits: self.line_bits,
            address_space: self.address_space,
            misses,
        })
    }

    fn pass_on(&mut self, miss: Miss) {
        let below = &miss.route[1..];
        self.request(below, miss.key, Request::Read, &mut |_, _| {});
        if let Some(key) = miss.written_back {
            self.request(below, key, Request::WriteBack, &mut |_, _| {});
        }
    }

    /// Any record but a run of a block.
    fn observe_rare(&mut self, record: Record) {
        match record {
            Record::Repeat(repeat) => {
                let instruction = repeat.block().instruction(0);
                let addresses = [instruction.address, instruction.physical];
                let len = instruction.bytes.len() as u64;
                self.access(FETCH, addresses, len, Request::Read, &mut |_, _| {});
                for iteration in 0..repeat.iterations() {
                    for access in repeat.accesses(iteration) {
                        self.observe(Event::Access(access), &mut |_, _| {});
                    }
                }
            }
            Record::Interrupt(interrupt) => {
                for access in interrupt.accesses() {
                    self.observe(Event::Access(access), &mut |_, _| {});
                }
            }
            Record::AddressSpace { root, .. } => self.switch_to(root),
            Record::Cpu { number, .. } => self.switch_cpu(number),
            _ => {}
        }
    }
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
        match *blocks.get_or_insert_with(block, || Fetches::of(block, side.line_bits)) {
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
    side.tlb.counts.accesses += same_page;
    side.cache.counts.accesses += same_line;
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
    pub fn observe(&mut self, hierarchy: &mut Hierarchy, batch: Batch) {
        if !hierarchy.has_all_first_levels() {
            return batch.for_each(|event| hierarchy.observe(event, &mut |_, _| {}));
        }
        let mut records = batch.records();
        loop {
            self.observe_runs(hierarchy, &mut records);
            match records.next() {
                Some(record) => hierarchy.observe_rare(record),
                None => return,
            }
        }
    }

    /// Takes the runs at the start of `records`.
    fn observe_runs(&mut self, hierarchy: &mut Hierarchy, records: &mut Records) {
        let side = hierarchy
            .side(FETCH, &mut self.fetch_misses)
            .expect("the first levels are there");
        let rest = fetch_runs(side, records.clone(), &mut self.blocks);
        let side = hierarchy
            .side(DATA, &mut self.data_misses)
            .expect("the first levels are there");
        access_data(side, rest.accesses_since(records));
        if hierarchy.cores.is_some() {
            self.written
                .extend(rest.accesses_since(records).filter(|it| it.kind.writes()));
        }
        *records = rest;

        let mut data_misses = self.data_misses.drain(..).peekable();
        for fetch_miss in self.fetch_misses.drain(..) {
            while let Some(earlier) =
                data_misses.next_if(|miss| miss.position < fetch_miss.position)
            {
                hierarchy.pass_on(earlier);
            }
            hierarchy.pass_on(fetch_miss);
        }
        for miss in data_misses {
            hierarchy.pass_on(miss);
        }
        for access in self.written.drain(..) {
            hierarchy.invalidate_copies(access);
        }
    }
}
