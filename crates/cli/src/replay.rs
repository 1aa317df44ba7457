//! `replay`, and the replay within `run`.

mod arguments;
mod summary;

pub use arguments::Arguments;
pub use summary::{Replayed, failures, to_json};
pub use tracefan_job::internal::existing;
pub use tracefan_text::ranges::interval_range;

use crate::{
    output::{Outcome, show, tell},
    progress::Progress,
};
use std::{ops::Range, path::Path};
use tracefan_job::{Notice, internal::Prepared};
use tracefan_store::{Recording, Status};

/// A replay that is ready to start, and shows its progress.
pub struct Job<'a>(Prepared<'a>);

impl<'a> Job<'a> {
    pub fn new(recording: &'a Recording, arguments: &Arguments) -> anyhow::Result<Self> {
        Ok(Self(arguments.job(recording)?.prepare()?))
    }

    pub fn range(&self) -> Range<u32> {
        self.0.range()
    }

    pub fn run(self, progress: &Progress) -> anyhow::Result<Replayed> {
        let outcome = self.0.run(&|notice| match notice {
            Notice::Narrowed(intervals) => progress.replaying(intervals.len()),
            Notice::Done(_) => progress.interval_done(),
            Notice::Remark(remark) => progress.around(|| tell(remark)),
            _ => {}
        })?;
        let resumed = outcome.resumed;
        let mut replayed = Replayed::new(outcome);
        replayed.json.insert("resumed".into(), resumed.into());
        Ok(replayed)
    }
}

pub fn run(directory: &Path, arguments: &Arguments) -> anyhow::Result<Outcome> {
    arguments.check()?;
    let recording = Recording::open(directory)?;
    let job = Job::new(&recording, arguments)?;
    let progress = Progress::new();
    if recording.status()? == Status::Recording {
        progress.recording(true);
    } else {
        progress.replaying(existing(&recording, Some(job.range()))?.len());
    }
    let replayed = job.run(&progress);
    progress.finish();
    let replayed = replayed?;
    replayed.present_with(&recording, show);
    Ok(replayed.into())
}
