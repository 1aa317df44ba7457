//! `replay`, and the replay within `run`.

mod arguments;
mod gather;
mod job;
mod ledger;
mod locate;
mod range;
mod summary;

pub use arguments::Arguments;
pub use gather::Gatherer;
pub use job::Job;
pub use ledger::{Ledger, receipt_to_report};
pub use range::{existing, interval_range};
pub use summary::{Replayed, failures, to_json};

use crate::{
    FAILED,
    output::{Outcome, show},
    progress::Progress,
};
use std::path::Path;
use tracefan_store::{Recording, Status};

pub fn run(directory: &Path, arguments: &Arguments) -> anyhow::Result<Outcome> {
    arguments.check()?;
    let recording = Recording::open(directory)?;
    let known = (recording.status()? != Status::Recording)
        .then(|| existing(&recording, arguments.intervals.clone()))
        .transpose()?;
    let job = Job::new(&recording, arguments)?;
    let progress = Progress::new();
    known.map_or_else(
        || progress.recording(true),
        |intervals| progress.replaying(intervals.len()),
    );
    let replayed = job.run(&progress);
    progress.finish();
    let replayed = replayed?;
    let code = if replayed.present_with(&recording, show) {
        0
    } else {
        FAILED
    };
    Ok(Outcome {
        summary: replayed.json.into(),
        code,
    })
}
