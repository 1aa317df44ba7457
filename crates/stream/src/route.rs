//! Which intervals a selection needs, and whether from the stored trace or from a replay.

use crate::Request;
use std::ops::Range;
use tracefan_job::{Filter, Interval, JobError, Replayer, Trace};

pub struct Route {
    pub is_stored: bool,
    /// What is still to be applied to the source.
    pub filter: Filter,
    /// The instructions that are wanted: in order, apart from each other, and at least one range.
    pub ranges: Vec<Range<u64>>,
    pub intervals: Range<u32>,
    /// The number of the first instruction of each interval, as far as they are known. The first always is.
    numbers: Vec<u64>,
}

/// The same instructions as ranges in order and apart from each other. None stands for all.
pub fn united(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    if ranges.is_empty() {
        ranges.push(0..u64::MAX);
    }
    ranges.sort_by_key(|range| range.start);
    let mut united: Vec<Range<u64>> = Vec::new();
    for range in ranges {
        match united.last_mut() {
            Some(last) if range.start <= last.end => last.end = last.end.max(range.end),
            _ => united.push(range),
        }
    }
    united
}

/// How many instructions of `ranges`, which are apart from each other, come before the number `end`.
pub fn count_before(ranges: &[Range<u64>], end: u64) -> u64 {
    let count = |range: &Range<u64>| end.min(range.end).saturating_sub(range.start);
    ranges.iter().map(count).sum()
}

impl Route {
    /// For a replay, this counts as far as the start of the last range. Slurm is also told where that ends.
    pub fn plan(trace: &Trace, request: &Request, replayer: &Replayer) -> Result<Self, JobError> {
        let mut route = Self {
            is_stored: false,
            filter: request.selection.filter().clone(),
            ranges: united(request.instructions.clone()),
            intervals: request.selection.intervals(),
            numbers: vec![0],
        };
        route.add_counts(request.counts.iter().flatten().copied());
        if !request.symbols && route.take_stored(trace)? {
            route.is_stored = true;
            // The trace was written with these.
            route.filter.function = None;
            route.filter.region = None;
            return Ok(route);
        }
        let reach = route.ranges.last().map_or(0, |last| match replayer.slurm {
            Some(_) if last.end < u64::MAX => last.end,
            _ => last.start,
        });
        if request.counts.is_none() && reach > 0 {
            route.add_counts(replayer.count(&request.selection, reach)?);
        }
        Ok(route)
    }

    fn add_counts(&mut self, counts: impl IntoIterator<Item = u64>) {
        for count in counts {
            self.numbers.push(self.counted().saturating_add(count));
        }
    }

    /// Says whether the stored trace will do. One that was written with a narrower filter does not. One of a range
    /// of instructions does if it has all that are wanted, and numbers them alike.
    fn take_stored(&mut self, trace: &Trace) -> Result<bool, JobError> {
        let mut filters = Vec::new();
        for interval in self.intervals.clone().map(Interval) {
            let filter = trace.has(interval).then(|| trace.filter(interval));
            filters.push(filter.transpose()?);
        }
        let is_wide = |it: &Option<Filter>| it.as_ref().is_some_and(|it| it.includes(&self.filter));
        if filters.iter().all(is_wide) {
            return Ok(true);
        }
        for alike in filters.chunk_by(PartialEq::eq) {
            let Some(filter) = &alike[0] else { continue };
            let Some(window) = filter.window else {
                continue;
            };
            let intervals = window.start.0..window.intervals().end.min(self.intervals.end);
            let holds =
                |it: &Range<u64>| window.numbers.0 <= it.start && it.end <= window.numbers.1;
            let fits = window.origin == self.intervals.start
                && filter.counted() == self.filter.counted()
                && filter.values >= self.filter.values
                && self.ranges.iter().all(holds);
            if fits && alike.len() == intervals.len() {
                self.intervals = intervals;
                self.numbers = vec![window.numbers.0];
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// So many instructions are known to exist.
    pub fn counted(&self) -> u64 {
        self.numbers.last().copied().unwrap_or(0)
    }

    pub fn first_number(&self, Interval(interval): Interval) -> Option<u64> {
        let index = interval.checked_sub(self.intervals.start)?;
        self.numbers.get(index as usize).copied()
    }

    /// Whether a range may reach into it. What comes after its last instruction has the number of the next one.
    pub fn needs(&self, interval: Interval) -> bool {
        let first = self.first_number(interval).unwrap_or(self.counted());
        let next = self.first_number(interval.next()).unwrap_or(u64::MAX);
        (self.ranges.iter()).any(|range| range.start <= next && first < range.end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_sorted_and_those_that_touch_are_joined() {
        assert_eq!(united(vec![8..9, 0..5, 1..2, 5..6]), [0..6, 8..9]);
    }
}
