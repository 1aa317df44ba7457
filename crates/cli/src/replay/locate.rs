//! Finds a range of instructions. Nobody counts them while they run natively, so this takes a replay.

use super::Arguments;
use crate::{analyses::options::nothing_passes, output::counted};
use anyhow::{bail, ensure};
use std::{
    ops::Range,
    sync::atomic::{AtomicBool, Ordering},
};
use tracefan_replay::{
    Analysis, AnalysisError, Batch, Event, Filter, Filtered, Interval, Recording, Replay, Window,
};

/// Counts the instructions of each interval until there are `enough`.
struct Counter<'a> {
    counts: Vec<u64>,
    enough: u64,
    done: &'a AtomicBool,
}

impl Counter<'_> {
    fn go_on(&self) -> Result<(), AnalysisError> {
        if self.done.load(Ordering::Relaxed) {
            Err("the range is found".into())
        } else {
            Ok(())
        }
    }
}

impl Analysis for Counter<'_> {
    fn fork(&self, _: Interval) -> Result<Self, AnalysisError> {
        self.go_on().map(|()| Self {
            counts: vec![0],
            ..*self
        })
    }

    fn observe(&mut self, event: Event) {
        self.counts[0] += u64::from(matches!(event, Event::Instruction(_)));
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.counts[0] += batch.instructions();
        self.go_on()
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        self.counts.extend(&later.counts);
        self.enough = self.enough.saturating_sub(later.counts[0]);
        self.done.store(self.enough == 0, Ordering::Relaxed);
        Ok(())
    }
}

/// `counts` are those of the intervals from `origin` on. `None` if they end before the range starts.
fn window(origin: u32, counts: &[u64], Range { start, end }: Range<u64>) -> Option<Window> {
    // What comes after an interval's last instruction has the number of the next one.
    let position = |number: u64, is_in: fn(&u64, &u64) -> bool| {
        let mut rest = number;
        (origin..).zip(counts).find_map(|(interval, count)| {
            let found = is_in(&rest, count).then_some((interval, rest));
            rest = rest.saturating_sub(*count);
            found
        })
    };
    position(start, u64::lt)?;
    let beyond = (origin + counts.len() as u32 - 1, u64::MAX);
    let places = (position(start, u64::le)?, position(end, u64::le));
    // An export that reaches further must not take a range that was cut off for the whole.
    let numbers = (start, places.1.map_or_else(|| counts.iter().sum(), |_| end));
    Some(Window {
        origin,
        numbers,
        start: places.0,
        end: places.1.unwrap_or(beyond),
    })
}

pub fn locate(
    recording: &Recording,
    arguments: &Arguments,
    intervals: Range<u32>,
    instructions: Range<u64>,
) -> anyhow::Result<Window> {
    let (filter, done) = (
        Filter {
            values: false,
            ..arguments.analyses.filter()
        },
        AtomicBool::new(false),
    );
    let mut counter = Filtered::new(
        Counter {
            counts: Vec::new(),
            enough: instructions.end,
            done: &done,
        },
        &filter,
    );
    let replay = Replay::new(recording)
        .intervals(intervals.clone())
        .only(|_| !done.load(Ordering::Relaxed));
    let summary = arguments
        .jobs()
        .into_iter()
        .fold(replay, Replay::jobs)
        .run(&mut counter)?;
    let in_order = summary
        .intervals
        .iter()
        .take_while(|report| report.failure.is_none())
        .count();
    let counts = &counter.analysis.counts[..in_order];
    let total: u64 = counts.iter().sum();
    if let Some((report, failure)) = super::failures(&summary)
        .next()
        .filter(|_| total < instructions.end)
    {
        bail!(
            "the instructions cannot be counted past interval {}: {failure}",
            report.interval
        );
    }
    ensure!(total > 0, nothing_passes(&filter));
    let first = instructions.start;
    let Some(mut window) = window(intervals.start, counts, instructions.clone()) else {
        bail!(
            "--instructions starts at {first}, and there are only {}",
            counted(total, "instruction")
        );
    };
    if window.intervals().end >= recording.intervals()? {
        window.numbers.1 = instructions.end;
    }
    Ok(window)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_covers_the_intervals_of_its_numbers() {
        let places =
            |range| window(7, &[10, 0, 5], range).map(|it| (it.start, it.end, it.numbers.1));
        assert_eq!(places(3..10), Some(((7, 3), (7, 10), 10)));
        assert_eq!(places(10..12), Some(((7, 10), (9, 2), 12)));
        assert_eq!(places(11..99), Some(((9, 1), (9, u64::MAX), 15)));
        assert_eq!(places(15..99), None);
    }
}
