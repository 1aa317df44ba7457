//! `replay`, and the replay within `run`.

mod arguments;
mod summary;

pub use arguments::Arguments;
pub use summary::{Replayed, failures, to_json};
pub use tracefan_job::existing;
pub use tracefan_text::ranges::interval_range;

use crate::{
    output::{Outcome, show},
    progress::Progress,
};
use std::path::Path;
use tracefan_job::Prepared;
use tracefan_store::{Recording, Status};

/// Shows the job's progress.
pub fn run_job(job: Prepared, progress: &Progress) -> anyhow::Result<Replayed> {
    let outcome = job.run(&|notice| progress.notice(notice))?;
    let resumed = outcome.resumed;
    let mut replayed = Replayed::new(outcome);
    replayed.json.insert("resumed".into(), resumed.into());
    Ok(replayed)
}

pub fn run(directory: &Path, arguments: &Arguments, force: bool) -> anyhow::Result<Outcome> {
    arguments.check()?;
    anyhow::ensure!(
        !force || arguments.traces(),
        "--force works only with --analysis trace"
    );
    let recording = Recording::open(directory)?;
    let job = arguments.job(&recording)?.force(force).prepare()?;
    let progress = Progress::new("replaying");
    if recording.status()? == Status::Recording {
        progress.recording(true);
    }
    let replayed = run_job(job, &progress);
    progress.finish();
    let replayed = replayed?;
    replayed.present_with(&recording, show);
    Ok(replayed.into())
}
