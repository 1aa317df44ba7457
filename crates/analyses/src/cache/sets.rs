//! The entries of a set-associative cache or TLB.

use std::ops::Range;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    /// Its key, shifted past the dirty bit.
    word: u64,
    /// Greater for a later use.
    pub used: u64,
}

impl Entry {
    pub const EMPTY: Self = Self {
        word: u64::MAX - 1,
        used: 0,
    };

    #[inline(always)]
    pub fn new(key: u64, is_dirty: bool, used: u64) -> Self {
        let word = key << 1 | u64::from(is_dirty);
        Self { word, used }
    }

    #[inline(always)]
    pub fn key(self) -> u64 {
        self.word >> 1
    }

    #[inline(always)]
    pub fn is_dirty(self) -> bool {
        self.word & 1 != 0
    }

    #[inline(always)]
    pub fn set_dirty(&mut self, is_dirty: bool) {
        self.word = self.word & !1 | u64::from(is_dirty);
    }

    /// Whether this use hits, and leaves the entry as clean or as dirty as it is.
    #[inline(always)]
    pub fn serves(self, key: u64, write: bool) -> bool {
        self.word | u64::from(!write) == key << 1 | 1
    }
}

pub struct Sets {
    /// An entry stays in its place until it is replaced, so that a hit has nothing to move.
    pub entries: Vec<Entry>,
    count: u64,
    ways: usize,
}

impl Sets {
    pub fn new((count, ways): (usize, usize)) -> Self {
        Self {
            entries: vec![Entry::EMPTY; count * ways],
            count: count as u64,
            ways,
        }
    }

    /// The places of the entries that may hold `key`.
    #[inline(always)]
    pub fn places(&self, key: u64) -> Range<usize> {
        let index = if self.count & (self.count - 1) == 0 {
            key & (self.count - 1)
        } else {
            key % self.count
        };
        let first = index as usize * self.ways;
        first..first + self.ways
    }

    #[inline(always)]
    pub fn find(&self, key: u64) -> Option<usize> {
        let places = self.places(key);
        let mut set = self.entries[places.clone()].iter();
        Some(places.start + set.position(|entry| entry.key() == key)?)
    }

    /// The place that `key` takes when it misses.
    #[inline(always)]
    pub fn least_recent(&self, key: u64) -> usize {
        let places = self.places(key);
        let ways = self.entries[places.clone()].iter().enumerate();
        let (way, _) = ways
            .min_by_key(|(_, entry)| entry.used)
            .expect("a set has ways");
        places.start + way
    }

    /// Says whether `key` was there and dirty.
    pub fn clean(&mut self, key: u64) -> bool {
        self.find(key).is_some_and(|place| {
            let was_dirty = self.entries[place].is_dirty();
            self.entries[place].set_dirty(false);
            was_dirty
        })
    }

    /// Says whether `key` was there.
    pub fn remove(&mut self, key: u64) -> bool {
        let place = self.find(key);
        place.map(|it| self.entries[it] = Entry::EMPTY).is_some()
    }
}
