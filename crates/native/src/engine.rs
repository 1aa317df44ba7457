//! Decides what may run natively, and runs it.

use crate::{
    Backend, Burst, Capabilities, Error, PATCHED, REGION_PAGES, Stop,
    backend::REGION_SHIFT,
    code::{Code, Running},
    frame_of,
    refresh::Refresh,
    scan::{Hazard, Rules},
    shadow::{PERMISSIONS, Shadow, is_executable},
    wishes::{Reach, Wish, Wishes},
};
use rustc_hash::FxHashSet;
use std::time::{Duration, Instant};
use tracefan_cpu::{Change, Cpu, Dialect, Frame, FrameSet, Physical, Region, Usage, Virtual, pte};

/// Regions of the lower half. Nothing above is ever mapped for ring 3.
const USER_REGIONS: u64 = 1 << (47 - REGION_SHIFT);
/// Around a page that the interpreter has used, this many are filled. A kernel maps as many at one fault.
const NEIGHBOURS: usize = 16;
/// With more writable pages than this, they lose that right: after they were hashed, and at a checkpoint.
const MANY_TO_HASH: usize = 2048;
const MANY_TO_COPY: usize = 8192;
/// Less than it takes to hash a region.
const SHORT_BURST: Duration = Duration::from_micros(100);

/// How the pages that native execution writes are found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DirtyTracking {
    /// By the dirty bits of the private tables.
    #[default]
    Scan,
    /// By a fault into the interpreter at each page's first write in an interval.
    WriteProtect,
}

pub struct Engine {
    shadow: Shadow,
    code: Code,
    capabilities: Capabilities,
    tracking: DirtyTracking,
    refresh: Refresh,
    changes: Vec<Change>,
    wishes: Wishes,
    reach: Reach,
    /// The address spaces that have ended since this was last emptied.
    pub ended_spaces: Vec<Frame>,
    /// How many entries have been set since this was last reset.
    pub new_entries: u32,
    /// How often a translation of the lower half has ceased to hold, or code has been overwritten.
    unmappings: u64,
    /// Frames that only the interpreter may use, until the tables are next dropped.
    withheld: FxHashSet<Frame>,
    reports_writes: bool,
    /// See [`Self::awaits_first_write`].
    large_writers: FxHashSet<Frame>,
}

impl Engine {
    /// An engine for `cpu`, which speaks `dialect`.
    pub fn new(
        cpu: &mut Cpu,
        dialect: &Dialect,
        backend: Box<dyn Backend>,
        capabilities: &Capabilities,
        tracking: DirtyTracking,
    ) -> Self {
        let rules = Rules {
            model: cpu.model(),
            dialect: dialect.clone(),
            has_several_cpus: cpu.cpus().are_several(),
            traps_cpuid: capabilities.traps_cpuid,
            traps_transactions: capabilities.traps_transactions,
        };
        let mut engine = Self {
            shadow: Shadow::new(backend, cpu.ram().layout().frame_limit()),
            code: Code::new(rules, capabilities.has_execute_only_pages),
            capabilities: capabilities.clone(),
            tracking,
            refresh: Refresh::new(),
            changes: Vec::new(),
            wishes: Wishes::default(),
            reach: Reach::default(),
            ended_spaces: Vec::new(),
            new_entries: 0,
            unmappings: 0,
            withheld: FxHashSet::default(),
            reports_writes: false,
            large_writers: FxHashSet::default(),
        };
        engine.follow(cpu);
        engine
    }

    /// Takes in what the interpreter has changed. Call it often enough to keep that list short.
    pub fn follow(&mut self, cpu: &mut Cpu) {
        cpu.take_changes(&mut self.changes);
        if self.changes.is_empty() {
            return;
        }
        self.wishes.make_for(cpu.root());
        let mut changes = std::mem::take(&mut self.changes);
        for change in changes.drain(..) {
            match change {
                Change::Unmapped { table, range } => {
                    self.unmappings += u64::from(range.start().0 >> REGION_SHIFT < USER_REGIONS);
                    self.shadow.unmap(table, &range);
                    if range == (Virtual(0)..=Virtual(u64::MAX)) {
                        self.ended_spaces.push(table);
                        self.large_writers.remove(&table);
                    }
                }
                Change::Marked(table) => self.shadow.footprint_mut().note(table, true),
                Change::Watched(frame) if self.shadow.is_writable(frame) => {
                    self.shadow.unmap_frame(frame)
                }
                Change::CodeWritten(frame) => {
                    self.unmappings += 1;
                    self.code.forget(frame);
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
                    if self.wishes.needs_none_for(address, writes) {
                        continue;
                    }
                    let entry = self.shadow.entry(cpu.root(), address);
                    let lacks_right = entry == 0
                        || writes && entry & pte::WRITABLE == 0
                        || is_fetch && !is_executable(entry) && !self.code.is_interpreted(frame);
                    if lacks_right {
                        self.wishes.add(address, NEIGHBOURS, writes);
                    }
                }
                Change::Watched(_) => {}
            }
        }
        self.changes = changes;
    }

    /// What the interpreter has used so far need not be ready for the next burst.
    pub fn forget_used(&mut self) {
        self.wishes.clear();
    }

    /// What page `index` of the region at `start` may allow, if it allows `old` now.
    fn permissions(
        &mut self,
        cpu: &mut Cpu,
        (start, guest): (Virtual, &Region),
        index: usize,
        old: u64,
        is_near_write: bool,
    ) -> Result<u64, Error> {
        let mut new = guest.entries[index];
        let frame = frame_of(new);
        let counts_as_written = cpu.usage().written.contains(frame) || old & pte::WRITABLE != 0;
        let may_write = match self.tracking {
            DirtyTracking::Scan => self.capabilities.has_dirty_bits || is_near_write,
            DirtyTracking::WriteProtect => false,
        };
        if is_executable(new) && is_executable(old) {
            new |= old & PATCHED;
        } else if is_executable(new) {
            new |= match self
                .code
                .running(cpu, &mut self.shadow, start, guest, index)?
            {
                Running::AsItIs => 0,
                Running::Patched => PATCHED,
                Running::Interpreted => pte::NO_EXECUTE,
            };
        }
        if cpu.is_watched(frame) || !counts_as_written && !may_write {
            new &= !pte::WRITABLE;
        }
        Ok(new)
    }

    /// Brings a region's private entries up to what the guest's tables allow.
    fn fill(&mut self, cpu: &mut Cpu, region: u64, wish: Wish) -> Result<(), Error> {
        let start = Virtual(region << REGION_SHIFT);
        let table = self.shadow.table(cpu.root(), region);
        let pages = match table {
            None if self.capabilities.has_dirty_bits => 0..REGION_PAGES,
            _ => wish.pages.clone(),
        };
        // The scan for hazards looks at a page's neighbours.
        let with_neighbours = pages.start.saturating_sub(1)..(pages.end + 1).min(REGION_PAGES);
        let Some(guest) = (region < USER_REGIONS)
            .then(|| cpu.user_region(start, with_neighbours))
            .flatten()
        else {
            return Ok(());
        };
        let mut changes = Vec::new();
        for index in pages {
            let allowed = guest.entries[index];
            let old = table.map_or(0, |table| self.shadow.backend.entry(table, index));
            let frame = frame_of(allowed);
            if allowed == 0 || allowed == old & PERMISSIONS || self.withheld.contains(&frame) {
                continue;
            }
            if !self
                .shadow
                .backend
                .can_map(start.0 + ((index as u64) << 12))
            {
                continue;
            }
            let is_near_write = wish.is_near_write(index);
            let new = self.permissions(cpu, (start, &guest), index, old, is_near_write)?;
            if new != old & PERMISSIONS {
                if self.reports_writes && new & pte::WRITABLE != 0 {
                    cpu.mark_written(frame);
                }
                // A first touch is several times cheaper with these bits set, and these frames count anyway.
                let usage = cpu.usage();
                let is_dirty = usage.written.contains(frame) && new & pte::WRITABLE != 0;
                let dirty = if is_dirty { pte::DIRTY } else { 0 };
                let accessed = if usage.touched.contains(frame) {
                    pte::ACCESSED
                } else {
                    0
                };
                changes.push((index, new | pte::USER | dirty | accessed));
            }
        }
        if !changes.is_empty() {
            self.new_entries += changes.len() as u32;
            self.shadow.set(guest.tables, region, &changes);
        }
        self.code.settle(cpu, &mut self.shadow);
        Ok(())
    }

    fn fill_now(&mut self, cpu: &mut Cpu) -> Result<(), Error> {
        while let Some((region, wish)) = self.wishes.pop() {
            self.fill(cpu, region, wish)?;
        }
        // Filling walks the guest's tables, which may put more frames under watch.
        self.follow(cpu);
        Ok(())
    }

    /// See [`Backend::crossing_factor`].
    pub fn crossing_factor(&self, space: Frame) -> u32 {
        self.shadow.backend.crossing_factor(space)
    }

    /// See [`Backend::steady_crossing_factor`].
    pub fn steady_crossing_factor(&self) -> u32 {
        self.shadow.backend.steady_crossing_factor()
    }

    /// See [`Backend::has_overflowed`].
    pub fn has_overflowed(&self) -> bool {
        self.shadow.backend.has_overflowed()
    }

    /// What keeps the page at RIP from running natively, if that is known.
    pub fn hazard_at_rip(&self, cpu: &mut Cpu) -> Option<Hazard> {
        let rip = cpu.rip();
        self.code.hazard(cpu.probe(rip)?.frame(), rip.page())
    }

    /// Whether the instruction at RIP can run natively.
    fn prepare_rip(&mut self, cpu: &mut Cpu) -> Result<bool, Error> {
        let entry = self.shadow.entry(cpu.root(), cpu.rip());
        if entry & PATCHED == 0 {
            return Ok(is_executable(entry));
        }
        (self.code).enter_patch(&mut self.shadow, frame_of(entry), cpu.rip().offset())
    }

    /// Runs `cpu`, which must be in plain user mode, natively until it faults or `deadline` comes. Gives
    /// `None`, having run nothing, if the code at RIP must be interpreted.
    ///
    /// Unless the burst ends in a timeout, the interpreter must run the next instruction. A stop whose cause has been
    /// removed counts as a timeout. With `stops_at_first_write`, the burst may end in [`Stop::FirstWrite`].
    pub fn run(
        &mut self,
        cpu: &mut Cpu,
        deadline: Instant,
        stops_at_first_write: bool,
    ) -> Result<Option<Burst>, Error> {
        self.follow(cpu);
        let (root, rip) = (cpu.root(), cpu.rip());
        self.wishes.make_for(root);
        if !is_executable(self.shadow.entry(root, rip)) {
            self.wishes.add(rip, NEIGHBOURS, false);
        }
        if !self.shadow.backend.has_room(self.wishes.regions() + 1) {
            self.shadow.clear(true);
            self.wishes.add(rip, NEIGHBOURS, false);
        }
        self.fill_now(cpu)?;
        if !self.prepare_rip(cpu)? {
            return Ok(None);
        }

        let mut state = cpu.user_state();
        let Some(mut burst) = self.shadow.backend.run(root, &mut state, deadline)? else {
            return Ok(None);
        };
        if !self.shadow.footprint().is_open() {
            cpu.forget_user_translations();
            self.shadow.footprint_mut().open();
        }
        cpu.set_user_state(&state);
        match burst.stop {
            // If the guest has the page, it was the private tables that fell short.
            Stop::PageFault(address) if cpu.probe(address).is_some() => {
                let old = self.shadow.entry(root, address) & PERMISSIONS;
                let is_fetch = address.page() == cpu.rip().page();
                let writes = burst.writes.unwrap_or(old != 0 && !is_fetch);
                let is_rewriting = writes && old != 0 && burst.cold_work < SHORT_BURST;
                let reach =
                    self.reach
                        .around(address, self.capabilities.fault_reach(), is_rewriting);
                self.wishes.add(address, reach, writes);
                let is_unwritten = |it: Physical| !self.may_have_written(it.frame());
                if stops_at_first_write && writes && cpu.probe(address).is_some_and(is_unwritten) {
                    burst.stop = Stop::FirstWrite;
                    return Ok(Some(burst));
                }
                self.fill_now(cpu)?;
                if self.shadow.entry(root, address) & PERMISSIONS != old {
                    burst.stop = Stop::Timeout;
                }
            }
            // A patch traps at code that was not known yet. It can go on from there at once.
            Stop::Exception => {
                let entry = self.shadow.entry(root, cpu.rip());
                if self.code.is_unknown(entry, cpu.rip()) && self.prepare_rip(cpu)? {
                    burst.stop = Stop::Timeout;
                }
            }
            _ => {}
        }
        Ok(Some(burst))
    }

    /// Adds the frames that [`Self::take_usage`] would give as written.
    pub fn add_written(&self, frames: &mut FrameSet) {
        frames.union_with(self.shadow.harvested_writes());
        for frame in self.shadow.dirty_frames(None) {
            frames.insert(frame);
        }
    }

    /// Without dirty bits a page counts as written for as long as it is writable. So where many are, they lose that right,
    /// in one address space or else in all. A fault costs less than copying or hashing the pages around it again.
    fn forget_writes(&mut self, space: Option<Frame>, many: usize) -> bool {
        let has_many = !self.capabilities.has_dirty_bits
            && self.shadow.dirty_frames(space).nth(many).is_some();
        if has_many {
            self.shadow.protect(space);
        }
        has_many
    }

    /// Call it when all that `space` may have written has been hashed.
    pub fn forget_writes_of(&mut self, space: Frame) {
        if self.forget_writes(Some(space), MANY_TO_HASH) {
            self.large_writers.insert(space);
        }
    }

    /// Whether hashing what `space` may have written has been so costly that its next first write is worth a wait.
    pub fn awaits_first_write(&self, space: Frame) -> bool {
        self.large_writers.contains(&space)
    }

    /// Whether the CPU's pager has heard of each frame that native execution can have written since the last checkpoint.
    pub fn reports_writes(&self) -> bool {
        self.reports_writes
    }

    /// At a checkpoint: the frames that native execution may have used in the interval.
    pub fn take_usage(&mut self, cpu: &mut Cpu) -> Usage {
        self.follow(cpu);
        self.reports_writes = self.forget_writes(None, MANY_TO_COPY);
        let usage = self.shadow.take_usage();
        let is_forced = self.tracking == DirtyTracking::WriteProtect;
        if (self.refresh).is_due(&usage.touched, &self.capabilities) || is_forced {
            self.shadow.clear(false);
            self.withheld.clear();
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
