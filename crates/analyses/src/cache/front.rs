//! A first level as a consumer has it: with only the entries that were used in its interval.
//!
//! Those are more recent than all that earlier intervals have left, so the true level has them too, and evicts one only
//! if they fill their set. A use that finds one, and does not make it dirty, is thus a hit whatever came before.

use super::{
    sets::{Entry, Sets},
    step::{Use, Way},
};

const HINTS: usize = 1 << 12;

/// Which uses go to the merge.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Passes {
    /// Those that may miss in a level of these sets and ways, and those that make a line dirty.
    Misses((usize, usize)),
    /// All but those that repeat the one before.
    Changes,
    /// There is no such level, but one below.
    All,
    /// No level would see them.
    Nothing,
}

pub struct Front {
    route: u8,
    pub passes: Passes,
    sets: Sets,
    /// By the low bits of a key: the entry in which such a key was last found.
    hints: Box<[u32; HINTS]>,
    pub uses: u64,
    /// How many of them the merge knows.
    told: u64,
}

impl Front {
    pub fn new(route: u8, passes: Passes) -> Self {
        Self {
            route,
            passes,
            sets: Sets::new(match passes {
                Passes::Misses(geometry) => geometry,
                _ => (1, 1),
            }),
            hints: vec![0; HINTS].try_into().expect("the length is right"),
            uses: 0,
            told: 0,
        }
    }

    /// Uses `key` if that is a plain hit where it was last found, and says whether it was. Otherwise nothing is done.
    #[inline(always)]
    pub fn hits_as_before(&mut self, key: u64, write: bool) -> bool {
        let place = self.hints[key as usize % HINTS];
        match self.sets.entries.get_mut(place as usize) {
            Some(entry) if entry.serves(key, write) => {
                self.uses += 1;
                entry.used = self.uses;
                true
            }
            _ => false,
        }
    }

    /// Uses `key`, and gives what the merge must know of that.
    #[inline(always)]
    pub fn look_up(&mut self, key: u64, write: bool) -> Option<Use> {
        let found = self.sets.find(key);
        let place = found.unwrap_or_else(|| self.sets.least_recent(key));
        self.hints[key as usize % HINTS] = place as u32;
        self.uses += 1;
        let old = self.sets.entries[place];
        if self.passes != Passes::All {
            let is_dirty = write || found.is_some() && old.is_dirty();
            self.sets.entries[place] = Entry::new(key, is_dirty, self.uses);
        }
        if old.serves(key, write) || self.passes == Passes::Nothing {
            return None;
        }
        self.told += 1;
        let replaces = found.is_none() && old != Entry::EMPTY;
        Some(self.use_of(place, key, write, replaces))
    }

    fn use_of(&self, place: usize, key: u64, write: bool, replaces: bool) -> Use {
        let way = (place - self.sets.places(key).start) as u16;
        Use {
            route: self.route,
            write,
            way: match self.passes {
                Passes::Misses(_) if replaces => Way::Replaces(way),
                Passes::Misses(_) => Way::Takes(way),
                _ => Way::Unknown,
            },
            key,
        }
    }

    /// Another CPU uses `key`. Our next write of it matters again, and after its write so does any use.
    pub fn share(&mut self, key: u64, is_written: bool) {
        if is_written {
            self.sets.remove(key);
        } else {
            self.sets.clean(key);
        }
    }

    /// The uses that were left out since the last call.
    pub fn take_hits(&mut self) -> u64 {
        let hits = self.uses - std::mem::replace(&mut self.told, self.uses);
        match self.passes {
            Passes::Nothing => 0,
            _ => hits,
        }
    }

    /// Hits that put the entries of the true level into the order of ours.
    pub fn in_order(&self) -> Vec<Use> {
        // Otherwise the merge has had each change of their order.
        let Passes::Misses(_) = self.passes else {
            return Vec::new();
        };
        let mut held = Vec::from_iter(self.sets.entries.iter().enumerate());
        held.retain(|(_, entry)| **entry != Entry::EMPTY);
        held.sort_by_key(|(_, entry)| entry.used);
        held.into_iter()
            .map(|(place, entry)| self.use_of(place, entry.key(), false, false))
            .collect()
    }
}
