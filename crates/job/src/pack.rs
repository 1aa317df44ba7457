//! Writes a range of intervals as a bundle that replays alone.

use crate::{JobError, Notice, error::refuse, existing, meter::Meter, outcome::Notify};
use std::{fs, ops::Range, path::Path, sync::Arc};
use tracefan_guest::{Kernel, Snapshot};
use tracefan_store::{Bundle, Error, Interval, Recording, check_output};

/// Writes the bundle into `out`, and opens it. With `force`, it replaces a recording that is there.
pub fn pack(
    recording: &Recording,
    intervals: Option<Range<u32>>,
    out: &Path,
    force: bool,
    notify: Notify,
) -> Result<Recording, JobError> {
    let directory = recording.directory();
    if recording.is_bundle() {
        refuse!(
            "{} is a bundle already; pack from its recording",
            directory.display()
        );
    }
    let source = fs::canonicalize(directory).map_err(Error::io("find", directory))?;
    if fs::canonicalize(out).is_ok_and(|out| out == source) {
        refuse!(
            "{} is the recording itself; choose another --out",
            out.display()
        );
    }
    let intervals = existing(recording, intervals)?;
    check_output(out, force)?;

    let mut bundle = Bundle::new(recording, intervals.clone())?;
    include_kernel(&mut bundle, recording, intervals, notify)?;
    notify(Notice::Progress {
        phase: "writing the bundle",
        share: None,
    });
    bundle.write(out, force)?;
    Ok(Recording::open(out)?)
}

/// Adds the pages that tell analyses who runs, and in which function.
fn include_kernel(
    bundle: &mut Bundle,
    recording: &Recording,
    intervals: Range<u32>,
    notify: Notify,
) -> Result<(), Error> {
    let meter = Meter::start(
        "finding the kernel's pages",
        recording,
        intervals.clone(),
        |_| true,
        notify,
    );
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
        meter.done(Interval(interval));
    }
    Ok(())
}
