//! The private page tables: one tree for each guest address space, kept coherent with the guest's own.
//!
//! Their accessed and dirty bits are the working set of native execution. An entry's bits are harvested
//! whenever it goes, and at each checkpoint.

use crate::{
    footprint::Footprint,
    supervisor::{Entry, Supervisor, Table},
};
use rustc_hash::FxHashMap;
use std::{collections::BTreeMap, ops::RangeInclusive};
use tracefan_cpu::{Frame, FrameSet, Physical, Usage, Virtual, pte};

pub const REGION_SHIFT: u32 = 21;
/// The bits of an entry that say what it allows.
pub const PERMISSIONS: u64 = pte::PRESENT | pte::WRITABLE | pte::NO_EXECUTE | pte::ADDRESS;
/// With more stale entries than this, moving a table to a fresh page is cheaper than rewriting each.
const MAX_STALE: usize = 48;

pub fn frame_of(entry: u64) -> Frame {
    Physical(entry & pte::ADDRESS).frame()
}

pub fn is_executable(entry: u64) -> bool {
    entry != 0 && entry & pte::NO_EXECUTE == 0
}

/// The lowest table for 2 MiB of an address space.
struct Leaf {
    table: Table,
    parent: Entry,
    /// The guest's tables that it was filled from. A consumer walks them.
    guest_tables: [Frame; 4],
    /// Entries that changed while present, which KVM has yet to hear of.
    stale: Vec<Entry>,
}

struct Space {
    root: Table,
    /// By virtual address, shifted by [`REGION_SHIFT`].
    leaves: BTreeMap<u64, Leaf>,
    /// The regions with stale entries.
    stale_leaves: Vec<u64>,
    stale_parents: Vec<Entry>,
}

/// Keeps account of the entries as they come and go.
struct Ledger {
    usage: Usage,
    footprint: Footprint,
    allowed: Vec<Mappings>,
}

/// How many entries there are for a frame, and how many of them allow writing and executing it.
#[derive(Clone, Copy, Default)]
struct Mappings {
    all: u32,
    writable: u32,
    executable: u32,
}

impl Ledger {
    #[inline]
    fn harvest(&mut self, entry: u64) -> bool {
        let accessed = entry & pte::ACCESSED != 0;
        if accessed {
            self.usage.touched.insert(frame_of(entry));
            if entry & pte::DIRTY != 0 {
                self.usage.written.insert(frame_of(entry));
            }
        }
        accessed
    }

    fn harvest_tables(&mut self, leaf: &Leaf) {
        for &table in &leaf.guest_tables {
            self.usage.touched.insert(table);
        }
    }

    /// Counts an entry that comes, with a `change` of 1, or goes, with -1.
    #[inline]
    fn count(&mut self, entry: u64, change: i32) {
        if entry == 0 {
            return;
        }
        let mappings = &mut self.allowed[frame_of(entry).index()];
        mappings.all = mappings.all.wrapping_add_signed(change);
        if entry & pte::WRITABLE != 0 {
            mappings.writable = mappings.writable.wrapping_add_signed(change);
        }
        if entry & pte::NO_EXECUTE == 0 {
            mappings.executable = mappings.executable.wrapping_add_signed(change);
        }
    }

    /// Takes an entry out of the account. Says whether it was ever used.
    #[inline]
    fn remove(&mut self, entry: u64) -> bool {
        self.count(entry, -1);
        let accessed = self.harvest(entry);
        if accessed {
            self.footprint
                .note(frame_of(entry), entry & pte::DIRTY != 0);
        }
        accessed
    }

    /// Changes one entry of a leaf. Says whether it is the leaf's first stale one.
    fn replace(
        &mut self,
        supervisor: &Supervisor,
        leaf: &mut Leaf,
        index: usize,
        new: u64,
    ) -> bool {
        let entry = leaf.table.entry(index);
        let old = supervisor.read(entry.0);
        supervisor.write(entry.0, new);
        self.count(new, 1);
        if self.remove(old) {
            self.harvest_tables(leaf);
        }
        // Hardware sets the accessed bit before it caches an entry, and so does KVM.
        let stale = old & pte::ACCESSED != 0 && leaf.stale.len() <= MAX_STALE;
        if stale {
            leaf.stale.push(entry);
        }
        stale && leaf.stale.len() == 1
    }

    fn retire(&mut self, supervisor: &Supervisor, leaf: &Leaf) {
        for entry in supervisor.entries(leaf.table) {
            self.remove(entry);
        }
        self.harvest_tables(leaf);
    }
}

pub struct Shadow {
    pub supervisor: Supervisor,
    /// By the frame of the guest's top-level table.
    spaces: FxHashMap<Frame, Space>,
    ledger: Ledger,
}

impl Shadow {
    pub fn new(supervisor: Supervisor, frames: usize) -> Self {
        Self {
            supervisor,
            spaces: FxHashMap::default(),
            ledger: Ledger {
                usage: Usage::new(frames),
                footprint: Footprint::default(),
                allowed: vec![Mappings::default(); frames],
            },
        }
    }

    pub fn is_writable(&self, frame: Frame) -> bool {
        self.ledger.allowed[frame.index()].writable != 0
    }

    pub fn is_mapped(&self, frame: Frame) -> bool {
        self.ledger.allowed[frame.index()].all != 0
    }

    /// The frames that were written through entries which have gone since the last checkpoint.
    pub fn harvested_writes(&self) -> &FrameSet {
        &self.ledger.usage.written
    }

    pub fn footprint(&self) -> &Footprint {
        &self.ledger.footprint
    }

    pub fn footprint_mut(&mut self) -> &mut Footprint {
        &mut self.ledger.footprint
    }

    /// How many regions of an address space have entries.
    pub fn regions(&self, space: Frame) -> usize {
        self.spaces
            .get(&space)
            .map_or(0, |space| space.leaves.len())
    }

    /// The frames whose entries are dirty, in one address space or else in all. One may come more than once.
    pub fn dirty_frames(&self, only: Option<Frame>) -> impl Iterator<Item = Frame> {
        let spaces = self
            .spaces
            .iter()
            .filter(move |(root, _)| only.is_none_or(|only| only == **root));
        spaces
            .flat_map(|(_, space)| space.leaves.values())
            .flat_map(|leaf| self.supervisor.entries(leaf.table))
            .filter(|entry| entry & pte::DIRTY != 0)
            .map(frame_of)
    }

    pub fn is_executable(&self, frame: Frame) -> bool {
        self.ledger.allowed[frame.index()].executable != 0
    }

    pub fn table(&self, space: Frame, region: u64) -> Option<Table> {
        Some(self.spaces.get(&space)?.leaves.get(&region)?.table)
    }

    pub fn entry(&self, space: Frame, address: Virtual) -> u64 {
        let table = self.table(space, address.0 >> REGION_SHIFT);
        table.map_or(0, |table| {
            self.supervisor
                .read(table.entry((address.0 >> 12) as usize).0)
        })
    }

    fn space<'a>(
        spaces: &'a mut FxHashMap<Frame, Space>,
        supervisor: &mut Supervisor,
        root: Frame,
    ) -> &'a mut Space {
        spaces.entry(root).or_insert_with(|| Space {
            root: supervisor.allocate_root(),
            leaves: BTreeMap::new(),
            stale_leaves: Vec::new(),
            stale_parents: Vec::new(),
        })
    }

    /// Sets entries of a region in the lower half. Takes at most four tables from the pool.
    pub fn set(&mut self, guest_tables: [Frame; 4], region: u64, changes: &[(usize, u64)]) {
        let Self {
            supervisor,
            spaces,
            ledger,
        } = self;
        let space = Self::space(spaces, supervisor, guest_tables[0]);
        let leaf = space.leaves.entry(region).or_insert_with(|| {
            let gigabytes = supervisor.descend(space.root.entry((region >> 18) as usize));
            let parent = supervisor
                .descend(gigabytes.entry((region >> 9) as usize))
                .entry(region as usize);
            Leaf {
                table: supervisor.descend(parent),
                parent,
                guest_tables,
                stale: Vec::new(),
            }
        });
        for &(index, new) in changes {
            if ledger.replace(supervisor, leaf, index, new) {
                space.stale_leaves.push(region);
            }
        }
    }

    /// Removes the translations of `range` that went through the guest's `table`.
    pub fn unmap(&mut self, table: Frame, range: &RangeInclusive<Virtual>) {
        let Self {
            supervisor,
            spaces,
            ledger,
        } = self;
        let regions = range.start().0 >> REGION_SHIFT..=range.end().0 >> REGION_SHIFT;
        let one_page = range.start().page() == range.end().page();
        spaces.retain(|_, space| {
            let mut gone = Vec::new();
            for (&region, leaf) in space
                .leaves
                .range_mut(regions.clone())
                .filter(|(_, leaf)| leaf.guest_tables.contains(&table))
            {
                if !one_page {
                    ledger.retire(supervisor, leaf);
                    supervisor.write(leaf.parent.0, 0);
                    space.stale_parents.push(leaf.parent);
                    gone.push(region);
                } else if ledger.replace(supervisor, leaf, (range.start().0 >> 12) as usize, 0) {
                    space.stale_leaves.push(region);
                }
            }
            for region in &gone {
                drop(space.leaves.remove(region));
            }
            // A space without leaves is most likely dead, and KVM never gets to see its root again.
            !space.leaves.is_empty()
        });
    }

    /// Removes every entry for `frame`. This looks at all of them, but only code that changes needs it.
    pub fn unmap_frame(&mut self, frame: Frame) {
        let Self {
            supervisor,
            spaces,
            ledger,
        } = self;
        for space in spaces.values_mut() {
            for (&region, leaf) in &mut space.leaves {
                for (index, entry) in supervisor.entries(leaf.table).into_iter().enumerate() {
                    if entry != 0
                        && frame_of(entry) == frame
                        && ledger.replace(supervisor, leaf, index, 0)
                    {
                        space.stale_leaves.push(region);
                    }
                }
            }
        }
    }

    /// How many tables [`Self::prepare`] may take from the pool.
    pub fn tables_to_prepare(&self, root: Frame) -> usize {
        self.spaces
            .get(&root)
            .map_or(1, |space| space.stale_leaves.len())
    }

    /// Gives the private root for a guest's, and the entries that ring 0 must rewrite before it is used.
    pub fn prepare(&mut self, root: Frame) -> (u64, Vec<Entry>) {
        let space = Self::space(&mut self.spaces, &mut self.supervisor, root);
        let mut stale = std::mem::take(&mut space.stale_parents);
        for region in space.stale_leaves.drain(..) {
            let Some(leaf) = space.leaves.get_mut(&region) else {
                continue;
            };
            if leaf.stale.len() > MAX_STALE {
                leaf.table = self.supervisor.copy_of(leaf.table);
                self.supervisor.link(leaf.parent, leaf.table);
                leaf.stale = vec![leaf.parent];
            }
            stale.append(&mut leaf.stale);
        }
        stale.sort_unstable();
        stale.dedup();
        (self.supervisor.physical(space.root), stale)
    }

    /// The frames used since the last call. Entries keep their bits, so they count again the next time.
    pub fn take_usage(&mut self) -> Usage {
        for leaf in self.spaces.values().flat_map(|space| space.leaves.values()) {
            for entry in self.supervisor.entries(leaf.table) {
                _ = self.ledger.harvest(entry);
            }
            self.ledger.harvest_tables(leaf);
        }
        std::mem::replace(
            &mut self.ledger.usage,
            Usage::new(self.ledger.allowed.len()),
        )
    }

    /// Drops all tables. KVM must forget them before it runs again. Their bits are lost unless `harvest`.
    pub fn clear(&mut self, harvest: bool) {
        for leaf in self.spaces.values().flat_map(|space| space.leaves.values()) {
            if harvest {
                self.ledger.retire(&self.supervisor, leaf);
                continue;
            }
            for entry in self.supervisor.entries(leaf.table) {
                self.ledger.count(entry, -1);
            }
        }
        self.spaces.clear();
        self.supervisor.free_all();
    }
}
