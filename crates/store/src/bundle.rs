//! Packing a range of intervals as a recording of its own, with only the pages that they need.
//!
//! A page is kept or left out for the whole bundle, and not for one checkpoint. So two checkpoints differ
//! in the same frames as they do in the recording, and verification compares just what it compares there.
//!
//! | File | In a bundle |
//! |---|---|
//! | `bundle` | one section with A as a `u32`; written before the header |
//! | `intervals/N` | unchanged, for N from A to B − 1 |
//! | `checkpoints/N` | for N from A to B, with the same state and a root into the bundle's own `pages` |
//! | `pages` | the pages that are needed, and the leaves |
//! | `ending` | B as the number of intervals, and an exit code only if the bundle has the whole run; written last |
//!
//! In a leaf, the reference with all bits set stands for a page that was left out. Reading it is an error. Zero still
//! stands for a page of zeros. A stored page is kept or left out in all checkpoints alike, so the references of two
//! consecutive checkpoints differ for the same frames as in the recording.

use crate::{
    Checkpoint, Ending, Error, FileKind, Interval, Recording, Status, Unfinished, WorkingSet,
    checkpoint,
    directory::{BUNDLE, CHECKPOINTS, ENDING, INTERVALS, numbered},
    file::{self, encode},
    pages::{PageRef, PageWriter},
    writer::{take_over, write_header},
};
use rustc_hash::{FxHashMap, FxHashSet};
use std::{ops::Range, path::Path};

/// What a bundle is to hold.
pub struct Bundle<'a> {
    recording: &'a Recording,
    intervals: Range<u32>,
    pages: FxHashSet<PageRef>,
}

/// Where the recording's pages and leaves are in the bundle.
struct Moved {
    pages: FxHashMap<PageRef, PageRef>,
    leaves: FxHashMap<PageRef, PageRef>,
}

impl<'a> Bundle<'a> {
    /// With what it takes to replay and verify `intervals`, which must exist.
    pub fn new(recording: &'a Recording, intervals: Range<u32>) -> Result<Self, Error> {
        let mut bundle = Self {
            recording,
            intervals: intervals.clone(),
            pages: FxHashSet::default(),
        };
        for interval in intervals.map(Interval) {
            let start = recording.checkpoint(interval)?;
            let end = recording.checkpoint(interval.next())?;
            bundle.include(&start, &recording.interval(interval)?.working_set)?;
            bundle.include(&end, &start.changes_to(&end)?.into_iter().collect())?;
        }
        Ok(bundle)
    }

    /// Adds what `frames` hold in one of the recording's checkpoints.
    pub fn include(&mut self, checkpoint: &Checkpoint, frames: &WorkingSet) -> Result<(), Error> {
        let stored = checkpoint
            .locate(Some(frames))?
            .into_iter()
            .map(|(stored, _)| stored);
        self.pages
            .extend(stored.filter(|&stored| stored != PageRef::ZERO));
        Ok(())
    }

    fn copy_pages(&self, writer: &mut PageWriter) -> Result<Moved, Error> {
        let mut wanted: Vec<_> = self.pages.iter().map(|&stored| (stored, stored)).collect();
        let zero = FxHashMap::from_iter([(PageRef::ZERO, PageRef::ZERO)]);
        let mut moved = Moved {
            pages: zero.clone(),
            leaves: zero,
        };
        let mut written = Ok(());
        self.recording.pages.read_all(&mut wanted, |old, page| {
            if written.is_ok() {
                written = writer
                    .append(page)
                    .map(|new| _ = moved.pages.insert(old, new));
            }
        })?;
        written.map(|()| moved)
    }

    fn copy_leaf(
        &self,
        old: PageRef,
        moved: &mut Moved,
        writer: &mut PageWriter,
    ) -> Result<PageRef, Error> {
        if let Some(&new) = moved.leaves.get(&old) {
            return Ok(new);
        }
        let leaf = self.recording.pages.leaf(old)?;
        let new = writer.append_leaf(
            &leaf.map(|page| moved.pages.get(&page).copied().unwrap_or(PageRef::ABSENT)),
        )?;
        moved.leaves.insert(old, new);
        Ok(new)
    }

    /// Writes it in the order of a recording, so that one that is cut short is known as such. In
    /// `directory` it takes the place of an earlier one if `replace`.
    pub fn write(&self, directory: &Path, replace: bool) -> Result<(), Error> {
        let Self {
            recording,
            intervals: Range { start, end },
            ..
        } = *self;
        let mut writer = take_over(directory, replace, recording.id, recording.layout(), || {
            file::write(
                &directory.join(BUNDLE),
                FileKind::Bundle,
                recording.id,
                &[&encode(&start)],
                true,
            )?;
            write_header(directory, recording.id, recording.header())
        })?;
        let mut moved = self.copy_pages(&mut writer)?;
        for interval in (start..=end).map(Interval) {
            let Checkpoint { state, root, .. } = recording.checkpoint(interval)?;
            let root = root
                .into_iter()
                .map(|leaf| self.copy_leaf(leaf, &mut moved, &mut writer));
            let root = root.collect::<Result<Vec<_>, _>>()?;
            let path = numbered(directory, CHECKPOINTS, interval);
            checkpoint::write(&path, recording.seed(interval), &state, &root, false)?;
        }
        writer.commit(true)?;
        for interval in (start..end).map(Interval) {
            let [from, to] =
                [recording.directory(), directory].map(|it| numbered(it, INTERVALS, interval));
            Unfinished::copy(&from, &to)?;
        }
        let exit_code = match recording.status()? {
            Status::Finished(ending) if (start, end) == (0, ending.intervals) => ending.exit_code,
            _ => None,
        };
        let ending = encode(&Ending {
            intervals: end,
            exit_code,
        });
        file::write(
            &directory.join(ENDING),
            FileKind::Ending,
            recording.id,
            &[&ending],
            true,
        )
        .map(drop)
    }
}
