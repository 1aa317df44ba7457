//! Simulates a whole batch, with the same result as its events one by one.
//!
//! The first levels do not depend on those below. So the data accesses go through theirs in one flat pass and
//! the fetches in another, and only the misses are then merged in the order of execution. Of the fetches, only
//! those that enter another line are looked up.

use super::{
    hierarchy::{DATA, FETCH, Hierarchy, PAGE_BITS, Request, Route, page_key},
    level::Level,
};
use crate::per_block::PerBlock;
use tracefan_cpu::trace::{Access, AccessKind, Code, Record};
use tracefan_trace::Batch;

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
        if let Err(written_back) = self.tlb.hit_or_fill(key, false) {
            self.misses.push(Miss {
                position: position(),
                route: self.routes.1,
                key,
                written_back,
            });
        }
    }

    #[inline(always)]
    fn use_line(&mut self, key: u64, write: bool, position: impl Fn() -> usize) {
        if let Err(written_back) = self.cache.hit_or_fill(key, write) {
            self.misses.push(Miss {
                position: position(),
                route: self.routes.0,
                key,
                written_back,
            });
        }
    }
}

/// What a block's fetches need, apart from its code, which is larger and lies elsewhere in the host's memory.
struct Fetches {
    /// The virtual and the physical address.
    start: [u64; 2],
    /// The first instruction, and those that reach beyond the line in which the one before ended.
    entering: Box<[Fetch]>,
}

#[derive(Clone, Copy)]
struct Fetch {
    instruction: u8,
    len: u8,
    offset: u16,
}

impl Fetches {
    fn of(code: &Code, line_bits: u32) -> Self {
        let line_at = |offset: usize| code.address.0.wrapping_add(offset as u64) >> line_bits;
        let enters = |&index: &usize| {
            let (start, end) = (code.offset_of(index), code.offset_of(index + 1));
            index == 0 || line_at(start.saturating_sub(1)) != line_at(end.saturating_sub(1))
        };
        let fetch = |index| Fetch {
            instruction: index as u8,
            len: code.instruction(index).len() as u8,
            offset: code.offset_of(index) as u16,
        };
        Self {
            start: [code.address.0, code.physical.0],
            entering: (0..code.ends.len()).filter(enters).map(fetch).collect(),
        }
    }
}

#[derive(Default)]
pub struct Batches {
    blocks: PerBlock<Fetches>,
    fetch_misses: Vec<Miss>,
    data_misses: Vec<Miss>,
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
    fn observe_rare(&mut self, record: Record, accesses: &[Access], code: &[Code]) {
        let mut steps = 0..1;
        let mut direction = 1;
        match record {
            Record::Repeat {
                block,
                iterations,
                backward,
                ..
            } => {
                let code = &code[block as usize];
                let len = code.instruction(0).len() as u64;
                self.access(
                    FETCH,
                    [code.address.0, code.physical.0],
                    len,
                    Request::Read,
                    &mut |_, _| {},
                );
                steps = 0..i64::from(iterations);
                direction = if backward { -1 } else { 1 };
            }
            Record::AddressSpace { root } => self.switch_to(root.start().0),
            Record::Interrupt { .. } | Record::Run { .. } => {}
        }
        for step in steps {
            for access in accesses {
                let moved = direction * step * i64::from(access.shape.size);
                let addresses =
                    [access.address.0, access.physical.0].map(|it| it.wrapping_add_signed(moved));
                let request = if access.shape.kind == AccessKind::Read {
                    Request::Read
                } else {
                    Request::Write
                };
                self.access(
                    DATA,
                    addresses,
                    access.shape.size.into(),
                    request,
                    &mut |_, _| {},
                );
            }
        }
    }
}

/// Goes through the runs at the start of `records`. Gives their number, and that of their accesses.
fn fetch_runs(
    mut side: Side,
    records: &[Record],
    accesses: &[Access],
    code: &[Code],
    blocks: &mut [Option<Fetches>],
) -> (usize, usize) {
    let (mut runs, mut claimed, mut sure_hits) = (0, 0, 0);
    for &record in records {
        let Record::Run {
            instructions,
            accesses: count,
            block,
        } = record
        else {
            break;
        };
        let block = block as usize;
        let fetches =
            blocks[block].get_or_insert_with(|| Fetches::of(&code[block], side.line_bits));
        sure_hits += u64::from(instructions);
        for fetch in fetches
            .entering
            .iter()
            .take_while(|fetch| fetch.instruction < instructions)
        {
            let position = || {
                let own = accesses[claimed..].iter().take(count.into());
                claimed
                    + own
                        .take_while(|access| access.shape.instruction <= fetch.instruction)
                        .count()
            };
            let addresses = fetches
                .start
                .map(|start| start.wrapping_add(fetch.offset.into()));
            side.access(addresses, fetch.len.into(), false, position);
            sure_hits -= 1;
        }
        runs += 1;
        claimed += usize::from(count);
    }
    side.cache.counts.accesses += sure_hits;
    side.tlb.counts.accesses += sure_hits;
    (runs, claimed)
}

fn access_data(mut side: Side, accesses: &[Access]) {
    for (position, access) in accesses.iter().enumerate() {
        let addresses = [access.address.0, access.physical.0];
        let write = access.shape.kind != AccessKind::Read;
        side.access(addresses, access.shape.size.into(), write, || position);
    }
}

impl Batches {
    pub fn observe(&mut self, hierarchy: &mut Hierarchy, batch: Batch) {
        if !hierarchy.has_all_first_levels() {
            return batch.for_each(|event| hierarchy.observe(event, &mut |_, _| {}));
        }
        let (buffer, code) = (batch.raw.buffer, batch.raw.code);
        let (mut records, mut accesses) = (&buffer.records[..], &buffer.accesses[..]);
        while let Some(&first) = records.first() {
            let (done, claimed) = match first {
                Record::Run { .. } => self.observe_runs(hierarchy, records, accesses, batch),
                _ => {
                    hierarchy.observe_rare(first, &accesses[..first.accesses()], code);
                    (1, first.accesses())
                }
            };
            (records, accesses) = (&records[done..], &accesses[claimed..]);
        }
    }

    fn observe_runs(
        &mut self,
        hierarchy: &mut Hierarchy,
        records: &[Record],
        accesses: &[Access],
        batch: Batch,
    ) -> (usize, usize) {
        let side = hierarchy
            .side(FETCH, &mut self.fetch_misses)
            .expect("the first levels are there");
        let (runs, claimed) = fetch_runs(
            side,
            records,
            accesses,
            batch.raw.code,
            self.blocks.of(batch),
        );
        let side = hierarchy
            .side(DATA, &mut self.data_misses)
            .expect("the first levels are there");
        access_data(side, &accesses[..claimed]);

        let mut data_misses = self.data_misses.drain(..).peekable();
        for fetch_miss in self.fetch_misses.drain(..) {
            while let Some(earlier) =
                data_misses.next_if(|miss| miss.position < fetch_miss.position)
            {
                hierarchy.pass_on(earlier);
            }
            hierarchy.pass_on(fetch_miss);
        }
        data_misses.for_each(|miss| hierarchy.pass_on(miss));
        (runs, claimed)
    }
}
