//! Finds a range of instructions. Nobody counts them while they run natively, so this takes a replay.

use crate::{JobError, error::refuse};
use std::{
    ops::Range,
    sync::atomic::{AtomicBool, Ordering},
};
use tracefan_replay::{
    Analysis, AnalysisError, Batch, Filter, Filtered, Interval, Recording, Replay, Window,
};
use tracefan_text::words::counted;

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
fn window(origin: u32, counts: &[u64], instructions: Range<u64>) -> Option<Window> {
    // What comes after an interval's last instruction has the number of the next one.
    let position = |mut rest: u64| {
        for (interval, &count) in (origin..).zip(counts) {
            if rest <= count {
                return Some((interval, rest));
            }
            rest -= count;
        }
        None
    };
    let total: u64 = counts.iter().sum();
    if instructions.start >= total {
        return None;
    }
    let beyond = (origin + counts.len() as u32 - 1, u64::MAX);
    Some(Window {
        origin,
        // An export that reaches further must not take a range that was cut off for the whole.
        numbers: (instructions.start, instructions.end.min(total)),
        start: position(instructions.start)?,
        end: position(instructions.end).unwrap_or(beyond),
    })
}

/// What to tell when no instruction has passed `filter`.
pub fn nothing_passes(filter: &Filter) -> String {
    let mut message = String::from("no instruction passes the filters");
    if let Some(name) = &filter.process {
        message += &format!(
            "; if no process is named {name:?}, `tracefan replay --analysis profile` shows the names"
        );
    }
    message
}

/// How many instructions pass `filter` in each interval, up to the one that makes them `enough`.
fn count(
    recording: &Recording,
    filter: &Filter,
    intervals: Range<u32>,
    enough: u64,
    jobs: Option<usize>,
) -> Result<Vec<u64>, JobError> {
    let done = AtomicBool::new(false);
    let counter = Counter {
        counts: Vec::new(),
        enough,
        done: &done,
    };
    let without_values = Filter {
        values: false,
        ..filter.clone()
    };
    let mut counter = Filtered::new(counter, &without_values);
    let mut replay = Replay::new(recording)
        .intervals(intervals)
        .only(|_| !done.load(Ordering::Relaxed));
    if let Some(jobs) = jobs {
        replay = replay.jobs(jobs);
    }
    let reports = replay.run(&mut counter)?.intervals;
    let mut counts = counter.analysis.counts;
    for (index, report) in reports.iter().enumerate() {
        if let Some(failure) = &report.failure {
            counts.truncate(index);
            if counts.iter().sum::<u64>() < enough {
                let interval = report.interval;
                refuse!("the instructions cannot be counted past interval {interval}: {failure}");
            }
            break;
        }
    }
    Ok(counts)
}

/// Finds `instructions` among those of `intervals` that pass `filter`.
pub fn locate(
    recording: &Recording,
    filter: &Filter,
    intervals: Range<u32>,
    instructions: Range<u64>,
    jobs: Option<usize>,
) -> Result<Window, JobError> {
    let counts = count(recording, filter, intervals.clone(), instructions.end, jobs)?;
    let total: u64 = counts.iter().sum();
    if total == 0 {
        refuse!("{}", nothing_passes(filter));
    }
    let Some(mut window) = window(intervals.start, &counts, instructions.clone()) else {
        refuse!(
            "--instructions starts at {}, and there are only {}",
            instructions.start,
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
