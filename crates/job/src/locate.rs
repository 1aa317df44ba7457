//! Finds a range of instructions. Nobody counts them while they run natively, so this takes a replay.

use crate::{
    JobError, Keeping, Notice, Notify, Pass, Portable, Replayer, Selection, Work, error::refuse,
};
use std::ops::{ControlFlow, Range};
use tracefan_replay::{
    Analysis, AnalysisError, Batch, Error, Filter, Interval, PartReader, PartWriter, Recording,
    Storable, Window, are_possible,
};
use tracefan_text::words::{counted, grouped};

/// The instructions so far.
struct Count(u64);

impl Analysis for Count {
    fn fork(&self, _: Interval) -> Result<Self, AnalysisError> {
        Ok(Self(0))
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.0 += batch.instructions();
        Ok(())
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        self.0 += later.0;
        Ok(())
    }
}

impl Storable for Count {
    fn store(&mut self, file: &mut PartWriter) -> Result<(), Error> {
        file.put(&self.0)
    }

    fn restore(&self, _: Interval, file: &mut PartReader) -> Result<Self, Error> {
        let count = file.get()?;
        file.require(are_possible([count])).map(|()| Self(count))
    }
}

impl Portable for Count {
    const NAME: &str = "count";
    type Options = ();

    fn create((): (), _: &Recording) -> Result<Self, AnalysisError> {
        Ok(Self(0))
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
    if filter.pid.is_some() || filter.thread.is_some() {
        message += "; the ids are the guest's, and `tracefan export --format text` shows them";
    }
    if filter.on_cpu.is_some() {
        message += "; CPUs count from 0, and `tracefan info` shows how many the guest has";
    }
    message
}

/// Fails if the `total` that pass `filter` end before all of `ranges`, and warns if they end before some.
/// The ranges are in order.
pub fn check_reach(
    ranges: &[Range<u64>],
    total: u64,
    filter: &Filter,
    notify: Notify,
) -> Result<(), JobError> {
    if total == 0 {
        refuse!("{}", nothing_passes(filter));
    }
    let only = format!("there are only {}", counted(total, "instruction"));
    if let Some(first) = ranges.first().filter(|first| first.start >= total) {
        refuse!(
            "--instructions starts at {}, and {only}",
            grouped(first.start)
        );
    }
    if let Some(last) = ranges.last() {
        let is_open = last.end == u64::MAX;
        if last.start >= total || last.end > total && !is_open {
            let reach = grouped(if is_open { last.start } else { last.end });
            let warning = format!("warning: --instructions reaches {reach}, and {only}");
            notify(Notice::Remark(&warning));
        }
    }
    Ok(())
}

impl Replayer<'_> {
    /// How many instructions are selected in each interval, up to the one that makes them `enough`.
    pub fn count(&self, selection: &Selection, enough: u64) -> Result<Vec<u64>, JobError> {
        let work = Work::new().analysis::<Count>(&())?;
        let mut pass = Pass::new("counting instructions", selection, work);
        pass.keeping = Keeping::Always;
        let (mut counts, mut before) = (Vec::new(), 0);
        let take = |&mut Count(total): &mut Count| {
            counts.push(total - std::mem::replace(&mut before, total));
            match total < enough {
                true => ControlFlow::Continue(total as f64 / enough as f64),
                false => ControlFlow::Break(()),
            }
        };
        let counted = self.here().stream(&pass, take);
        counted.map_err(|error| error.hindering("the instructions cannot be counted"))?;
        self.check_not_stopped().map(|()| counts)
    }

    /// Leaves only these of its instructions in `selection`.
    pub(crate) fn narrow(
        &self,
        selection: &mut Selection,
        instructions: Range<u64>,
    ) -> Result<(), JobError> {
        let counts = self.count(selection, instructions.end)?;
        let ranges = std::slice::from_ref(&instructions);
        check_reach(ranges, counts.iter().sum(), &selection.filter, self.notify)?;
        let mut window = window(selection.intervals.start, &counts, instructions.clone())
            .expect("the range starts among the counts");
        if window.intervals().end >= self.recording.intervals()? {
            window.numbers.1 = instructions.end;
        }
        selection.intervals = window.intervals();
        selection.filter.window = Some(window);
        Ok(())
    }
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
