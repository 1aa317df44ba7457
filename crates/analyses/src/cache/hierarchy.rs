//! Write-back, write-allocate caches by physical address, and TLBs by virtual page.

use super::{Config, Counts, LEVELS, cores::Cores, level::Level};
use tracefan_trace::Event;

/// The levels that a request passes, as indices into [`LEVELS`].
pub(super) type Route = &'static [usize];
pub(super) const FETCH: (Route, Route) = (&[0, 2, 3], &[4, 6]);
pub(super) const DATA: (Route, Route) = (&[1, 2, 3], &[5, 6]);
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

/// A page's key in a TLB, for an access that starts at `address`. The kernel's pages are the same in all spaces.
#[inline(always)]
pub(super) fn page_key(page: u64, address: u64, address_space: u64) -> u64 {
    let tag = if address >> 63 == 0 { address_space } else { 0 };
    (page % (1 << PAGE_NUMBER_BITS)) | tag
}

pub(super) type Levels = [Option<Level>; LEVELS.len()];

pub struct Hierarchy {
    pub(super) config: Config,
    pub(super) line_bits: u32,
    /// Those of the running CPU, and the shared one.
    pub(super) levels: Levels,
    /// Only if there are several.
    pub(super) cores: Option<Box<Cores>>,
    /// Tells the pages of the running process from those of others.
    pub(super) address_space: u64,
    /// The virtual and the physical line of the last fetch, where another one can only hit and changes nothing.
    pub(super) fetched: Option<[u64; 2]>,
}

impl Hierarchy {
    pub fn new(config: &Config) -> Self {
        let levels = config.levels.map(|level| level.map(Level::new));
        Self {
            line_bits: config.line_bytes.ilog2(),
            config: *config,
            levels,
            cores: None,
            address_space: 0,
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
                let request = if it.kind.writes() {
                    Request::Write
                } else {
                    Request::Read
                };
                self.access(
                    DATA,
                    [it.address, it.physical],
                    it.size.into(),
                    request,
                    memory,
                );
                if self.cores.is_some() {
                    self.invalidate_copies(it);
                }
            }
            Event::AddressSpace { root, .. } => self.switch_to(root),
            Event::Cpu { number, .. } => self.switch_cpu(number),
            _ => {}
        }
    }

    pub(super) fn switch_to(&mut self, root: u64) {
        self.fetched = None;
        self.address_space = root >> PAGE_BITS << PAGE_NUMBER_BITS & u64::MAX >> 2;
    }

    pub(super) fn has_all_first_levels(&self) -> bool {
        [FETCH.0, FETCH.1, DATA.0, DATA.1]
            .iter()
            .all(|route| self.levels[route[0]].is_some())
    }

    #[inline(always)]
    fn fetch(&mut self, addresses: [u64; 2], size: u64, memory: &mut dyn FnMut(u64, bool)) {
        let lines =
            |offset| Some(addresses.map(|address| address.wrapping_add(offset) >> self.line_bits));
        let first = lines(0);
        let last = lines(size.saturating_sub(1));
        match &mut self.levels {
            [Some(l1i), _, _, _, Some(itlb), ..] if first == self.fetched && last == first => {
                l1i.counts.accesses += 1;
                itlb.counts.accesses += 1;
            }
            _ => {
                self.access(FETCH, addresses, size, Request::Read, memory);
                self.fetched = last;
            }
        }
    }

    #[inline(always)]
    pub(super) fn access(
        &mut self,
        (caches, tlbs): (Route, Route),
        [address, physical]: [u64; 2],
        size: u64,
        request: Request,
        memory: &mut dyn FnMut(u64, bool),
    ) {
        let covered = |start: u64, bits| {
            start >> bits..(start.saturating_add(size.saturating_sub(1)) >> bits) + 1
        };

        for page in covered(address, PAGE_BITS) {
            self.request(
                tlbs,
                page_key(page, address, self.address_space),
                Request::Read,
                &mut |_, _| {},
            );
        }
        for line in covered(physical, self.line_bits) {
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
        self.request(below, key, Request::Read, memory);
        if let Some(key) = evicted {
            self.request(below, key, Request::WriteBack, memory);
        }
    }

    /// Those of each CPU in turn. The shared one is among the first CPU's.
    pub(super) fn levels(&mut self) -> impl Iterator<Item = &mut Level> {
        if self.cores.is_some() {
            self.switch_cpu(0);
        }
        let others = self.cores.iter_mut().flat_map(|cores| &mut cores.waiting);
        self.levels.iter_mut().chain(others.flatten()).flatten()
    }

    pub(super) fn start_counting(&mut self) {
        let others = self.cores.iter_mut().flat_map(|cores| &mut cores.waiting);
        let levels = self.levels.iter_mut().chain(others.flatten());
        levels.flatten().for_each(Level::start_counting);
    }

    pub(super) fn continue_with(&mut self, mut later: Self) {
        self.fetched = None;
        if later.cores.is_some() {
            self.switch_cpu(later.cpu_count() - 1);
            later.switch_cpu(0);
        }
        let others = later.cores.into_iter().flat_map(|cores| cores.waiting);
        let theirs = later.levels.into_iter().chain(others.flatten()).flatten();
        for (ours, theirs) in self.levels().zip(theirs) {
            ours.continue_with(theirs);
        }
    }
}
