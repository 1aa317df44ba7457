//! The private page tables as KVM walks them, and what it must be told when they change.

use crate::{
    Kvm,
    patches::Patches,
    supervisor::{self, Entry, Supervisor},
    vcpu::Vcpu,
};
use nix::time::ClockId;
use rustc_hash::FxHashMap;
use slab::Slab;
use std::{
    sync::Arc,
    time::{Duration, Instant},
};
use tracefan_cpu::{Frame, Page, Ram, UserState, pte};
use tracefan_native::{Backend, Burst, Capabilities, Error, REGION_PAGES, Table};

/// With more stale entries than this, moving a table to a fresh page is cheaper than rewriting each.
const MAX_STALE: usize = 48;

/// The lowest table for one region.
struct Leaf {
    space: Frame,
    table: supervisor::Table,
    parent: Entry,
    /// Entries that changed while present, which KVM has yet to hear of.
    stale: Vec<Entry>,
}

struct Space {
    root: supervisor::Table,
    leaves: usize,
    stale_leaves: Vec<Table>,
    stale_parents: Vec<Entry>,
    /// The entries that were added and have not been paid for.
    untouched: u32,
}

pub struct Machine {
    /// Declared first, so that it goes before the private memory does.
    vcpu: Vcpu,
    supervisor: Supervisor,
    spaces: FxHashMap<Frame, Space>,
    leaves: Slab<Leaf>,
    /// KVM still remembers tables that were dropped.
    must_forget: bool,
    crossing_time: Duration,
    first_touch_time: Duration,
}

fn thread_time() -> Duration {
    let time = ClockId::CLOCK_THREAD_CPUTIME_ID.now();
    time.map_or(Duration::ZERO, Duration::from)
}

impl Machine {
    pub fn new(kvm: &Kvm, ram: Arc<Ram>, costs: Option<&Capabilities>) -> Result<Self, Error> {
        let supervisor = Supervisor::new(ram.layout())?;
        let patches = kvm
            .has_keys
            .then(|| Patches::new(ram.layout(), &supervisor));
        let mut vcpu = Vcpu::new(
            &kvm.device,
            ram,
            &supervisor,
            patches.transpose()?,
            kvm.model,
        )?;
        vcpu.thread_traps_rdtsc = kvm.thread_traps_rdtsc;
        Ok(Self {
            vcpu,
            supervisor,
            spaces: FxHashMap::default(),
            leaves: Slab::new(),
            must_forget: false,
            crossing_time: costs.map_or(Duration::ZERO, |it| it.crossing_time),
            first_touch_time: costs.map_or(Duration::ZERO, |it| it.first_touch_time),
        })
    }

    fn restore(&self, entry: u64) -> u64 {
        (self.vcpu.patches.as_ref()).map_or(entry, |it| it.restore(entry))
    }

    /// Gives the private root, and the entries that ring 0 must rewrite before it is used.
    fn prepare(&mut self, space: Frame) -> Option<(u64, Vec<Entry>)> {
        let space = self.spaces.get_mut(&space)?;
        let mut stale = std::mem::take(&mut space.stale_parents);
        for Table(number) in space.stale_leaves.drain(..) {
            let leaf = &mut self.leaves[number];
            if leaf.stale.len() > MAX_STALE {
                leaf.table = self.supervisor.copy_of(leaf.table);
                self.supervisor.link(leaf.parent, leaf.table);
                leaf.stale = vec![leaf.parent];
            }
            stale.append(&mut leaf.stale);
        }
        stale.sort_unstable();
        stale.dedup();
        Some((self.supervisor.physical(space.root), stale))
    }

    /// What is left of `time` without the crossing and the first touches. KVM does not say when it handles one, so
    /// each new entry is taken to cost half of one, as soon as there is time for that.
    fn work_in(&mut self, space: Frame, time: Duration) -> Duration {
        // The probe has timed the quickest crossing, with warm caches.
        let time = time.saturating_sub(self.crossing_time);
        let time = time - (time * 2 / 3).min(self.crossing_time / 2);
        let price = self.first_touch_time / 2;
        let Some(space) = self.spaces.get_mut(&space).filter(|_| !price.is_zero()) else {
            return time;
        };
        let affordable = (time * 3 / 4).div_duration_f32(price) as u32;
        let paid = space.untouched.min(affordable);
        space.untouched -= paid;
        time - price * paid
    }
}

impl Backend for Machine {
    /// A leaf may need a root and two tables above it, and each that is there may have to move.
    fn has_room(&self, tables: usize) -> bool {
        self.supervisor.free_tables() >= 5 * (tables + 1) + self.leaves.len()
    }

    fn clear(&mut self) {
        self.spaces.clear();
        self.leaves.clear();
        self.supervisor.free_all();
        self.must_forget = true;
    }

    fn add_table(&mut self, space: Frame, region: u64) -> Table {
        let supervisor = &mut self.supervisor;
        let tables = self.spaces.entry(space).or_insert_with(|| Space {
            root: supervisor.allocate_root(),
            leaves: 0,
            stale_leaves: Vec::new(),
            stale_parents: Vec::new(),
            untouched: 0,
        });
        tables.leaves += 1;
        let gigabytes = supervisor.descend(tables.root.entry((region >> 18) as usize));
        let regions = supervisor.descend(gigabytes.entry((region >> 9) as usize));
        let parent = regions.entry(region as usize);
        Table(self.leaves.insert(Leaf {
            space,
            table: supervisor.descend(parent),
            parent,
            stale: Vec::new(),
        }))
    }

    fn remove_table(&mut self, table: Table) {
        let leaf = self.leaves.remove(table.0);
        self.supervisor.write(leaf.parent.0, 0);
        let space = self.spaces.get_mut(&leaf.space).expect("it has a leaf");
        space.stale_parents.push(leaf.parent);
        space.stale_leaves.retain(|&stale| stale != table);
        space.leaves -= 1;
        // A space without leaves is most likely dead, and KVM never gets to see its root again.
        if space.leaves == 0 {
            self.spaces.remove(&leaf.space);
        }
    }

    fn entry(&self, table: Table, index: usize) -> u64 {
        self.restore(
            self.supervisor
                .read(self.leaves[table.0].table.entry(index).0),
        )
    }

    fn entries(&self, table: Table) -> [u64; REGION_PAGES] {
        let entries = self.supervisor.entries(self.leaves[table.0].table);
        entries.map(|entry| self.restore(entry))
    }

    fn replace(&mut self, table: Table, index: usize, new: u64) -> u64 {
        let leaf = &mut self.leaves[table.0];
        let space = self.spaces.get_mut(&leaf.space).expect("it has a leaf");
        let entry = leaf.table.entry(index);
        let old = self.supervisor.read(entry.0);
        let patches = self.vcpu.patches.as_ref();
        (self.supervisor).write(entry.0, patches.map_or(new, |it| it.redirect(new)));
        space.untouched += u32::from(new != 0);
        // Hardware sets the accessed bit before it caches an entry, and so does KVM.
        if old & pte::ACCESSED != 0 && leaf.stale.len() <= MAX_STALE {
            if leaf.stale.is_empty() {
                space.stale_leaves.push(table);
            }
            leaf.stale.push(entry);
        }
        self.restore(old)
    }

    fn set_patch(&mut self, frame: Frame, code: &Page) -> Result<bool, Error> {
        let patches = self.vcpu.patches.as_ref();
        Ok(patches
            .inspect(|it| it.memory.write(frame.start(), code))
            .is_some())
    }

    fn run(
        &mut self,
        space: Frame,
        state: &mut UserState,
        deadline: Instant,
    ) -> Result<Option<Burst>, Error> {
        if std::mem::take(&mut self.must_forget) {
            self.vcpu.forget_tables()?;
        }
        let Some((root, stale)) = self.prepare(space) else {
            return Ok(None);
        };
        self.vcpu.rewrite(&self.supervisor, root, &stale)?;
        let (start, on_cpu) = (Instant::now(), thread_time());
        let stop = self.vcpu.run(&self.supervisor, root, state, deadline)?;
        let (on_cpu, time) = (thread_time().saturating_sub(on_cpu), start.elapsed());
        let work = self.work_in(space, on_cpu.min(time));
        Ok(Some(Burst {
            stop,
            time,
            cold_work: work,
            work,
            writes: None,
        }))
    }
}
