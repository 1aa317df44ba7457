//! Remembers what an analysis has worked out for each of the CPU's blocks.

use tracefan_trace::Batch;

pub struct PerBlock<T> {
    generation: u32,
    values: Vec<Option<T>>,
}

impl<T> Default for PerBlock<T> {
    fn default() -> Self {
        Self {
            generation: 0,
            values: Vec::new(),
        }
    }
}

impl<T> PerBlock<T> {
    /// A place for each block of `batch`.
    pub fn of(&mut self, batch: Batch) -> &mut [Option<T>] {
        if std::mem::replace(&mut self.generation, batch.raw.generation) != batch.raw.generation {
            self.values.clear();
        }
        self.values.resize_with(batch.raw.code.len(), || None);
        &mut self.values
    }
}
