//! Ranges of intervals.

use crate::output::counted;
use std::ops::Range;
use tracefan_replay::Recording;

pub fn interval_range(text: &str) -> Result<Range<u32>, String> {
    let bound = |text: &str, default| {
        if text.trim().is_empty() {
            Some(default)
        } else {
            text.trim().parse().ok()
        }
    };
    match text
        .split_once("..")
        .and_then(|(start, end)| Some(bound(start, 0)?..bound(end, u32::MAX)?))
    {
        Some(range) if range.is_empty() => Err(format!("`{text}` is empty: the end is excluded")),
        range => {
            range.ok_or_else(|| format!("`{text}` is not a range; write it like 0..10, 5.. or ..3"))
        }
    }
}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_may_be_open_but_not_empty() {
        assert_eq!(interval_range("2..5"), Ok(2..5));
        assert_eq!(interval_range("..5"), Ok(0..5));
        assert_eq!(interval_range("2.."), Ok(2..u32::MAX));
        assert!(interval_range("3..3").unwrap_err().contains("excluded"));
        assert!(interval_range("3").unwrap_err().contains("not a range"));
    }
}
