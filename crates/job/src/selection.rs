//! The part of a recording that is wanted.

use crate::{JobError, Replayer, error::refuse, scope::Borders};
use std::{ops::Range, sync::OnceLock};
use tracefan_replay::{Filter, Recording};
use tracefan_text::words::counted;

/// A filter and a range of intervals. What takes a replay to find out about them is found once, for all passes.
#[derive(Clone)]
pub struct Selection {
    pub(crate) filter: Filter,
    pub(crate) intervals: Range<u32>,
    pub(crate) borders: OnceLock<Borders>,
}

impl Selection {
    /// Of a recording that is still being made, `intervals` may reach beyond the end.
    pub fn new(filter: Filter, intervals: Range<u32>) -> Self {
        Self {
            filter,
            intervals,
            borders: OnceLock::new(),
        }
    }

    /// The one that it was made with.
    pub fn filter(&self) -> &Filter {
        &self.filter
    }

    /// Those that it was made with.
    pub fn intervals(&self) -> Range<u32> {
        self.intervals.clone()
    }

    pub(crate) fn borders(&self, replayer: &Replayer) -> Result<&Borders, JobError> {
        if let Some(borders) = self.borders.get() {
            return Ok(borders);
        }
        let borders = Borders::find(&self.filter, self.intervals.end, replayer)?;
        Ok(self.borders.get_or_init(|| borders))
    }
}

/// The part of `wanted` that a recording has. It is an error if that is nothing.
pub fn existing(recording: &Recording, wanted: Option<Range<u32>>) -> Result<Range<u32>, JobError> {
    let wanted = wanted.unwrap_or(0..u32::MAX);
    let held = recording.range()?;
    let shared = wanted.start.max(held.start)..wanted.end.min(held.end);
    if shared.is_empty() {
        let has = if recording.is_bundle() {
            format!("the intervals {held:?}")
        } else {
            counted(held.end, "closed interval")
        };
        let directory = recording.directory().display();
        refuse!("{directory} has {has}, so no interval {}", wanted.start);
    }
    Ok(shared)
}
