//! Decides what may run natively, and runs it.

pub use crate::vcpu::Stop;

use crate::{
    Capabilities, Error,
    hazard::{Hazard, Neighbour, Rules, Scanner},
    shadow::{PERMISSIONS, REGION_SHIFT, Shadow, frame_of, is_executable},
    supervisor::Supervisor,
    vcpu::Vcpu,
};
use rustc_hash::{FxHashMap, FxHashSet};
use std::{
    ops::Range,
    time::{Duration, Instant},
};
use tracefan_cpu::{Change, Cpu, Frame, FrameSet, PAGE_SIZE, Region, Usage, Virtual, pte};

/// Regions of the lower half. Nothing above is ever mapped for ring 3.
const USER_REGIONS: u64 = 1 << (47 - REGION_SHIFT);
/// At most this many regions are filled before one burst.
const MAX_FILLS: usize = 1024;
const REGION_PAGES: usize = 512;
/// Around a page that the interpreter has used, this many are filled. A kernel maps as many at one fault.
const NEIGHBOURS: usize = 16;
/// Starting afresh at a checkpoint may cost the guest one part in this many of its time.
const REFRESH_SHARE: u32 = 40;

/// How the pages that native execution writes are found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DirtyTracking {
    /// By the dirty bits of the private tables.
    #[default]
    Scan,
    /// By a fault into the interpreter at each page's first write in an interval.
    WriteProtect,
}

/// One stretch of native execution.
#[derive(Clone, Copy, Debug)]
pub struct Burst {
    pub stop: Stop,
    pub time: Duration,
}

/// When to drop the private tables. Their bits cannot be cleared in any cheaper way, so until then a page
/// that was used once counts in every interval: a superset, which is correct but costs space and loading.
struct Refresh {
    last: Instant,
    /// What was mapped when the tables were last dropped, until it is known how much of that came back.
    dropped: Option<FrameSet>,
    /// The pages that came back, each at the price of a first touch.
    hot_pages: u32,
}

pub struct Engine {
    /// Declared first, so that it goes before the private memory does.
    vcpu: Vcpu,
    shadow: Shadow,
    scanner: Scanner,
    capabilities: Capabilities,
    tracking: DirtyTracking,
    refresh: Refresh,
    /// KVM still remembers tables that were dropped.
    must_forget: bool,
    changes: Vec<Change>,
    /// For the regions where more may be allowed now: the pages to look at.
    used: FxHashMap<u64, Range<usize>>,
    /// How often a translation of the lower half has ceased to hold, or code has been overwritten.
    unmappings: u64,
    /// Frames that only the interpreter may use, until the tables are next dropped.
    withheld: FxHashSet<Frame>,
}

impl Engine {
    /// An engine for `cpu`, to be used on the calling thread.
    pub fn new(
        cpu: &mut Cpu,
        capabilities: &Capabilities,
        tracking: DirtyTracking,
    ) -> Result<Self, Error> {
        let layout = cpu.ram().layout();
        let shadow = Shadow::new(Supervisor::new(layout)?, layout.frame_limit());
        let mut vcpu = Vcpu::new(
            &capabilities.device,
            cpu.ram().clone(),
            &shadow.supervisor,
            cpu.model(),
        )?;
        vcpu.thread_traps_rdtsc = capabilities.thread_traps_rdtsc;
        let mut engine = Self {
            vcpu,
            shadow,
            scanner: Scanner::new(Rules {
                model: cpu.model(),
                has_several_cpus: cpu.cpus().are_several(),
                traps_cpuid: capabilities.traps_cpuid,
            }),
            capabilities: capabilities.clone(),
            tracking,
            refresh: Refresh {
                last: Instant::now(),
                dropped: None,
                hot_pages: 0,
            },
            must_forget: false,
            changes: Vec::new(),
            used: FxHashMap::default(),
            unmappings: 0,
            withheld: FxHashSet::default(),
        };
        engine.follow(cpu);
        Ok(engine)
    }

    /// Takes in what the interpreter has changed. Call it often enough to keep that list short.
    pub fn follow(&mut self, cpu: &mut Cpu) {
        cpu.take_changes(&mut self.changes);
        if self.changes.is_empty() {
            return;
        }
        let mut changes = std::mem::take(&mut self.changes);
        for change in changes.drain(..) {
            match change {
                Change::Unmapped { table, range } => {
                    self.unmappings += u64::from(range.start().0 >> REGION_SHIFT < USER_REGIONS);
                    self.shadow.unmap(table, &range);
                }
                Change::Marked(table) => self.shadow.footprint_mut().note(table, true),
                Change::Watched(frame) if self.shadow.is_writable(frame) => {
                    self.shadow.unmap_frame(frame)
                }
                Change::CodeWritten(frame) => {
                    self.unmappings += 1;
                    self.scanner.forget(frame);
                    if self.shadow.is_executable(frame) {
                        self.shadow.unmap_frame(frame);
                    }
                }
                Change::Used {
                    address,
                    frame,
                    writes,
                    is_fetch,
                } => {
                    self.shadow.footprint_mut().note(frame, writes);
                    if self.used.len() >= MAX_FILLS || self.will_fill(address) {
                        continue;
                    }
                    let entry = self.shadow.entry(cpu.root(), address);
                    let lacks_right = entry == 0
                        || writes && entry & pte::WRITABLE == 0
                        || is_fetch
                            && !is_executable(entry)
                            && !self.scanner.is_known_hazard(frame);
                    if lacks_right {
                        self.fill_later(address, NEIGHBOURS);
                    }
                }
                Change::Watched(_) => {}
            }
        }
        self.changes = changes;
    }

    fn will_fill(&self, address: Virtual) -> bool {
        let page = (address.0 >> 12) as usize % REGION_PAGES;
        let pages = self.used.get(&(address.0 >> REGION_SHIFT));
        pages.is_some_and(|pages| pages.contains(&page))
    }

    /// Has the next burst start with entries for `address`, and for up to `reach` pages on either side.
    fn fill_later(&mut self, address: Virtual, reach: usize) {
        let page = (address.0 >> 12) as usize % REGION_PAGES;
        let near = page.saturating_sub(reach)..(page + reach + 1).min(REGION_PAGES);
        let pages = self
            .used
            .entry(address.0 >> REGION_SHIFT)
            .or_insert(near.clone());
        *pages = pages.start.min(near.start)..pages.end.max(near.end);
    }

    /// Whether page `index` of the region at `start` may run natively.
    fn may_execute(&mut self, cpu: &mut Cpu, start: Virtual, guest: &Region, index: usize) -> bool {
        let frame = frame_of(guest.entries[index]);
        // Scanning is left until the interpreter has run something there.
        if !cpu.holds_code(frame) || self.scanner.is_known_hazard(frame) {
            return false;
        }
        cpu.watch_whole_code(frame);
        let neighbours = [index as i64 - 1, index as i64 + 1].map(|index| {
            match guest.entries.get(index as usize) {
                Some(entry) if entry & pte::NO_EXECUTE != 0 => Neighbour::Data,
                _ => cpu
                    .probe(start.wrapping_add(index * PAGE_SIZE as i64))
                    .map_or(Neighbour::Unknown, |page| Neighbour::Code(page.frame())),
            }
        });
        !self.scanner.has_hazard(cpu.ram(), frame, neighbours)
    }

    /// Brings a region's private entries up to what the guest's tables allow.
    fn fill(&mut self, cpu: &mut Cpu, region: u64, mut pages: Range<usize>) {
        let start = Virtual(region << REGION_SHIFT);
        let table = self.shadow.table(cpu.root(), region);
        if table.is_none() {
            pages = 0..REGION_PAGES;
        }
        // The scan for hazards looks at a page's neighbours.
        let with_neighbours = pages.start.saturating_sub(1)..(pages.end + 1).min(REGION_PAGES);
        let Some(guest) = (region < USER_REGIONS)
            .then(|| cpu.user_region(start, with_neighbours))
            .flatten()
        else {
            return;
        };
        let mut changes = Vec::new();
        for index in pages {
            let allowed = guest.entries[index];
            let old = table.map_or(0, |table| self.shadow.supervisor.read(table.entry(index).0));
            if allowed == 0 || allowed == old & PERMISSIONS {
                continue;
            }
            let frame = frame_of(allowed);
            if self.withheld.contains(&frame) {
                continue;
            }
            let touched = cpu.usage().touched.contains(frame);
            let written = cpu.usage().written.contains(frame);
            let mut new = allowed;
            if cpu.is_watched(frame)
                || self.tracking == DirtyTracking::WriteProtect
                    && !written
                    && old & pte::WRITABLE == 0
            {
                new &= !pte::WRITABLE;
            }
            if is_executable(new)
                && !is_executable(old)
                && !self.may_execute(cpu, start, &guest, index)
            {
                new |= pte::NO_EXECUTE;
            }
            if new != old & PERMISSIONS {
                // A first touch is several times cheaper with these bits set, and these frames count anyway.
                let dirty = if written && new & pte::WRITABLE != 0 {
                    pte::DIRTY
                } else {
                    0
                };
                changes.push((
                    index,
                    new | pte::USER | dirty | if touched { pte::ACCESSED } else { 0 },
                ));
            }
        }
        if !changes.is_empty() {
            self.shadow.set(guest.tables, region, &changes);
        }
    }

    /// Drops all private tables unless `tables` more fit into the pool.
    fn make_room(&mut self, tables: usize) {
        if self.shadow.supervisor.free_tables() < tables {
            self.shadow.clear(true);
            self.must_forget = true;
        }
    }

    /// What keeps the page at RIP from running natively, if that is known.
    pub fn hazard_at_rip(&self, cpu: &mut Cpu) -> Option<Hazard> {
        let rip = cpu.rip();
        self.scanner
            .known_hazard(cpu.probe(rip)?.frame(), rip.page())
    }

    /// Runs `cpu`, which must be in plain user mode, natively until it faults or `deadline` comes. Gives
    /// `None`, having run nothing, if the code at RIP must be interpreted.
    ///
    /// Unless the burst ends in a timeout, the interpreter must run the next instruction.
    pub fn run(&mut self, cpu: &mut Cpu, deadline: Instant) -> Result<Option<Burst>, Error> {
        self.follow(cpu);
        let rip = cpu.rip();
        if !is_executable(self.shadow.entry(cpu.root(), rip)) {
            self.fill_later(rip, NEIGHBOURS);
        }
        self.make_room(4 * self.used.len());
        for (region, pages) in std::mem::take(&mut self.used) {
            self.fill(cpu, region, pages);
        }
        // Filling walks the guest's tables, which may put more frames under watch.
        self.follow(cpu);
        self.make_room(self.shadow.tables_to_prepare(cpu.root()));
        if !is_executable(self.shadow.entry(cpu.root(), rip)) {
            return Ok(None);
        }

        if std::mem::take(&mut self.must_forget) {
            self.vcpu.forget_tables()?;
        }
        let (root, stale) = self.shadow.prepare(cpu.root());
        self.vcpu.rewrite(&self.shadow.supervisor, root, &stale)?;
        if !self.shadow.footprint().is_open() {
            cpu.forget_user_translations();
            self.shadow.footprint_mut().open();
        }
        let mut state = cpu.user_state();
        let start = Instant::now();
        let stop = self
            .vcpu
            .run(&self.shadow.supervisor, root, &mut state, deadline)?;
        let time = start.elapsed();
        cpu.set_user_state(&state);
        // If the guest has the page, it was the private tables that fell short.
        if let Stop::PageFault(address) = stop
            && cpu.probe(address).is_some()
        {
            self.fill_later(address, REGION_PAGES);
        }
        Ok(Some(Burst { stop, time }))
    }

    /// Adds the frames that [`Self::take_usage`] would give as written.
    pub fn add_written(&self, frames: &mut FrameSet) {
        frames.union_with(self.shadow.harvested_writes());
        for frame in self.shadow.dirty_frames(None) {
            frames.insert(frame);
        }
    }

    /// At a checkpoint: the frames that native execution may have used in the interval.
    pub fn take_usage(&mut self, cpu: &mut Cpu) -> Usage {
        self.follow(cpu);
        let usage = self.shadow.take_usage();
        let refresh = &mut self.refresh;
        if let Some(dropped) = refresh.dropped.take() {
            refresh.hot_pages = dropped.shared_with(&usage.touched) as u32;
        }
        let cost =
            self.capabilities.reset_time + self.capabilities.first_touch_time * refresh.hot_pages;
        if self.tracking == DirtyTracking::WriteProtect
            || refresh.last.elapsed() >= cost * REFRESH_SHARE
        {
            refresh.last = Instant::now();
            refresh.dropped = Some(usage.touched.clone());
            self.shadow.clear(false);
            self.withheld.clear();
            self.must_forget = true;
        }
        usage
    }
}

/// The running task's footprint: a superset of what it has used, natively or not, since its place was last
/// exact. Each of these is as of the last [`Engine::follow`].
impl Engine {
    /// The place is exact again. The next burst starts a new footprint.
    #[inline]
    pub fn close_footprint(&mut self, cpu: &mut Cpu) {
        cpu.keep_user_translations();
        self.shadow.footprint_mut().close();
    }

    pub fn may_have_used(&self, frame: Frame) -> bool {
        self.shadow.is_mapped(frame) || self.shadow.footprint().has_used(frame)
    }

    pub fn may_have_written(&self, frame: Frame) -> bool {
        self.shadow.is_writable(frame) || self.shadow.footprint().written().contains(&frame)
    }

    /// The frames that a task in the address space `root` may have changed. One may come more than once.
    pub fn written_frames(&self, root: Frame) -> impl Iterator<Item = Frame> {
        let interpreted = self.shadow.footprint().written().iter().copied();
        interpreted.chain(self.shadow.dirty_frames(Some(root)))
    }

    /// How many regions of 2 MiB [`Self::written_frames`] looks through.
    pub fn regions(&self, root: Frame) -> usize {
        self.shadow.regions(root)
    }

    /// Rises whenever the kernel takes a page from user mode or some of its rights, or changes code.
    pub fn unmappings(&self) -> u64 {
        self.unmappings
    }

    /// Leaves `frame` to the interpreter, so that it is in a footprint only if it is really used.
    pub fn withhold(&mut self, frame: Frame) {
        if self.shadow.is_mapped(frame) && self.withheld.insert(frame) {
            self.shadow.unmap_frame(frame);
        }
    }
}
