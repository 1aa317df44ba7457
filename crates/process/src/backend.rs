//! The private page tables as the mappings of runners.
//!
//! A process cannot tell which of its pages it has used. So an entry is accessed from the start, and dirty if it
//! allows writing.

use crate::{
    control::{Call, call},
    cores::Cores,
    filter::MAP_FLAGS,
    manner::Manner,
    runner::{Refusal, Runner, Template},
    stub,
};
use rustc_hash::FxHashMap;
use slab::Slab;
use std::{
    ops::Range,
    os::unix::fs::FileExt,
    sync::Arc,
    time::{Duration, Instant},
};
use tracefan_cpu::{Frame, Model, PAGE_SIZE, Page, Ram, UserState, pte};
use tracefan_native::{Backend, Burst, Error, PATCHED, REGION_PAGES, Stop, Table};

/// With more address spaces than this, all start afresh.
const MAX_SPACES: usize = 128;
/// So many runners are kept for later address spaces.
const MAX_IDLE: usize = 8;
/// Linux maps nothing below 64 KiB, nor the last page of the lower half.
const MAPPABLE: Range<u64> = 0x1_0000..(1 << 47) - PAGE_SIZE as u64;
/// A burst starts on caches that the interpreter or another runner has filled. This much of it is lost to that, but no
/// more than three quarters. After another runner, a large program takes long to reach its pace.
const COLD_CROSSING: Duration = Duration::from_micros(10);
const COLD_SWITCH: Duration = Duration::from_micros(300);
/// Where the crossing itself was slow, the host has left the caches colder. As much again is lost then, up to this.
const COLDEST_CROSSING: Duration = Duration::from_micros(150);
/// A crossing takes so many times longer on a shared core, and into a runner that must be woken and has cold caches.
const SHARED_CORE_FACTOR: u32 = 4;
const SWITCH_FACTOR: u32 = 16;
const REGION_BYTES: u64 = (REGION_PAGES * PAGE_SIZE) as u64;

struct Leaf {
    space: Frame,
    start: u64,
    entries: [u64; REGION_PAGES],
    /// What the runner has.
    mapped: [u64; REGION_PAGES],
    /// The two differ only here.
    changed: Range<usize>,
}

#[derive(Default)]
struct Space {
    runner: Option<Runner>,
    leaves: usize,
    changed_leaves: Vec<Table>,
    /// They come before those for the changed leaves.
    calls: Vec<Call>,
}

pub struct Runners {
    template: Template,
    spaces: FxHashMap<Frame, Space>,
    leaves: Slab<Box<Leaf>>,
    idle: Vec<Runner>,
    last_space: Option<Frame>,
    manner: Manner,
    /// A runner has as many mappings as the host allows.
    is_full: bool,
    has_spawned: bool,
    /// The least work of any burst, which is that of the way into the guest and out of it.
    signal_time: Duration,
}

/// The bits of an entry that say which page of which file it maps.
const SOURCE: u64 = pte::PRESENT | pte::ADDRESS | PATCHED;

fn rights_of(entry: u64) -> u64 {
    let allows = |bit: u64, right: i32| if bit != 0 { right } else { 0 };
    let writes = allows(entry & pte::WRITABLE, libc::PROT_WRITE);
    let rights = match entry & PATCHED {
        0 => libc::PROT_READ | writes | allows(!entry & pte::NO_EXECUTE, libc::PROT_EXEC),
        // With protection keys, this alone makes a page that cannot be read.
        _ => libc::PROT_EXEC,
    };
    rights as u64
}

impl Leaf {
    fn keeps_source(&self, index: usize) -> bool {
        self.entries[index] != 0 && (self.entries[index] ^ self.mapped[index]) & SOURCE == 0
    }

    /// Whether the call for the page `first` can cover the page `index` too.
    fn is_in_row(&self, first: usize, index: usize) -> bool {
        let (entry, later) = (self.entries[first], self.entries[index]);
        match entry {
            0 => later == 0,
            _ if self.keeps_source(first) => {
                self.keeps_source(index) && rights_of(later) == rights_of(entry)
            }
            _ => later == entry + ((index - first) * PAGE_SIZE) as u64,
        }
    }

    fn call_for(&self, row: &Range<usize>) -> Call {
        let entry = self.entries[row.start];
        let address = self.start + (row.start * PAGE_SIZE) as u64;
        let len = (row.len() * PAGE_SIZE) as u64;
        let file = if entry & PATCHED == 0 {
            stub::MEMORY
        } else {
            stub::PATCHES
        };
        match entry {
            0 => call(libc::SYS_munmap, [address, len]),
            _ if self.keeps_source(row.start) => {
                call(libc::SYS_mprotect, [address, len, rights_of(entry)])
            }
            _ => call(
                libc::SYS_mmap,
                [
                    address,
                    len,
                    rights_of(entry),
                    MAP_FLAGS,
                    file,
                    entry & pte::ADDRESS,
                ],
            ),
        }
    }

    /// Adds the calls that bring the runner up to date. Each covers as long a row as it can.
    fn take_changes(&mut self, calls: &mut Vec<Call>) {
        let Range {
            start: mut first,
            end,
        } = std::mem::take(&mut self.changed);
        while first < end {
            let has_changed = |&index: &usize| self.entries[index] != self.mapped[index];
            if !has_changed(&first) {
                first += 1;
                continue;
            }
            let row = (first..end).take_while(|&index| self.is_in_row(first, index));
            let row = first..row.filter(has_changed).last().unwrap_or(first) + 1;
            calls.push(self.call_for(&row));
            self.mapped[row.clone()].copy_from_slice(&self.entries[row.clone()]);
            first = row.end;
        }
    }
}

impl Runners {
    pub fn new(ram: Arc<Ram>, model: Model, cores: Arc<Cores>) -> Result<Self, Error> {
        Ok(Self {
            template: Template::new(&ram, model).map_err(Error::call("memfd_create"))?,
            spaces: FxHashMap::default(),
            leaves: Slab::new(),
            idle: Vec::new(),
            last_space: None,
            manner: Manner::new(cores),
            is_full: false,
            has_spawned: false,
            signal_time: Duration::MAX,
        })
    }

    fn release(&mut self, space: Space) {
        if let Some(runner) = space.runner.filter(|_| self.idle.len() < MAX_IDLE) {
            runner.let_sleep();
            self.idle.push(runner);
        }
    }

    /// With one core, sharing it is the best there is.
    fn against_best(&self, factor: u32) -> u32 {
        match self.manner.has_one_core() {
            true => factor / SHARED_CORE_FACTOR,
            false => factor,
        }
    }

    /// Gives `space` a runner. Says whether it has one.
    fn provide(&mut self, space: Frame) -> Result<bool, Error> {
        let Some(space) = self.spaces.get_mut(&space) else {
            return Ok(false);
        };
        if space.runner.is_none() {
            space.runner = match self
                .idle
                .pop()
                .map_or_else(|| Runner::spawn(&self.template), Ok)
            {
                Ok(runner) => Some(runner),
                // The user's limits allow no more.
                Err(Error::Call { .. }) if self.has_spawned => return Ok(false),
                Err(error) => return Err(error),
            };
            self.has_spawned = true;
            space.calls = self.template.unmap_all().into();
        }
        Ok(true)
    }

    #[cfg(test)]
    pub fn inside(&self) -> (stub::Place, Vec<u32>) {
        let runners = self.spaces.values().flat_map(|space| &space.runner);
        (self.template.place, runners.map(Runner::id).collect())
    }
}

impl Backend for Runners {
    fn has_room(&self, _: usize) -> bool {
        !self.is_full && self.spaces.len() < MAX_SPACES
    }

    fn has_overflowed(&self) -> bool {
        self.is_full
    }

    fn clear(&mut self) {
        for (_, space) in std::mem::take(&mut self.spaces) {
            self.release(space);
        }
        self.leaves.clear();
        self.is_full = false;
    }

    fn crossing_factor(&self, space: Frame) -> u32 {
        self.against_best(if self.last_space != Some(space) {
            SWITCH_FACTOR
        } else if self.manner.has_long_cycles() {
            SHARED_CORE_FACTOR
        } else {
            return self.steady_crossing_factor();
        })
    }

    fn steady_crossing_factor(&self) -> u32 {
        match self.manner.has_free_core(Instant::now()) {
            true => 1,
            false => self.against_best(SHARED_CORE_FACTOR),
        }
    }

    fn can_map(&self, page: u64) -> bool {
        MAPPABLE.contains(&page) && page / REGION_BYTES != self.template.place.0 / REGION_BYTES
    }

    fn add_table(&mut self, space: Frame, region: u64) -> Table {
        self.spaces.entry(space).or_default().leaves += 1;
        Table(self.leaves.insert(Box::new(Leaf {
            space,
            start: region * REGION_BYTES,
            entries: [0; REGION_PAGES],
            mapped: [0; REGION_PAGES],
            changed: 0..0,
        })))
    }

    fn remove_table(&mut self, table: Table) {
        let leaf = self.leaves.remove(table.0);
        let space = self.spaces.get_mut(&leaf.space).expect("it has a leaf");
        space.changed_leaves.retain(|&changed| changed != table);
        if leaf.mapped.iter().any(|&entry| entry != 0) {
            let len = REGION_BYTES.min(MAPPABLE.end - leaf.start);
            space.calls.push(call(libc::SYS_munmap, [leaf.start, len]));
        }
        space.leaves -= 1;
        if space.leaves == 0
            && let Some(space) = self.spaces.remove(&leaf.space)
        {
            self.release(space);
        }
    }

    fn entry(&self, table: Table, index: usize) -> u64 {
        self.leaves[table.0].entries[index]
    }

    fn entries(&self, table: Table) -> [u64; REGION_PAGES] {
        self.leaves[table.0].entries
    }

    fn replace(&mut self, table: Table, index: usize, new: u64) -> u64 {
        let leaf = &mut self.leaves[table.0];
        let used = match new {
            0 => 0,
            _ if new & pte::WRITABLE == 0 => pte::ACCESSED,
            _ => pte::ACCESSED | pte::DIRTY,
        };
        let old = std::mem::replace(&mut leaf.entries[index], new | used);
        if old != new | used {
            if leaf.changed.is_empty() {
                let space = self.spaces.get_mut(&leaf.space).expect("it has a leaf");
                space.changed_leaves.push(table);
                leaf.changed = index..index;
            }
            leaf.changed = leaf.changed.start.min(index)..leaf.changed.end.max(index + 1);
        }
        old
    }

    fn set_patch(&mut self, frame: Frame, code: &Page) -> Result<bool, Error> {
        let written = self.template.patches.write_all_at(code, frame.start().0);
        written.map(|()| true).map_err(Error::call("pwrite"))
    }

    fn run(
        &mut self,
        root: Frame,
        state: &mut UserState,
        deadline: Instant,
    ) -> Result<Option<Burst>, Error> {
        let has_bases = state.fs_base.max(state.gs_base) < MAPPABLE.end;
        if !has_bases || !self.provide(root)? {
            return Ok(None);
        }
        let last = self.last_space.replace(root).filter(|&last| last != root);
        if let Some(runner) = last.and_then(|last| self.spaces.get(&last)?.runner.as_ref()) {
            runner.let_sleep();
        }
        let space = self.spaces.get_mut(&root).expect("it has a runner");
        for Table(number) in space.changed_leaves.drain(..) {
            self.leaves[number].take_changes(&mut space.calls);
        }
        let runner = space.runner.as_mut().expect("it was provided");
        self.manner.note_start(last.is_some(), Instant::now());
        let (mut time, mut work) = (Duration::ZERO, Duration::ZERO);
        loop {
            let ran = runner.run(&mut space.calls, state, deadline, &mut self.manner);
            space.calls.clear();
            let burst = match ran {
                Ok(burst) => burst,
                Err(Refusal::Full) => {
                    self.is_full = true;
                    return Ok(None);
                }
                Err(Refusal::Error(error)) => return Err(error),
            };
            self.signal_time = self.signal_time.min(burst.work);
            time += burst.time;
            work += burst.work - self.signal_time;
            // The timer may have been set for an earlier deadline.
            if burst.stop != Stop::Timeout || Instant::now() >= deadline {
                let cold = match last {
                    Some(_) => COLD_SWITCH,
                    None => time
                        .saturating_sub(work)
                        .clamp(COLD_CROSSING, COLDEST_CROSSING),
                };
                return Ok(Some(Burst {
                    time,
                    cold_work: work,
                    work: work - (work * 3 / 4).min(cold),
                    ..burst
                }));
            }
        }
    }
}
