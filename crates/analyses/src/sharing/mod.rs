//! Names the lines that move most between CPUs, and tells false sharing from true.
//!
//! A consumer lists the visits of the CPUs to each line. The merge follows the copies through them, in order.

mod directory;
mod follower;
mod shown;

use crate::{queue::Queue, registry::register};
use directory::{Directory, Effect};
use follower::{Follower, Item, Visit};
use rustc_hash::FxHashMap;
use std::{cmp::Reverse, sync::Arc};
use tracefan_job::Portable;
use tracefan_trace::{
    AnalysisError, Collector, Error, Interval, MAX_CPUS, PartReader, PartWriter, Place, Recording,
    Resumable, are_possible, guest::Ram,
};

const LINE_BYTES: u64 = 64;
const PAGE_LINES: usize = 64;
const PAGE_BYTES: u64 = 4096;
const MAX_SITES: usize = 8;
/// At twice as many lines with counts of their own, the others are forgotten.
const KEPT_LINES: usize = 1 << 16;

#[derive(Clone, Copy, Default)]
struct Moves {
    all: u64,
    true_sharing: u64,
    /// From the first move on. On CPUs that run at the same time, each of them may be a move.
    accesses: u64,
    /// A bit for each CPU that has made those.
    cpus: u64,
}

impl Moves {
    fn false_sharing(self) -> u64 {
        self.all - self.true_sharing
    }

    fn add(&mut self, visit: Visit, effect: Effect) {
        self.all += u64::from(effect.moves);
        // The move may have been at another address of the line.
        self.true_sharing = self.all.min(self.true_sharing + u64::from(effect.is_true));
        if visit.used.is_counted {
            self.accesses = self.accesses.saturating_add(visit.accesses);
            self.cpus |= 1 << visit.used.cpu;
        }
    }
}

/// An access at which a line has moved.
#[derive(Clone, PartialEq)]
struct Site {
    /// Of its block.
    place: Place,
    /// From the start of the block to the data.
    distance: u64,
    kernel_variable: Option<(String, u64)>,
}

/// A frame serves many purposes over time, so a line is known by more than its physical address.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Key {
    physical: u64,
    address: u64,
    /// `None` for the kernel's lines.
    process: Option<Arc<str>>,
}

#[derive(Default)]
struct Line {
    moves: Moves,
    sites: Vec<Site>,
}

/// What the visits of one interval refer to.
#[derive(Default)]
struct Names {
    processes: Vec<Arc<str>>,
    blocks: Vec<(Place, u64)>,
    kernel_variables: FxHashMap<u64, (String, u64)>,
}

pub struct Sharing {
    ram: Ram,
    directory: Directory,
    total: Moves,
    lines: FxHashMap<Key, Line>,
}

/// The item at `index` of a list that is made long enough for it.
#[inline(always)]
fn grown<T: Default>(list: &mut Vec<T>, index: usize) -> &mut T {
    if index >= list.len() {
        list.resize_with(index + 1, T::default);
    }
    &mut list[index]
}

/// The lines that move most come first, and of those the busiest.
fn rank<'a>(key: &'a Key, line: &Line) -> impl Ord + use<'a> {
    (Reverse((line.moves.all, line.moves.accesses)), key)
}

impl Sharing {
    /// `None` for a visit that no consumer lists.
    fn take(&mut self, visit: Visit, names: &Names) -> Option<()> {
        let Visit { used, address, .. } = visit;
        let is_in_ram = self.ram.contains(used.line as usize / PAGE_LINES);
        if !is_in_ram || used.cpu >= MAX_CPUS || !are_possible([visit.accesses]) {
            return None;
        }
        let effect = self.directory.note(used);
        self.total.add(visit, effect);
        let process = names.processes.get(visit.process as usize)?;
        let key = Key {
            physical: used.line * LINE_BYTES,
            address: address - address % LINE_BYTES,
            process: (address >> 63 == 0).then(|| process.clone()),
        };
        if !effect.moves {
            self.lines
                .entry(key)
                .and_modify(|it| it.moves.add(visit, effect));
            return Some(());
        }
        let line = self.lines.entry(key).or_default();
        line.moves.add(visit, effect);
        // A thread that migrates moves each of its lines once. Those are not named.
        if let Some(block) = visit
            .block
            .filter(|_| line.moves.all > 1 && line.sites.len() < MAX_SITES)
        {
            let (place, start) = names.blocks.get(block as usize)?;
            let site = Site {
                place: place.clone(),
                distance: address.wrapping_sub(*start),
                kernel_variable: names.kernel_variables.get(&address).cloned(),
            };
            if !line.sites.contains(&site) {
                line.sites.push(site);
            }
        }
        if self.lines.len() == 2 * KEPT_LINES {
            let mut lines = Vec::from_iter(self.lines.drain());
            lines
                .select_nth_unstable_by(KEPT_LINES, |a, b| rank(&a.0, &a.1).cmp(&rank(&b.0, &b.1)));
            self.lines.extend(lines.into_iter().take(KEPT_LINES));
        }
        Some(())
    }
}

impl Collector for Sharing {
    type Observer = Follower;

    fn observer(&self, _: Interval) -> Result<Follower, AnalysisError> {
        Ok(Follower::new(self.ram)?)
    }

    fn add_part(&mut self, items: Queue<Item>) -> Result<(), AnalysisError> {
        let mut names = Names::default();
        items.read(|item| {
            match item {
                Item::Visit(visit) => self.take(visit, &names)?,
                Item::Process(name) => names.processes.push(name.into()),
                Item::Block(place, address) => names.blocks.push((place, address)),
                Item::KernelVariable(address, name) => {
                    _ = names.kernel_variables.insert(address, name)
                }
            }
            Some(())
        })
    }
}

impl Resumable for Sharing {
    fn write_part(items: &mut Queue<Item>, file: &mut PartWriter) -> Result<(), Error> {
        items.store(file)
    }

    fn read_part(&self, _: Interval, file: &mut PartReader) -> Result<Queue<Item>, Error> {
        Queue::restore(file)
    }
}

register!(
    Sharing,
    "Name the lines that move most between CPUs, and tell false sharing from true"
);

impl Portable for Sharing {
    const NAME: &str = "sharing";
    const SEES_EVERYTHING: bool = true;
    type Options = ();

    fn create((): (), recording: &Recording) -> Result<Self, AnalysisError> {
        Ok(Self {
            ram: Ram::of(recording),
            directory: Directory::default(),
            total: Moves::default(),
            lines: FxHashMap::default(),
        })
    }
}
