//! Write-back, write-allocate caches by physical address, and TLBs by virtual page.

use super::{Config, Counts, LEVELS, cores::Cores, level::Level};
use std::ops::Range;
use tracefan_trace::Event;

/// The levels that a request passes, as indices into [`LEVELS`].
pub(super) type Route = &'static [usize];
/// Through the caches and through the TLBs, for fetches and then for data.
pub(super) const ROUTES: [Route; 4] = [&[0, 2, 3], &[4, 6], &[1, 2, 3], &[5, 6]];
const FETCH: (Route, Route) = (ROUTES[0], ROUTES[1]);
const DATA: (Route, Route) = (ROUTES[2], ROUTES[3]);
/// The one level that all CPUs share.
pub(super) const SHARED: usize = 3;
pub(super) const PAGE_BITS: u32 = 12;
const PAGE_NUMBER_BITS: u32 = 36;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Request {
    Read,
    Write,
    /// From the level above. It is no use of the line.
    WriteBack,
}

impl Request {
    #[inline(always)]
    pub(super) fn of(write: bool) -> Self {
        if write { Self::Write } else { Self::Read }
    }
}

/// The units of `1 << bits` bytes that an access covers.
#[inline(always)]
pub(super) fn covered(start: u64, size: u64, bits: u32) -> Range<u64> {
    start >> bits..(start.saturating_add(size.saturating_sub(1)) >> bits) + 1
}

/// Tells the pages of the process with this page table from those of others.
pub(super) fn address_space(root: u64) -> u64 {
    root >> PAGE_BITS << PAGE_NUMBER_BITS & u64::MAX >> 2
}

/// A page's key in a TLB, for an access that starts at `address`. The kernel's pages are the same in all spaces.
#[inline(always)]
pub(super) fn page_key(page: u64, address: u64, address_space: u64) -> u64 {
    let tag = if address >> 63 == 0 { address_space } else { 0 };
    (page % (1 << PAGE_NUMBER_BITS)) | tag
}

pub(super) type Levels = [Option<Level>; LEVELS.len()];

pub struct Hierarchy {
    pub(super) config: Config,
    line_bits: u32,
    /// Those of the running CPU, and the shared one.
    pub(super) levels: Levels,
    /// Only if there are several.
    pub(super) cores: Option<Box<Cores>>,
    address_space: u64,
    pub(super) is_counting: bool,
    /// The virtual and the physical line of the last fetch, where another one can only hit and changes nothing.
    pub(super) fetched: Option<[u64; 2]>,
}

impl Hierarchy {
    pub fn new(config: &Config) -> Self {
        let levels = config.levels.map(|level| Some(Level::new(level?, true)));
        Self {
            line_bits: config.line_bytes.ilog2(),
            config: *config,
            levels,
            cores: None,
            address_space: 0,
            is_counting: true,
            fetched: None,
        }
    }

    /// Of all CPUs together.
    pub fn counts(&self) -> impl Iterator<Item = (&'static str, Counts)> {
        self.totals().map(|total| (total.name, total.counts))
    }

    /// `memory` gets the address of each line that passes the last cache, and whether it is written.
    #[inline(always)]
    pub fn observe(&mut self, event: Event, memory: &mut dyn FnMut(u64, bool)) {
        match event {
            Event::Instruction(it) | Event::PartialInstruction(it) => {
                self.fetch([it.address, it.physical], it.bytes.len() as u64, memory);
            }
            Event::Access(it) => {
                let (size, write) = (it.size.into(), it.kind.writes());
                self.access(
                    DATA,
                    [it.address, it.physical],
                    size,
                    Request::of(write),
                    memory,
                );
                if write && self.cores.is_some() {
                    covered(it.physical, size, self.line_bits)
                        .for_each(|line| self.invalidate_copies(line));
                }
            }
            Event::AddressSpace { root, .. } => {
                self.fetched = None;
                self.address_space = address_space(root);
            }
            Event::Cpu { number, .. } => self.switch_cpu(number),
            _ => {}
        }
    }

    #[inline(always)]
    fn fetch(&mut self, addresses: [u64; 2], size: u64, memory: &mut dyn FnMut(u64, bool)) {
        let lines =
            |offset| Some(addresses.map(|address| address.wrapping_add(offset) >> self.line_bits));
        let first = lines(0);
        let last = lines(size.saturating_sub(1));
        match &mut self.levels {
            [Some(l1i), _, _, _, Some(itlb), ..] if first == self.fetched && last == first => {
                l1i.count_hits(1);
                itlb.count_hits(1);
            }
            _ => {
                self.access(FETCH, addresses, size, Request::Read, memory);
                self.fetched = last;
            }
        }
    }

    #[inline(always)]
    fn access(
        &mut self,
        (caches, tlbs): (Route, Route),
        [address, physical]: [u64; 2],
        size: u64,
        request: Request,
        memory: &mut dyn FnMut(u64, bool),
    ) {
        for page in covered(address, size, PAGE_BITS) {
            self.request(
                tlbs,
                page_key(page, address, self.address_space),
                Request::Read,
                &mut |_, _| {},
            );
        }
        for line in covered(physical, size, self.line_bits) {
            self.request(caches, line, request, memory);
        }
    }

    #[inline(always)]
    pub(super) fn request(
        &mut self,
        route: Route,
        key: u64,
        request: Request,
        memory: &mut dyn FnMut(u64, bool),
    ) {
        if self.cores.is_some() && route == [SHARED] && request == Request::Read {
            self.collect_written_copies(key, memory);
        }
        let first = route.first().and_then(|&index| self.levels[index].as_mut());
        if !first.is_some_and(|level| {
            level.hits(key, request != Request::Read, request != Request::WriteBack)
        }) {
            self.miss(route, key, request, memory);
        }
    }

    #[inline(never)]
    fn miss(
        &mut self,
        route: Route,
        key: u64,
        request: Request,
        memory: &mut dyn FnMut(u64, bool),
    ) {
        let Some((&index, below)) = route.split_first() else {
            return memory(key << self.line_bits, request != Request::Read);
        };
        let Some(level) = &mut self.levels[index] else {
            return self.request(below, key, request, memory);
        };
        let evicted = level.fill(key, request != Request::Read);
        self.pass_on(below, key, evicted, memory);
    }

    /// After a miss of `key` in the level above `below`.
    #[inline(always)]
    pub(super) fn pass_on(
        &mut self,
        below: Route,
        key: u64,
        written_back: Option<u64>,
        memory: &mut dyn FnMut(u64, bool),
    ) {
        self.request(below, key, Request::Read, memory);
        if let Some(key) = written_back {
            self.request(below, key, Request::WriteBack, memory);
        }
    }

    /// While it does not count, the levels change as before.
    pub fn set_counting(&mut self, is_counting: bool) {
        self.is_counting = is_counting;
        let others = self.cores.iter_mut().flat_map(|cores| &mut cores.waiting);
        for level in self.levels.iter_mut().chain(others.flatten()).flatten() {
            level.is_counting = is_counting;
        }
    }
}
