//! `check`: tests every checksum of a recording without replaying it.

use crate::{
    FAILED,
    output::{Outcome, complain, counted, show},
    progress::Progress,
};
use serde_json::json;
use std::path::Path;
use tracefan_job::{Trace, damaged_intervals};

pub fn run(directory: &Path) -> anyhow::Result<Outcome> {
    let trace = Trace::open(directory)?;
    let intervals = trace.recording().range()?.len();
    let mut failures = Vec::new();
    let progress = Progress::new("checking");
    for (interval, error) in damaged_intervals(&trace, &|notice| progress.notice(notice))? {
        progress.around(|| complain(format_args!("interval {interval}: {error}")));
        failures.push(json!({"interval": interval.0, "reason": error.to_string()}));
    }
    progress.finish();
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
