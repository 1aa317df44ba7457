//! Ranges of intervals.

use crate::{JobError, error::refuse};
use std::ops::Range;
use tracefan_replay::Recording;
use tracefan_text::words::counted;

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
