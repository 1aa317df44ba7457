//! One cache or TLB that replaces the least recently used entry.

use super::sets::{Entry, Sets};
use rustc_hash::FxHashSet;
use serde::Serialize;

const MAX_HINTS: usize = 1 << 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Counts {
    pub accesses: u64,
    pub misses: u64,
    pub write_backs: u64,
}

/// What other CPUs have done to a private cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coherence {
    /// The lines that it lost because they were written elsewhere.
    pub invalidations: u64,
    /// The misses of a line that was last lost in that way.
    pub coherence_misses: u64,
}

pub struct Level {
    sets: Sets,
    /// By the low bits of a key: the entry in which such a key was last found. It spares the search of a set.
    hints: Vec<u32>,
    /// Orders the entries.
    clock: u64,
    pub is_counting: bool,
    pub counts: Counts,
    pub coherence: Coherence,
    /// The keys that were invalidated and have not missed since.
    lost: FxHashSet<u64>,
}

impl Level {
    pub fn new(geometry: (usize, usize), is_counting: bool) -> Self {
        Self {
            sets: Sets::new(geometry),
            hints: vec![
                0;
                (4 * geometry.0 * geometry.1)
                    .next_power_of_two()
                    .min(MAX_HINTS)
            ],
            clock: 0,
            is_counting,
            counts: Counts::default(),
            coherence: Coherence::default(),
            lost: FxHashSet::default(),
        }
    }

    #[inline(always)]
    fn count_access(&mut self) {
        self.clock += 1;
        self.counts.accesses += u64::from(self.is_counting);
    }

    /// `None` if no run has so many.
    pub fn count_hits(&mut self, hits: u64) -> Option<()> {
        self.counts.accesses += hits * u64::from(self.is_counting);
        (self.counts.accesses < 1 << 56).then_some(())
    }

    #[inline(always)]
    fn hit(&mut self, place: usize, write: bool, used: bool) {
        let entry = &mut self.sets.entries[place];
        entry.set_dirty(write || entry.is_dirty());
        if used {
            entry.used = self.clock;
        }
    }

    /// Whether `key` is there. Only a `used` entry becomes the most recent.
    #[inline(always)]
    pub fn hits(&mut self, key: u64, write: bool, used: bool) -> bool {
        self.count_access();
        let hint = key as usize & (self.hints.len() - 1);
        let mut place = self.hints[hint] as usize;
        if self.sets.entries[place].key() != key {
            let Some(found) = self.sets.find(key) else {
                return false;
            };
            place = found;
            self.hints[hint] = found as u32;
        }
        self.hit(place, write, used);
        true
    }

    /// Takes `key` in after a miss, and gives the key that must be written back for it.
    pub fn fill(&mut self, key: u64, write: bool) -> Option<u64> {
        self.replace(self.sets.least_recent(key), key, write)
    }

    /// Gives the place of `way`, if there is one. Unless `key` `replaces` its entry, the entry that `key` finds or
    /// evicts is first moved there. So what an interval has used lies where its consumer has it.
    #[inline(always)]
    pub fn make_way(&mut self, key: u64, way: usize, replaces: bool) -> Option<usize> {
        let place = self.sets.places(key).nth(way)?;
        if !replaces && self.sets.entries[place].key() != key {
            let found = self.sets.find(key);
            let taken = found.unwrap_or_else(|| self.sets.least_recent(key));
            self.sets.entries.swap(place, taken);
        }
        Some(place)
    }

    /// Uses `key` at `place`. A miss takes it in, and gives the key that must be written back for it.
    #[inline(always)]
    pub fn hit_or_fill(&mut self, place: usize, key: u64, write: bool) -> Result<(), Option<u64>> {
        self.count_access();
        if self.sets.entries[place].key() != key {
            return Err(self.replace(place, key, write));
        }
        self.hit(place, write, true);
        Ok(())
    }

    /// Another CPU reads `key`. Says whether it must be written back for that.
    pub fn clean(&mut self, key: u64) -> bool {
        self.sets.clean(key)
    }

    /// Another CPU writes `key`.
    pub fn invalidate(&mut self, key: u64) {
        if self.sets.remove(key) {
            self.coherence.invalidations += u64::from(self.is_counting);
            self.lost.insert(key);
        }
    }

    #[inline(always)]
    fn replace(&mut self, place: usize, key: u64, write: bool) -> Option<u64> {
        let new = Entry::new(key, write, self.clock);
        let evicted = std::mem::replace(&mut self.sets.entries[place], new);
        let was_lost = !self.lost.is_empty() && self.lost.remove(&key);
        if self.is_counting {
            self.coherence.coherence_misses += u64::from(was_lost);
            self.counts.misses += 1;
            self.counts.write_backs += u64::from(evicted.is_dirty());
        }
        evicted.is_dirty().then_some(evicted.key())
    }
}
