//! Counts instructions by process and call stack.

mod calls;
mod files;
mod follow;
mod graft;
mod numbering;
mod perf_map;
mod tally;

pub use calls::{Call, Function};

use crate::{Shown, Table, registry::register};
use follow::Follower;
use graft::Grafted;
use serde_json::{Value, json};
use std::{
    io::{self, BufWriter, Write},
    path::Path,
    sync::{Arc, Mutex, OnceLock, PoisonError},
};
use tally::Tally;
use tracefan_job::Portable;
use tracefan_store::{CALLGRIND, PROFILE, Unfinished, outputs};
use tracefan_text::words::{grouped, percent};
use tracefan_trace::{
    AnalysisError, Collector, Error, Interval, PartReader, PartWriter, Recording, Resumable,
    Symbols,
};

const ANONYMOUS: &str = "[anonymous]";
const UNKNOWN: &str = "[unknown]";

#[derive(Default)]
pub struct Profile {
    /// All observers share them, so that each file is read once.
    symbols: Arc<Mutex<Symbols>>,
    /// What is merged.
    grafted: Grafted,
    named: OnceLock<Option<Grafted>>,
    /// Of the recording, which then gets no files.
    is_read_only: bool,
}

impl Profile {
    /// Each process and each stack, directly before those under it.
    pub fn calls(&self) -> Vec<Call<'_>> {
        let named = self
            .named
            .get_or_init(|| self.grafted.with_generated_code_named());
        calls::calls(named.as_ref().unwrap_or(&self.grafted))
    }

    /// The hottest first.
    pub fn functions(&self) -> Vec<Function> {
        calls::functions(&self.calls())
    }
}

impl Collector for Profile {
    type Observer = Follower;

    fn observer(&self, _: Interval) -> Result<Follower, AnalysisError> {
        Ok(Follower::new(self.symbols.clone()))
    }

    fn add_part(&mut self, tally: Tally) -> Result<(), AnalysisError> {
        let mut symbols = self.symbols.lock().unwrap_or_else(PoisonError::into_inner);
        self.grafted.add(tally, &mut symbols);
        self.named = OnceLock::new();
        Ok(())
    }
}

impl Resumable for Profile {
    fn write_part(tally: &mut Tally, file: &mut PartWriter) -> Result<(), Error> {
        file.put(tally)
    }

    fn read_part(&self, _: Interval, file: &mut PartReader) -> Result<Tally, Error> {
        let tally: Tally = file.get()?;
        file.require(tally.is_possible()).map(|()| tally)
    }
}

register!(
    Profile,
    "Count instructions by process and call stack, and write them for a flame graph and for KCachegrind",
    place = 2
);

fn write_file(
    path: &Path,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<(), Error> {
    let (unfinished, file) = Unfinished::create(path)?;
    let mut buffered = BufWriter::new(&file);
    (write(&mut buffered).and_then(|()| buffered.flush()))
        .and_then(|()| outputs::confirm(&file))
        .map_err(Error::io("write", path))?;
    unfinished.finish()
}

impl Portable for Profile {
    const NAME: &str = "profile";
    type Options = ();

    fn create((): (), _: &Recording) -> Result<Self, AnalysisError> {
        Ok(Self::default())
    }

    fn conclude(&mut self, recording: &Recording) -> Result<(), Error> {
        let calls = self.calls();
        let directory = recording.directory();
        let folded = write_file(&directory.join(PROFILE), |file| {
            files::write_folded(&calls, files::MAX_FOLDED_BYTES, file)
        });
        if let Err(Error::Io {
            cause,
            action: "create",
            ..
        }) = &folded
            && let io::ErrorKind::ReadOnlyFilesystem | io::ErrorKind::PermissionDenied =
                cause.kind()
        {
            self.is_read_only = true;
            return Ok(());
        }
        folded?;
        write_file(&directory.join(CALLGRIND), |file| {
            files::write_callgrind(&calls, file)
        })
    }
}

impl Shown for Profile {
    fn json(&self) -> Value {
        json!(self.functions())
    }

    fn table(&self, recording: &Recording) -> Table {
        let functions = self.functions();
        let total = functions.iter().map(|it| it.instructions).sum();
        let row = |it: Function| {
            format!(
                "{:>16} {:5.1}% {:9.1}%  {:15}  {:20}  {}",
                grouped(it.instructions),
                percent(it.instructions, total),
                percent(it.inclusive, total),
                it.process,
                it.object,
                it.function
            )
        };
        let [folded, callgrind] = [PROFILE, CALLGRIND].map(|name| recording.directory().join(name));
        Table {
            title: match self.is_read_only {
                true => format!(
                    "profile: the recording is read-only, so it gets no {PROFILE} and no {CALLGRIND}"
                ),
                false => format!(
                    "profile: the stacks are in {} and {}",
                    folded.display(),
                    callgrind.display()
                ),
            },
            head: format!(
                "{:>16}  share  inclusive  {:15}  {:20}  function",
                "instructions", "process", "object"
            ),
            rows: functions.into_iter().map(row).collect(),
        }
    }

    fn is_empty(&self) -> bool {
        self.grafted.counts.is_empty()
    }
}
