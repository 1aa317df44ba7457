//! `pack`: a range of intervals as a bundle that replays alone.

use crate::{
    info::Overview,
    output::{Outcome, tell},
    replay::{existing, interval_range},
};
use anyhow::ensure;
use indicatif::HumanBytes;
use std::{fs, ops::Range, path::PathBuf, sync::Arc};
use tracefan_guest::{Kernel, Snapshot};
use tracefan_store::{Bundle, Error, Interval, Recording, check_output};

#[derive(clap::Args)]
pub struct Arguments {
    /// The recording
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Only these intervals, counted from 0; B is excluded, and either may be left out
    #[arg(long, value_name = "A..B", value_parser = interval_range)]
    intervals: Option<Range<u32>>,
    /// The directory to write the bundle into
    #[arg(long, alias = "output", value_name = "BUNDLE")]
    out: PathBuf,
    /// Replace a bundle or a recording that is in BUNDLE already
    #[arg(long)]
    force: bool,
}

/// Adds the pages that tell analyses who runs, and in which function.
fn include_kernel(
    bundle: &mut Bundle,
    recording: &Recording,
    intervals: Range<u32>,
) -> Result<(), Error> {
    // A recording of the boot has no kernel to read at its start.
    let last = recording.checkpoint(Interval(intervals.end - 1))?;
    let kernel = Arc::new(Kernel::read(&Snapshot::new(&last, recording.layout()))?);
    for interval in intervals.clone() {
        let checkpoint = recording.checkpoint(Interval(interval))?;
        let start = Snapshot::new(&checkpoint, recording.layout());
        bundle.include(&checkpoint, &kernel.reach(&start)?)?;
        if interval == intervals.start {
            bundle.include(&checkpoint, &kernel.heap(&start)?)?;
        }
    }
    Ok(())
}

pub fn run(
    Arguments {
        directory,
        intervals,
        out,
        force,
    }: &Arguments,
) -> anyhow::Result<Outcome> {
    let recording = Recording::open(directory)?;
    ensure!(
        !recording.is_bundle(),
        "{} is a bundle already; pack from its recording",
        directory.display()
    );
    let is_source = fs::canonicalize(out).ok() == Some(fs::canonicalize(directory)?);
    ensure!(
        !is_source,
        "{} is the recording itself; choose another --out",
        out.display()
    );
    let intervals = existing(&recording, intervals.clone())?;
    check_output(out, *force)?;

    let mut bundle = Bundle::new(&recording, intervals.clone())?;
    include_kernel(&mut bundle, &recording, intervals.clone())?;
    bundle.write(out, *force)?;

    let packed = Recording::open(out)?;
    let [part, whole] = [&packed, &recording].map(|it| HumanBytes(it.stored_bytes()));
    tell(format_args!(
        "packed    intervals {intervals:?} into {}: {part} of the recording's {whole}",
        out.display()
    ));
    Ok(Outcome::done(Overview::of(&packed)?.to_json().into()))
}
