//! When a chunk is full.

use crate::step::value_bytes;
use tracefan_replay::{Access, Task};

/// For each row of its capacity, a chunk has room for this weight.
const WEIGHT_PER_ROW: usize = 32;

/// What some steps take of a chunk. A row is a completed instruction or an access.
#[derive(Clone, Copy, Default)]
pub struct Fill {
    pub rows: usize,
    /// The bytes of its tasks and its values.
    weight: usize,
    /// These still take memory.
    steps_without_rows: usize,
}

impl Fill {
    /// Whether a chunk for `capacity` rows takes another step after these.
    #[inline(always)]
    pub fn is_below(self, capacity: usize) -> bool {
        self.rows.max(self.steps_without_rows) < capacity && self.weight < capacity * WEIGHT_PER_ROW
    }

    pub fn add_task(&mut self) {
        self.weight += size_of::<Task>();
    }

    pub fn add_values(&mut self, access: &Access) {
        self.weight += value_bytes(access);
    }

    pub fn add_step(&mut self, rows: usize) {
        self.rows += rows;
        self.steps_without_rows += usize::from(rows == 0);
    }
}
