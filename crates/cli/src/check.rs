//! `check`: tests every checksum of a recording without replaying it.

use crate::{
    FAILED,
    output::{Outcome, complain, counted, show},
};
use serde_json::json;
use std::path::Path;
use tracefan_replay::{Error, Interval, Recording, Trace};

/// An interval is whole if its log and both its checkpoints are. The pages of a checkpoint are read where
/// they first appear, so a damaged page is named once.
fn check_interval(recording: &Recording, trace: &Trace, interval: Interval) -> Result<(), Error> {
    let (data, start) = (
        recording.interval(interval)?,
        recording.checkpoint(interval)?,
    );
    if recording.is_bundle() {
        start.check_presence(&data.working_set)?;
    }
    if interval.0 == recording.first_interval() {
        start.check_pages(None)?;
    }
    recording
        .checkpoint(interval.next())?
        .check_pages(Some(&start))?;
    if trace.has(interval) {
        trace.read_interval(interval, |_| Ok(()))
    } else {
        Ok(())
    }
}

pub fn run(directory: &Path) -> anyhow::Result<Outcome> {
    let trace = Trace::open(directory)?;
    let recording = trace.recording();
    let (range, mut failures) = (recording.range()?, Vec::new());
    let intervals = range.len() as u64;
    for interval in range.map(Interval) {
        if let Err(error) = check_interval(recording, &trace, interval) {
            complain(format_args!("interval {interval}: {error}"));
            failures.push(json!({"interval": interval.0, "reason": error.to_string()}));
        }
    }
    show(format_args!(
        "checked   {}: {} with damage",
        counted(intervals, "interval"),
        failures.len()
    ));
    let code = if failures.is_empty() { 0 } else { FAILED };
    Ok(Outcome {
        summary: json!({"intervals": intervals, "failures": failures}),
        code,
    })
}
