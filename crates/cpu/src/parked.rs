//! What is kept of the last few address spaces over a switch.
//!
//! Two processes that hand a pipe back and forth switch every few thousand instructions, and would spend much of
//! their time walking the same tables again. Whatever could make a parked entry wrong drops them all.

use crate::Frame;

const MAX_SPACES: usize = 8;

/// It keeps the first `MOST` entries of each space, since every one costs time at each switch, whether it is used again or not.
pub(crate) struct Parked<T, const MOST: usize> {
    /// The first `valid` count, the oldest first. The others are kept for their buffers.
    spaces: [(Frame, Vec<T>); MAX_SPACES],
    valid: usize,
}

impl<T, const MOST: usize> Default for Parked<T, MOST> {
    fn default() -> Self {
        Self {
            spaces: Default::default(),
            valid: 0,
        }
    }
}

impl<T, const MOST: usize> Parked<T, MOST> {
    #[inline]
    pub fn clear(&mut self) {
        self.valid = 0;
    }

    pub fn put(&mut self, root: Frame, entries: impl Iterator<Item = T>) {
        if self.valid == MAX_SPACES {
            self.spaces.rotate_left(1);
            self.valid -= 1;
        }
        let (its_root, kept) = &mut self.spaces[self.valid];
        self.valid += 1;
        *its_root = root;
        kept.clear();
        kept.extend(entries.take(MOST));
    }

    /// The entries of the space `root`, which is then no longer parked.
    pub fn take(&mut self, root: Frame) -> &[T] {
        let valid = &mut self.spaces[..self.valid];
        let Some(found) = valid.iter().position(|space| space.0 == root) else {
            return &[];
        };
        valid[found..].rotate_left(1);
        self.valid -= 1;
        &self.spaces[self.valid].1
    }
}
