//! Counts the interrupts and exceptions that each process takes.

use crate::{Shown, Table, registry::register};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::{cmp::Reverse, collections::BTreeMap};
use tracefan_job::Portable;
use tracefan_text::words::grouped;
use tracefan_trace::{
    AnalysisError, Batch, Collector, Error, Interval, Observer, PartReader, PartWriter, Recording,
    Resumable, are_possible, blocks::Record,
};

/// Intel SDM, volume 3, "Exception and Interrupt Vectors".
const EXCEPTIONS: [&str; 20] = [
    "#DE", "#DB", "NMI", "#BP", "#OF", "#BR", "#UD", "#NM", "#DF", "", "#TS", "#NP", "#SS", "#GP",
    "#PF", "", "#MF", "#AC", "#MC", "#XM",
];

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Taken {
    process: String,
    vector: u8,
}

type Counts = BTreeMap<Taken, u64>;

#[derive(Default)]
pub struct Counter {
    running: Option<String>,
    counts: Counts,
}

#[derive(Default)]
pub struct Interrupts {
    counts: Counts,
}

impl Interrupts {
    /// The most frequent first.
    fn sorted(&self) -> impl Iterator<Item = (&Taken, &u64)> {
        let mut counts = Vec::from_iter(&self.counts);
        counts.sort_by_key(|&(_, count)| Reverse(count));
        counts.into_iter()
    }
}

impl Observer for Counter {
    type Part = Counts;

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        for (task, records) in batch.stretches() {
            if let Some(task) = task {
                self.running = Some(task.name.clone());
            }
            for record in records {
                if let Record::Interrupt(interrupt) = record {
                    let taken = Taken {
                        process: self.running.as_deref().unwrap_or("[unknown]").into(),
                        vector: interrupt.vector(),
                    };
                    *self.counts.entry(taken).or_default() += 1;
                }
            }
        }
        Ok(())
    }

    fn finish(self) -> Result<Counts, AnalysisError> {
        Ok(self.counts)
    }
}

impl Collector for Interrupts {
    type Observer = Counter;

    fn observer(&self, _: Interval) -> Result<Counter, AnalysisError> {
        Ok(Counter::default())
    }

    fn add_part(&mut self, counts: Counts) -> Result<(), AnalysisError> {
        for (taken, count) in counts {
            *self.counts.entry(taken).or_default() += count;
        }
        Ok(())
    }
}

impl Resumable for Interrupts {
    fn write_part(counts: &mut Counts, file: &mut PartWriter) -> Result<(), Error> {
        file.put(counts)
    }

    fn read_part(&self, _: Interval, file: &mut PartReader) -> Result<Counts, Error> {
        let counts: Counts = file.get()?;
        file.require(are_possible(counts.values().copied()))?;
        Ok(counts)
    }
}

register!(
    Interrupts,
    "Count interrupts and exceptions, such as page faults, by process"
);

impl Portable for Interrupts {
    const NAME: &str = "interrupts";
    type Options = ();

    fn create((): (), _: &Recording) -> Result<Self, AnalysisError> {
        Ok(Self::default())
    }
}

impl Shown for Interrupts {
    fn json(&self) -> Value {
        let entry = |(it, count): (&Taken, _)| json!({"process": it.process, "vector": it.vector, "count": count});
        self.sorted().map(entry).collect()
    }

    fn table(&self, _: &Recording) -> Table {
        let row = |(it, &count): (&Taken, _)| {
            let name = EXCEPTIONS.get(usize::from(it.vector)).unwrap_or(&"");
            format!(
                "{:>16}  {:15}  {name:3} {:3}",
                grouped(count),
                it.process,
                it.vector
            )
        };
        Table {
            title: format!("interrupts: {} in all", grouped(self.counts.values().sum())),
            head: format!("{:>16}  {:15}  {:>7}", "count", "process", "vector"),
            rows: self.sorted().map(row).collect(),
        }
    }

    fn is_empty(&self) -> bool {
        self.counts.is_empty()
    }
}
