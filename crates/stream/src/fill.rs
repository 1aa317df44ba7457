//! When a chunk is full.
//!
//! A chunk is a group of Parquet's rows, so the bytes of that export depend on each number here.

use crate::step::value_bytes;
use tracefan_replay::{Access, Task};

/// A name or a value weighs this much besides its bytes.
const OVERHEAD: usize = 64;
/// For each row of its capacity, a chunk has room for this weight.
const WEIGHT_PER_ROW: usize = 32;

/// What some steps take of a chunk. A row is a completed instruction or an access.
#[derive(Clone, Copy, Default)]
pub struct Fill {
    pub rows: usize,
    /// That of the names of tasks, and of the values.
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

    pub fn add_name(&mut self, task: Option<&Task>) {
        if let Some(task) = task.filter(|task| !task.name.is_empty()) {
            self.weight += task.name.len() + OVERHEAD;
        }
    }

    pub fn add_values(&mut self, access: &Access) {
        let values = usize::from(access.kind.reads()) + usize::from(access.kind.writes());
        self.weight += value_bytes(access) + values * OVERHEAD;
    }

    pub fn add_step(&mut self, rows: usize) {
        self.rows += rows;
        self.steps_without_rows += usize::from(rows == 0);
    }
}
