//! Millions of short names, numbered in the order of their arrival and stored back to back.

use hashbrown::{DefaultHashBuilder, HashTable};
use std::hash::BuildHasher;

#[derive(Debug, Default)]
pub struct Names {
    text: String,
    ends: Vec<u32>,
    /// Each name's number beside its hash, so that growing the table reads no name again.
    table: HashTable<(u32, u32)>,
    hasher: DefaultHashBuilder,
}

/// Spreads a stored hash over the 64 bits that the table looks at.
fn widen(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Names {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn name(&self, number: u32) -> &str {
        let number = number as usize;
        let start = number
            .checked_sub(1)
            .map_or(0, |previous| self.ends[previous]);
        &self.text[start as usize..self.ends[number] as usize]
    }

    pub fn find(&self, name: &str) -> Option<u32> {
        self.find_hashed(name, self.hasher.hash_one(name) as u32)
    }

    fn find_hashed(&self, name: &str, hash: u32) -> Option<u32> {
        self.table
            .find(widen(hash), |it| it.1 == hash && self.name(it.0) == name)
            .map(|it| it.0)
    }

    /// The new name's number, or as an error the number that it already has.
    /// The limits on input files keep the total length below 4 GiB.
    pub fn insert(&mut self, name: &str) -> Result<u32, u32> {
        let hash = self.hasher.hash_one(name) as u32;
        if let Some(number) = self.find_hashed(name, hash) {
            return Err(number);
        }
        let number = self.ends.len() as u32;
        self.text.push_str(name);
        self.ends.push(self.text.len() as u32);
        self.table
            .insert_unique(widen(hash), (number, hash), |it| widen(it.1));
        Ok(number)
    }

    /// The name's number, whether it is new or not.
    pub fn intern(&mut self, name: &str) -> u32 {
        self.insert(name).unwrap_or_else(|known| known)
    }

    /// Frees the memory that only `find` and `insert` need.
    pub fn drop_index(&mut self) {
        self.table = HashTable::new();
    }
}
