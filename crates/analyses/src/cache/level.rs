//! One set-associative cache or TLB that replaces the least recently used entry.

use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};
use std::{cmp::Reverse, collections::BTreeSet, ops::Range};
use tracefan_trace::{Error, PartReader, PartWriter, are_possible};

const EMPTY: u64 = u64::MAX - 1;
/// In place of a line that another CPU has written.
const INVALID: u64 = u64::MAX - 3;
const DIRTY: u64 = 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub accesses: u64,
    pub misses: u64,
    /// The misses that might have been hits with a full warm-up.
    pub uncertain_misses: u64,
    pub write_backs: u64,
}

/// What other CPUs have done to a private cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Coherence {
    /// The lines that it lost because they were written elsewhere.
    pub invalidations: u64,
    /// The misses of a line that was last lost in that way.
    pub coherence_misses: u64,
}

#[derive(Clone, Copy)]
struct Entry {
    /// Its key, shifted past the dirty bit.
    word: u64,
    /// Greater for a later use.
    used: u64,
}

impl Entry {
    #[inline(always)]
    fn holds(self, key: u64) -> bool {
        self.word >> 1 == key
    }
}

const HINTS: usize = 1 << 12;
/// The uses before counting started are below this. A later one is this plus the count of accesses.
const FIRST_USE: u64 = 1 << 62;

pub struct Level {
    /// An entry stays in its place until it is replaced, so that a hit has nothing to move.
    entries: Vec<Entry>,
    /// By the low bits of a key: the entry in which such a key was last found.
    hints: Box<[u32; HINTS]>,
    sets: u64,
    ways: usize,
    pub counts: Counts,
    /// The keys that missed while their set still had room.
    cold: Vec<u64>,
    pub coherence: Coherence,
    /// The keys that were invalidated and have not missed since.
    lost: FxHashSet<u64>,
}

impl Level {
    pub fn new((sets, ways): (usize, usize)) -> Self {
        Self {
            entries: vec![
                Entry {
                    word: EMPTY,
                    used: 0
                };
                sets * ways
            ],
            hints: vec![0; HINTS].try_into().expect("the length is right"),
            sets: sets as u64,
            ways,
            counts: Counts::default(),
            cold: Vec::new(),
            coherence: Coherence::default(),
            lost: FxHashSet::default(),
        }
    }

    /// The places of the entries that may hold `key`.
    #[inline(always)]
    fn set(&self, key: u64) -> Range<usize> {
        let index = if self.sets & (self.sets - 1) == 0 {
            key & (self.sets - 1)
        } else {
            key % self.sets
        };
        let first = index as usize * self.ways;
        first..first + self.ways
    }

    #[inline(always)]
    fn find(&self, key: u64) -> Option<usize> {
        let set = self.set(key);
        let way = self.entries[set.clone()]
            .iter()
            .position(|entry| entry.holds(key))?;
        Some(set.start + way)
    }

    #[inline(always)]
    fn now(&self) -> u64 {
        FIRST_USE + self.counts.accesses
    }

    /// Whether `key` is there. Only a `used` entry becomes the most recent.
    #[inline(always)]
    pub fn hits(&mut self, key: u64, write: bool, used: bool) -> bool {
        self.counts.accesses += 1;
        let Some(place) = self.find(key) else {
            return false;
        };
        self.entries[place].word |= u64::from(write);
        if used {
            self.entries[place].used = self.now();
        }
        true
    }

    /// Uses `key` if it is where it was last found, and says whether it was. Otherwise nothing is done.
    #[inline(always)]
    pub fn hits_as_before(&mut self, key: u64, write: bool) -> bool {
        let place = self.hints[key as usize % HINTS];
        match self.entries.get_mut(place as usize) {
            Some(entry) if entry.holds(key) => {
                self.counts.accesses += 1;
                entry.word |= u64::from(write);
                entry.used = FIRST_USE + self.counts.accesses;
                true
            }
            _ => false,
        }
    }

    /// Uses `key`. A miss takes it in, and gives the key that must be written back for it.
    pub fn hit_or_fill(&mut self, key: u64, write: bool) -> Result<(), Option<u64>> {
        let found = self.find(key);
        let place = found.unwrap_or_else(|| self.least_recent(key));
        self.hints[key as usize % HINTS] = place as u32;
        self.counts.accesses += 1;
        if found.is_none() {
            return Err(self.replace(place, key, write));
        }
        self.entries[place].word |= u64::from(write);
        self.entries[place].used = self.now();
        Ok(())
    }

    /// Takes `key` in after a miss, and gives the key that must be written back for it.
    pub fn fill(&mut self, key: u64, write: bool) -> Option<u64> {
        self.replace(self.least_recent(key), key, write)
    }

    /// Another CPU reads `key`. Says whether it must be written back for that.
    pub fn clean(&mut self, key: u64) -> bool {
        self.find(key).is_some_and(|place| {
            let word = &mut self.entries[place].word;
            std::mem::replace(word, *word & !DIRTY) & DIRTY != 0
        })
    }

    /// Another CPU writes `key`.
    pub fn invalidate(&mut self, key: u64) {
        if let Some(place) = self.find(key) {
            self.entries[place] = Entry {
                word: INVALID,
                used: 0,
            };
            self.coherence.invalidations += 1;
            self.lost.insert(key);
        }
    }

    fn least_recent(&self, key: u64) -> usize {
        let set = self.set(key);
        let ways = self.entries[set.clone()].iter().enumerate();
        let (way, _) = ways
            .min_by_key(|(_, entry)| entry.used)
            .expect("a set has ways");
        set.start + way
    }

    fn replace(&mut self, place: usize, key: u64, write: bool) -> Option<u64> {
        let new = Entry {
            word: key << 1 | u64::from(write),
            used: self.now(),
        };
        let evicted = std::mem::replace(&mut self.entries[place], new);
        self.count_miss(key, evicted.word)
    }

    /// The words of all entries. In each set the most recently used comes first.
    fn in_order(&self) -> Vec<u64> {
        let mut entries = self.entries.clone();
        for set in entries.chunks_mut(self.ways) {
            set.sort_by_key(|entry| Reverse(entry.used));
        }
        entries.into_iter().map(|entry| entry.word).collect()
    }

    /// The reverse of [`Self::in_order`].
    fn set_in_order(&mut self, words: &[u64]) {
        for (place, (entry, &word)) in self.entries.iter_mut().zip(words).enumerate() {
            let used = FIRST_USE - 1 - place as u64;
            *entry = Entry { word, used };
        }
    }

    fn count_miss(&mut self, key: u64, evicted: u64) -> Option<u64> {
        if evicted == EMPTY {
            self.cold.push(key);
        }
        if !self.lost.is_empty() && self.lost.remove(&key) {
            self.coherence.coherence_misses += 1;
        }
        self.counts.misses += 1;
        self.counts.write_backs += evicted & DIRTY;
        (evicted & DIRTY != 0).then_some(evicted >> 1)
    }

    pub fn start_counting(&mut self) {
        self.set_in_order(&self.in_order());
        self.counts = Counts::default();
        self.coherence = Coherence::default();
        self.cold.clear();
    }

    pub fn store(&self, part: &mut PartWriter) -> Result<(), Error> {
        part.put(&self.counts)?;
        part.put(&self.in_order())?;
        part.put(&self.cold)
    }

    /// Takes over the state that a level of the same size has stored.
    pub fn restore(&mut self, part: &mut PartReader) -> Result<(), Error> {
        let size = self.entries.len();
        self.counts = part.get()?;
        let words: Vec<u64> = part.get()?;
        self.set_in_order(&words);
        self.cold = part.get()?;
        let Counts {
            accesses,
            misses,
            write_backs,
            ..
        } = self.counts;
        part.require(words.len() == size && self.cold.len() <= size)?;
        part.require(are_possible([accesses]) && misses <= accesses && write_backs <= misses)
    }

    /// What a level holds beside [`Self::store`] if there are several CPUs.
    pub fn store_coherence(&self, part: &mut PartWriter) -> Result<(), Error> {
        part.put(&self.coherence)?;
        part.put(&BTreeSet::from_iter(&self.lost))
    }

    pub fn restore_coherence(&mut self, part: &mut PartReader) -> Result<(), Error> {
        self.coherence = part.get()?;
        self.lost = part.get::<Vec<u64>>()?.into_iter().collect();
        let Coherence {
            invalidations,
            coherence_misses,
        } = self.coherence;
        part.require(are_possible([invalidations]) && coherence_misses <= self.counts.misses)
    }

    /// Adds what `later` counted from this state on, and takes over its entries. Ours stay where it has room.
    pub fn continue_with(&mut self, later: Self) {
        let uncertain = later.cold.iter().filter(|&&key| self.find(key).is_some());
        let uncertain = uncertain.count() as u64;
        self.counts.uncertain_misses += uncertain;
        self.counts.accesses += later.counts.accesses;
        self.counts.misses += later.counts.misses;
        self.counts.write_backs += later.counts.write_backs;
        let lost_before = later.cold.iter().filter(|key| self.lost.contains(key));
        self.coherence.coherence_misses += lost_before.count() as u64;
        self.coherence.coherence_misses += later.coherence.coherence_misses;
        self.coherence.invalidations += later.coherence.invalidations;
        let earlier_words = self.in_order();
        let mut words = later.in_order();
        for (ours, theirs) in earlier_words
            .chunks(self.ways)
            .zip(words.chunks_mut(self.ways))
        {
            let is_valid = |word: u64| word < INVALID && !later.lost.contains(&(word >> 1));
            for &old in ours.iter().filter(|&&word| is_valid(word)) {
                match theirs
                    .iter_mut()
                    .find(|entry| **entry == EMPTY || **entry >> 1 == old >> 1)
                {
                    Some(entry) => *entry = old | *entry & DIRTY,
                    None => break,
                }
            }
        }
        self.set_in_order(&words);
        self.lost = later.lost;
        self.cold.clear();
    }
}
