//! Ranges as users type them: `A..B` without B, where either end may be left out.

use crate::units;
use std::ops::Range;

/// `None` if `text` has no `..`. An end that is left out is that of `whole`.
fn ends<T>(
    text: &str,
    whole: Range<T>,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Option<Range<T>>, String> {
    let Some((start, end)) = text.split_once("..") else {
        return Ok(None);
    };
    let bound = |text: &str, open| match text.trim() {
        "" => Ok(open),
        text => parse(text),
    };
    Ok(Some(bound(start, whole.start)?..bound(end, whole.end)?))
}

fn unless_empty<T: PartialOrd>(range: Range<T>, text: &str) -> Result<Range<T>, String> {
    if range.is_empty() {
        return Err(format!("`{text}` is empty: the end is excluded"));
    }
    Ok(range)
}

/// Parses a range of intervals.
pub fn interval_range(text: &str) -> Result<Range<u32>, String> {
    let wrong = || format!("`{text}` is not a range; write it like 0..10, 5.. or ..3");
    let range = ends(text, 0..u32::MAX, |end| end.parse().map_err(|_| wrong()))?;
    unless_empty(range.ok_or_else(wrong)?, text)
}

/// Parses a range of instructions, whose ends are [counts](units::count).
pub fn instruction_range(text: &str) -> Result<Range<u64>, String> {
    let wrong = || format!("`{text}` is not a range; write it like 0..1000, 5M.. or ..1G");
    let range = ends(text, 0..u64::MAX, units::count)?;
    unless_empty(range.ok_or_else(wrong)?, text)
}

/// Parses a span of time into seconds.
pub fn time_range(text: &str) -> Result<Range<f64>, String> {
    let range = ends(text, 0.0..f64::INFINITY, units::seconds)?;
    let range = range.ok_or("write it like 10s..1m, 10s.. or ..1m")?;
    if range.is_empty() {
        return Err("it must end after it starts".into());
    }
    Ok(range)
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
