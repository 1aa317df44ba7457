//! Ranges of intervals.

use crate::output::counted;
use std::ops::Range;
use tracefan_replay::Recording;
pub use tracefan_text::ranges::interval_range;

/// The part of `wanted` that a recording has. It is an error if that is nothing.
pub fn existing(recording: &Recording, wanted: Option<Range<u32>>) -> anyhow::Result<Range<u32>> {
    let (wanted, held) = (wanted.unwrap_or(0..u32::MAX), recording.range()?);
    let shared = wanted.start.max(held.start)..wanted.end.min(held.end);
    let has = match recording.is_bundle() {
        true => format!("the intervals {held:?}"),
        false => counted(held.end, "closed interval"),
    };
    anyhow::ensure!(
        !shared.is_empty(),
        "{} has {has}, so no interval {}",
        recording.directory().display(),
        wanted.start
    );
    Ok(shared)
}
