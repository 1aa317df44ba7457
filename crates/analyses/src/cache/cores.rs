//! The private levels of several CPUs, which are kept coherent as by the protocol MESI.
//!
//! A CPU that misses in its own levels first has all others write the line back, if they have written it. A write
//! invalidates all other copies. Those are clean by then, and their CPUs wait, so it makes no difference when in the
//! turn that happens.

use super::{
    LEVELS,
    hierarchy::{Hierarchy, Levels, Request, SHARED},
    level::{Coherence, Counts, Level},
};

const OWNED_SLOTS: usize = 1 << 12;

pub(super) struct Cores {
    running: usize,
    /// The levels of each CPU up to the highest that has run. The place of the running one is empty.
    pub waiting: Vec<Levels>,
    turn: u64,
    /// By the low bits of a line: one that was written, and the turn in which no other CPU has had it since.
    owned: Vec<(u64, u64)>,
}

/// What one level has counted, or those of the same name together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tally {
    pub name: &'static str,
    pub counts: Counts,
    pub coherence: Coherence,
}

fn tally<'a>(name: &'static str, levels: impl Iterator<Item = &'a Level>) -> Option<Tally> {
    let tallies = levels.map(|level| Tally {
        name,
        counts: level.counts,
        coherence: level.coherence,
    });
    tallies.reduce(
        |mut sum,
         Tally {
             counts, coherence, ..
         }| {
            sum.counts.accesses += counts.accesses;
            sum.counts.misses += counts.misses;
            sum.counts.write_backs += counts.write_backs;
            sum.coherence.invalidations += coherence.invalidations;
            sum.coherence.coherence_misses += coherence.coherence_misses;
            sum
        },
    )
}

impl Cores {
    fn new() -> Self {
        Self {
            running: 0,
            waiting: vec![Levels::default()],
            turn: 0,
            owned: vec![(0, 0); OWNED_SLOTS],
        }
    }

    /// The caches of all CPUs but the running one.
    fn other_caches(&mut self) -> impl Iterator<Item = &mut Level> {
        let caches = self
            .waiting
            .iter_mut()
            .flat_map(|levels| &mut levels[..SHARED]);
        caches.flatten()
    }
}

impl Hierarchy {
    pub fn switch_cpu(&mut self, number: u8) {
        self.fetched = None;
        let cores = self.cores.get_or_insert_with(|| Cores::new().into());
        while cores.waiting.len() <= number.into() {
            let mut private = self.config.levels;
            private[SHARED] = None;
            cores
                .waiting
                .push(private.map(|level| Some(Level::new(level?, self.is_counting))));
        }
        let shared = self.levels[SHARED].take();
        std::mem::swap(&mut self.levels, &mut cores.waiting[cores.running]);
        cores.running = number.into();
        std::mem::swap(&mut self.levels, &mut cores.waiting[cores.running]);
        self.levels[SHARED] = shared;
        cores.turn += 1;
    }

    /// The running CPU is about to get `line` from the shared level.
    #[inline(never)]
    pub(super) fn collect_written_copies(&mut self, line: u64, memory: &mut dyn FnMut(u64, bool)) {
        let mut was_written = false;
        for cache in self.cores.iter_mut().flat_map(|cores| cores.other_caches()) {
            was_written |= cache.clean(line);
        }
        if was_written {
            self.request(&[SHARED], line, Request::WriteBack, memory);
        }
    }

    /// The running CPU has written `line`.
    #[inline]
    pub(super) fn invalidate_copies(&mut self, line: u64) {
        let Some(cores) = &mut self.cores else { return };
        let owned = (line, cores.turn);
        if std::mem::replace(&mut cores.owned[line as usize % OWNED_SLOTS], owned) != owned {
            cores
                .other_caches()
                .for_each(|cache| cache.invalidate(line));
        }
    }

    fn levels_of_each_cpu(&self) -> Vec<&Levels> {
        let Some(cores) = &self.cores else {
            return vec![&self.levels];
        };
        let mut all = Vec::from_iter(&cores.waiting);
        all[cores.running] = &self.levels;
        all
    }

    pub(super) fn totals(&self) -> impl Iterator<Item = Tally> {
        let cpus = self.levels_of_each_cpu();
        let total = move |(index, name): (usize, _)| {
            tally(name, cpus.iter().flat_map(|levels| &levels[index]))
        };
        LEVELS.into_iter().enumerate().filter_map(total)
    }

    /// The private levels of each CPU. There are none if the guest has only one.
    pub(super) fn tallies_of_each_cpu(&self) -> Vec<Vec<Tally>> {
        let private = |levels: &Levels| {
            let names = LEVELS
                .into_iter()
                .enumerate()
                .filter(|&(index, _)| index != SHARED);
            let tallies = names.filter_map(|(index, name)| tally(name, levels[index].iter()));
            tallies.collect()
        };
        match self.cores {
            Some(_) => self.levels_of_each_cpu().into_iter().map(private).collect(),
            None => Vec::new(),
        }
    }
}
