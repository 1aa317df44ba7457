//! Compares the end of a replay with the next checkpoint, bit for bit.

use crate::{Failure, consumer::Consumer};
use tracefan_cpu::{Frame, PAGE_SIZE};
use tracefan_store::{Cover, Distance, Landmark, WorkingSet};

/// A page that differs from the next checkpoint, and its first byte that does.
pub(crate) struct WrongPage {
    pub frame: Frame,
    pub recorded_digest: u64,
    offset: usize,
    ours: u8,
    recorded: u8,
}

/// Names the first of at least one page.
pub(crate) fn describe(wrong: &[WrongPage]) -> String {
    let WrongPage {
        frame,
        offset,
        ours,
        recorded,
        ..
    } = wrong[0];
    format!(
        "page {} differs from the next checkpoint: at offset {offset:#x} it has {ours:#04x}, recorded {recorded:#04x} (pages that differ: {})",
        frame.start(),
        wrong.len()
    )
}

impl Consumer<'_> {
    /// Compares every page that was written either here or in the producer.
    pub(crate) fn wrong_pages(&mut self) -> Result<Vec<WrongPage>, Failure> {
        self.written.union_with(&self.cpu.usage().written);
        let changed = self.plan.changed.iter().copied();
        let frames: WorkingSet = self.written.iter().chain(changed).collect();
        let mut wrong = Vec::new();
        self.plan.end.read(&frames, |frame, recorded| {
            let mut page = [0; PAGE_SIZE];
            if !self.cpu.read_physical(frame.start(), &mut page) || page != *recorded {
                let mut bytes = page.iter().zip(recorded);
                let offset = bytes.position(|(a, b)| a != b).unwrap_or(0);
                wrong.push(WrongPage {
                    frame,
                    recorded_digest: Landmark::digest(recorded),
                    offset,
                    ours: page[offset],
                    recorded: recorded[offset],
                });
            }
        })?;
        wrong.sort_unstable_by_key(|page| page.frame);
        Ok(wrong)
    }

    /// Checks the CPU's state and the memory.
    pub(crate) fn verify(&mut self) -> Result<(), Failure> {
        if let Some(difference) = self.cpu.state().first_difference(&self.plan.end.state) {
            return Err(self.diverged(difference, vec![]));
        }
        if !self.has_just_compared_memory() {
            let wrong = self.wrong_pages()?;
            if !wrong.is_empty() {
                let frames = wrong.iter().map(|page| page.frame).collect();
                return Err(self.diverged(describe(&wrong), frames));
            }
        }
        match self.memory.borrow_mut().error.take() {
            Some(error) => Err(error.into()),
            None => Ok(()),
        }
    }

    /// Whether the log ends right at a landmark that matched only because all memory is the checkpoint's.
    fn has_just_compared_memory(&self) -> bool {
        let [.., before, end] = &self.plan.data.events[..] else {
            return false;
        };
        end.distance == Distance::Steps(0) && before.kind.cover() == Some(Cover::Checkpoint)
    }
}
