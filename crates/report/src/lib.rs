//! One HTML file about a recording and a replay of it. It has no script and loads nothing.
//!
//! It knows nothing of the command line. This crate is internal to tracefan and promises no stable interface.

#![forbid(unsafe_code)]

mod cpus;
mod functions;
mod html;
mod intervals;
mod page;
mod speedup;
mod timeline;

pub use cpus::Cpus;

use std::{fs, path::PathBuf};
use tracefan_analyses::{Profile, WorkingSets};
use tracefan_job::{JobError, Pass, Recording, Replayer, Selection, Summary, Work};

pub struct Report {
    pub html: String,
    /// Of the replay that was made for it.
    pub summary: Summary,
    /// How many of its intervals an earlier one had left.
    pub resumed: usize,
}

impl Report {
    /// The page names the intervals that fail.
    pub fn make(selection: &Selection, replayer: &Replayer) -> Result<Self, JobError> {
        let work = Work::new()
            .analysis::<Profile>(&())?
            .analysis::<WorkingSets>(&())?;
        let pass = Pass::new("replaying", selection, work.analysis::<Cpus>(&())?);
        let outcome = replayer.run(&pass)?;
        if outcome.is_complete() {
            replayer.forget(&pass);
        }
        let all = &outcome.analyses;
        let ((profile, sets), cpus) = all
            .get()
            .zip(all.get())
            .zip(all.get())
            .expect("they are the work");
        Ok(Self {
            html: page::render(replayer.recording, &outcome.summary, profile, sets, cpus),
            summary: outcome.summary,
            resumed: outcome.resumed,
        })
    }

    /// The report's place in a recording, cleared of any link: in a recording from elsewhere, that could lead anywhere.
    pub fn place_in(recording: &Recording) -> PathBuf {
        let path = recording.directory().join("report.html");
        if fs::symlink_metadata(&path).is_ok_and(|metadata| !metadata.is_file()) {
            let _ = fs::remove_file(&path);
        }
        path
    }
}
