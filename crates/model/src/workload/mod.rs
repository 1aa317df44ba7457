//! Workload files: computations, transfers and VM operations with dependencies between them.

mod read;
mod run;
mod syntax;

use crate::engine::{Computation, Place};
use crate::error::{Failure, Result};
use crate::names::Names;
use crate::platform::{HostId, Platform};
use crate::vm::{MigrationReport, Strategy, VmSpec};
use std::collections::HashMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use syntax::Kind;

/// How to run a workload.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// What a `migrate` activity does.
    pub migration: Strategy,
    /// Where to write a Paje trace.
    pub paje: Option<PathBuf>,
}

/// Reads the workload file at `path` and runs it on `platform`.
pub fn simulate(platform: &Platform, path: &Path, options: &Options) -> Result<Outcome> {
    run::run(platform, read::read(platform, path)?, path, options)
}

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

/// The result of a workload.
#[derive(Debug)]
pub struct Outcome {
    ids: Names,
    activities: Vec<Activity>,
    migrations: Vec<(u32, MigrationReport)>,
}

impl Outcome {
    /// Each activity's id and fate, in the order of the file.
    pub fn activities(&self) -> impl ExactSizeIterator<Item = (&str, Fate)> {
        self.activities.iter().enumerate().map(|(number, activity)| {
            let fate = match activity.state {
                State::Finished => Fate::Finished(activity.date),
                State::Failed(failure) => Fate::Failed(failure),
                State::Skipped => Fate::Skipped,
                State::Waiting | State::Begun => Fate::Deadlocked,
            };
            (self.ids.name(number as u32), fate)
        })
    }

    /// The id and report of each migration that finished, in the order of their ends.
    pub fn migrations(&self) -> impl Iterator<Item = (&str, MigrationReport)> {
        self.migrations.iter().map(|&(number, report)| (self.ids.name(number), report))
    }

    /// Writes one JSON object that maps each id to its finish date, or to `null`.
    pub fn write_json(&self, mut out: impl Write) -> io::Result<()> {
        out.write_all(b"{")?;
        for (number, (id, fate)) in self.activities().enumerate() {
            out.write_all(if number == 0 { b"\n  " } else { b",\n  " })?;
            serde_json::to_writer(&mut out, id)?;
            out.write_all(b": ")?;
            serde_json::to_writer(
                &mut out,
                &if let Fate::Finished(date) = fate { Some(date) } else { None },
            )?;
        }
        out.write_all(b"\n}\n")?;
        out.flush()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Waiting,
    Begun,
    Finished,
    Failed(Failure),
    Skipped,
}

/// Kept to 32 bytes, as there may be millions.
#[derive(Debug)]
struct Activity {
    kind: Kind,
    state: State,
    /// Whether it has an entry in [`Workload::tuning`].
    is_tuned: bool,
    line: u32,
    /// Indices into [`Workload::places`], as far as the kind needs them.
    places: [u32; 2],
    /// Flops, bytes, seconds or a bound.
    amount: f64,
    /// Its `start`, until it has finished; then the date of that.
    date: f64,
}

struct Workload {
    ids: Names,
    activities: Vec<Activity>,
    /// Threads, priority and bound where they are given. A transfer's `rate` is its bound.
    tuning: HashMap<u32, Computation>,
    /// An activity, and one that comes after it.
    edges: Vec<(u32, u32)>,
    /// A VM's id is its position in `vms`.
    places: Vec<Place>,
    vms: Vec<(HostId, VmSpec)>,
}
