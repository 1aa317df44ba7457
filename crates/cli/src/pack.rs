//! `pack`: a range of intervals as a bundle that replays alone.

use crate::{
    info::Overview,
    output::{Outcome, tell},
    progress::Progress,
    replay::interval_range,
};
use indicatif::HumanBytes;
use std::{ops::Range, path::PathBuf};
use tracefan_job::{Recording, pack};

#[derive(clap::Args)]
pub struct Arguments {
    /// The recording
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Only these intervals, counted from 0; B is excluded, and either may be left out
    #[arg(long, value_name = "A..B", value_parser = interval_range)]
    intervals: Option<Range<u32>>,
    /// The directory to write the bundle into
    #[arg(long, value_name = "BUNDLE")]
    out: PathBuf,
    /// Replace a bundle or a recording that is in BUNDLE already
    #[arg(long)]
    force: bool,
}

pub fn run(arguments: Arguments) -> anyhow::Result<Outcome> {
    let recording = Recording::open(arguments.directory)?;
    let progress = Progress::new("finding the pages");
    let bundle = pack(
        &recording,
        arguments.intervals,
        &arguments.out,
        arguments.force,
        &|notice| progress.notice(notice),
    )?;
    progress.finish();
    tell(format_args!(
        "packed    intervals {:?} into {}: {} of the recording's {}",
        bundle.range()?,
        arguments.out.display(),
        HumanBytes(bundle.stored_bytes()),
        HumanBytes(recording.stored_bytes())
    ));
    Ok(Outcome::done(Overview::of(&bundle)?.to_json().into()))
}
