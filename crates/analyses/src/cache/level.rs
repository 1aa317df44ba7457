//! One set-associative cache or TLB that replaces the least recently used entry.

use serde::{Deserialize, Serialize};
use tracefan_trace::{Error, PartReader, PartWriter, are_possible};

const EMPTY: u64 = u64::MAX - 1;
const DIRTY: u64 = 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub accesses: u64,
    pub misses: u64,
    /// The misses that might have been hits with a full warm-up.
    pub uncertain_misses: u64,
    pub write_backs: u64,
}

pub struct Level {
    /// Each is its key, shifted past the dirty bit. In each set the most recently used comes first.
    entries: Vec<u64>,
    sets: u64,
    ways: usize,
    pub counts: Counts,
    /// The keys that missed while their set still had room.
    cold: Vec<u64>,
}

impl Level {
    pub fn new((sets, ways): (usize, usize)) -> Self {
        Self {
            entries: vec![EMPTY; sets * ways],
            sets: sets as u64,
            ways,
            counts: Counts::default(),
            cold: Vec::new(),
        }
    }

    #[inline(always)]
    fn set(&mut self, key: u64) -> &mut [u64] {
        let index = if self.sets & (self.sets - 1) == 0 {
            key & (self.sets - 1)
        } else {
            key % self.sets
        };
        &mut self.entries[index as usize * self.ways..][..self.ways]
    }

    /// Whether `key` is there. Only a `used` entry becomes the most recent.
    #[inline(always)]
    pub fn hits(&mut self, key: u64, write: bool, used: bool) -> bool {
        self.counts.accesses += 1;
        let set = self.set(key);
        let Some(way) = set.iter().position(|entry| entry >> 1 == key) else {
            return false;
        };
        set[way] |= u64::from(write);
        if used && way > 0 {
            set[..=way].rotate_right(1);
        }
        true
    }

    /// Uses `key`. A miss takes it in, and gives the key that must be written back for it.
    #[inline(always)]
    pub fn hit_or_fill(&mut self, key: u64, write: bool) -> Result<(), Option<u64>> {
        self.counts.accesses += 1;
        let set = self.set(key);
        let mut older = set[0];
        if older >> 1 == key {
            set[0] = older | u64::from(write);
            return Ok(());
        }
        // Each entry moves down by one until the key's own place is free.
        for way in 1..set.len() {
            older = std::mem::replace(&mut set[way], older);
            if older >> 1 == key {
                set[0] = older | u64::from(write);
                return Ok(());
            }
        }
        set[0] = key << 1 | u64::from(write);
        Err(self.count_miss(key, older))
    }

    /// Takes `key` in after a miss, and gives the key that must be written back for it.
    pub fn fill(&mut self, key: u64, write: bool) -> Option<u64> {
        let set = self.set(key);
        set.rotate_right(1);
        let evicted = std::mem::replace(&mut set[0], key << 1 | u64::from(write));
        self.count_miss(key, evicted)
    }

    #[inline(never)]
    fn count_miss(&mut self, key: u64, evicted: u64) -> Option<u64> {
        if evicted == EMPTY {
            self.cold.push(key);
        }
        self.counts.misses += 1;
        self.counts.write_backs += evicted & DIRTY;
        (evicted & DIRTY != 0).then_some(evicted >> 1)
    }

    pub fn start_counting(&mut self) {
        self.counts = Counts::default();
        self.cold.clear();
    }

    pub fn store(&self, part: &mut PartWriter) -> Result<(), Error> {
        part.put(&self.counts)?;
        part.put(&self.entries)?;
        part.put(&self.cold)
    }

    /// Takes over the state that a level of the same size has stored.
    pub fn restore(&mut self, part: &mut PartReader) -> Result<(), Error> {
        let size = self.entries.len();
        self.counts = part.get()?;
        self.entries = part.get()?;
        self.cold = part.get()?;
        let Counts {
            accesses,
            misses,
            write_backs,
            ..
        } = self.counts;
        part.require(self.entries.len() == size && self.cold.len() <= size)?;
        part.require(are_possible([accesses]) && misses <= accesses && write_backs <= misses)
    }

    /// Adds what `later` counted from this state on, and takes over its entries. Ours stay where it has room.
    pub fn continue_with(&mut self, mut later: Self) {
        let uncertain = later
            .cold
            .iter()
            .filter(|&&key| self.set(key).iter().any(|entry| entry >> 1 == key));
        let uncertain = uncertain.count() as u64;
        self.counts.uncertain_misses += uncertain;
        self.counts.accesses += later.counts.accesses;
        self.counts.misses += later.counts.misses;
        self.counts.write_backs += later.counts.write_backs;
        for (ours, theirs) in self
            .entries
            .chunks(self.ways)
            .zip(later.entries.chunks_mut(self.ways))
        {
            for &old in ours.iter().take_while(|&&entry| entry != EMPTY) {
                match theirs
                    .iter_mut()
                    .find(|entry| **entry == EMPTY || **entry >> 1 == old >> 1)
                {
                    Some(entry) => *entry = old | *entry & DIRTY,
                    None => break,
                }
            }
        }
        self.entries = later.entries;
        self.cold.clear();
    }
}
