//! One HTML file about a recording and a replay of it. It has no script and loads nothing.
//!
//! It knows nothing of the command line. This crate is internal to tracefan and promises no stable interface.

mod cpus;
mod functions;
mod html;
mod intervals;
mod page;
mod speedup;
mod timeline;

use cpus::Cpus;
use std::{fs, path::PathBuf};
use tracefan_analyses::{Profile, WorkingSets};
use tracefan_replay::{Error, Recording, Replay, Summary};

pub struct Report {
    pub html: String,
    /// Of the replay that was made for it.
    pub summary: Summary,
}

impl Report {
    /// Runs `replay`, which must be one of `recording`. The page names the intervals that fail.
    pub fn make(recording: &Recording, replay: Replay) -> Result<Self, Error> {
        let mut analyses = (
            (Profile::default(), WorkingSets::new(recording)),
            Cpus::default(),
        );
        let summary = replay.run(&mut analyses)?;
        let ((profile, sets), cpus) = analyses;
        Ok(Self {
            html: page::render(recording, &summary, &profile, &sets, &cpus),
            summary,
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
