//! Compares the end of a replay with the next checkpoint, bit for bit.

use crate::{Failure, consumer::Consumer};
use tracefan_cpu::PAGE_SIZE;
use tracefan_store::WorkingSet;

impl Consumer<'_> {
    /// Checks the CPU's state, and every page that was written either here or in the producer.
    pub(crate) fn verify(&mut self) -> Result<(), Failure> {
        if let Some(difference) = self.cpu.state().first_difference(&self.plan.end.state) {
            return Err(self.diverged(difference, vec![]));
        }
        self.written.union_with(&self.cpu.usage().written);
        let frames: WorkingSet = self
            .written
            .iter()
            .chain(self.plan.changed.iter().copied())
            .collect();
        let mut wrong = Vec::new();
        self.plan.end.read(&frames, |frame, recorded| {
            let mut page = [0; PAGE_SIZE];
            if !self.cpu.read_physical(frame.start(), &mut page) || page != *recorded {
                let offset = page
                    .iter()
                    .zip(recorded)
                    .position(|(a, b)| a != b)
                    .unwrap_or(0);
                wrong.push((frame, offset, page[offset], recorded[offset]));
            }
        })?;
        wrong.sort_unstable();
        if let Some(&(frame, offset, ours, recorded)) = wrong.first() {
            let (page, count) = (frame.start(), wrong.len());
            let difference = format!(
                "page {page} differs from the next checkpoint: at offset {offset:#x} it has {ours:#04x}, recorded {recorded:#04x} (pages that differ: {count})"
            );
            return Err(self.diverged(
                difference,
                wrong.into_iter().map(|(frame, ..)| frame).collect(),
            ));
        }
        self.memory
            .borrow_mut()
            .error
            .take()
            .map_or(Ok(()), |error| Err(error.into()))
    }
}
