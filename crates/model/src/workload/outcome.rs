//! What became of each activity.

use super::ids::{Id, Ids};
use crate::{error::Failure, view::Usage, vm::MigrationReport};
use std::io::{self, Write};
use std::sync::OnceLock;

/// What became of an activity.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    /// It finished at this date.
    Finished(f64),
    /// It began, or was to begin, and failed.
    Failed(Failure),
    /// It never began, because an activity before it failed.
    Skipped,
    /// It waits for ever: in a cycle of `after`, on a VM that is never resumed, on a resource
    /// without capacity, or behind an activity that does.
    Deadlocked,
}

/// The fates of a workload's activities, summed up.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Tally {
    /// The last date at which one finished.
    pub makespan: f64,
    /// How many finished.
    pub finished: usize,
    /// How many were skipped.
    pub skipped: usize,
    /// The positions of those that failed, with migrations that diverged first.
    pub failed: Vec<(usize, Failure)>,
    /// The positions of those that wait for ever.
    pub deadlocked: Vec<usize>,
}

/// How far an activity has got, in eight bytes: the bits of its finish date, or with the sign set
/// one of the marks or the number of activities that it waits for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Progress(u64);

impl Progress {
    /// It waits for no other activity, but has not begun.
    pub const FREE: Self = Self(1 << 63);
    pub const BEGUN: Self = Self(3 << 62);
    pub const FAILED: Self = Self(5 << 61);
    pub const SKIPPED: Self = Self(7 << 61);

    pub fn finished(date: f64) -> Self {
        Self(date.to_bits())
    }

    pub fn wait_for_one_more(&mut self) {
        self.0 += 1;
    }

    /// Returns whether it is free now.
    pub fn wait_for_one_less(&mut self) -> bool {
        if *self != Self::SKIPPED {
            self.0 -= 1;
        }
        *self == Self::FREE
    }
}

/// The result of a workload.
#[derive(Debug, Default)]
pub struct Outcome {
    pub(super) ids: Ids,
    pub(super) progress: Vec<Progress>,
    pub(super) failures: hashbrown::HashMap<u32, Failure>,
    pub(super) migrations: Vec<(String, MigrationReport)>,
    pub(super) usage: Option<Usage>,
    pub(super) spelled_ids: OnceLock<Vec<String>>,
}

impl Outcome {
    /// Each activity's fate, in the order of the file.
    pub fn fates(&self) -> impl ExactSizeIterator<Item = Fate> {
        self.progress
            .iter()
            .enumerate()
            .map(|(number, &progress)| match progress {
                Progress(bits) if bits < Progress::FREE.0 => Fate::Finished(f64::from_bits(bits)),
                Progress::FAILED => Fate::Failed(self.failures[&(number as u32)]),
                Progress::SKIPPED => Fate::Skipped,
                _ => Fate::Deadlocked,
            })
    }

    /// Sums up the fates.
    pub fn tally(&self) -> Tally {
        let mut tally = Tally::default();
        for (position, fate) in self.fates().enumerate() {
            match fate {
                Fate::Finished(date) => {
                    tally.makespan = tally.makespan.max(date);
                    tally.finished += 1;
                }
                Fate::Failed(failure) => tally.failed.push((position, failure)),
                Fate::Skipped => tally.skipped += 1,
                Fate::Deadlocked => tally.deadlocked.push(position),
            }
        }
        tally.failed.sort_by_key(|it| it.1 != Failure::Diverged);
        tally
    }

    /// The id of the activity at this position of the file, counted from 0.
    pub fn id(&self, position: usize) -> Option<String> {
        (position < self.progress.len()).then(|| self.ids.get(position as u32).to_string())
    }

    /// Each activity's id and fate. Unlike [`Self::fates`], it takes memory for the text of every id.
    pub fn activities(&self) -> impl ExactSizeIterator<Item = (&str, Fate)> {
        let ids = self
            .spelled_ids
            .get_or_init(|| (0..).map_while(|position| self.id(position)).collect());
        ids.iter().map(String::as_str).zip(self.fates())
    }

    /// The id and report of each migration that finished, in the order of their ends.
    pub fn migrations(&self) -> impl Iterator<Item = (&str, MigrationReport)> {
        self.migrations
            .iter()
            .map(|(id, report)| (id.as_str(), *report))
    }

    /// How hosts and links were used, if the options asked for that.
    pub fn usage(&self) -> Option<&Usage> {
        self.usage.as_ref()
    }

    /// Writes one JSON object that maps each id to its finish date, or to `null`.
    pub fn write_json(&self, mut out: impl Write) -> io::Result<()> {
        let mut line = Vec::new();
        out.write_all(b"{")?;
        for (number, fate) in (0..).zip(self.fates()) {
            line.clear();
            line.extend_from_slice(if number == 0 { b"\n  " } else { b",\n  " });
            let Id { stem, counter } = self.ids.get(number);
            serde_json::to_writer(&mut line, stem)?;
            if let Some(counter) = counter {
                // The counter goes inside the closing quote.
                line.pop();
                serde_json::to_writer(&mut line, &counter)?;
                line.push(b'"');
            }
            line.extend_from_slice(b": ");
            let date = if let Fate::Finished(date) = fate {
                Some(date)
            } else {
                None
            };
            serde_json::to_writer(&mut line, &date)?;
            out.write_all(&line)?;
        }
        out.write_all(b"\n}\n")?;
        out.flush()
    }
}
