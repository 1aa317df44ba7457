//! `report`: one HTML file about a recording and a replay of it.

use crate::{
    FAILED,
    output::{Outcome, complain, tell},
    paths::OutputFile,
    progress::Progress,
    replay::{self, interval_range},
    replayer,
};
use anyhow::Context;
use std::{io::Write, ops::Range, path::PathBuf};
use tracefan_export::Destination;
use tracefan_job::{Filter, Notice, Recording, Selection};
use tracefan_report::Report;

#[derive(clap::Args)]
pub struct Arguments {
    /// The recording
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Where to write it [default: DIR/report.html]
    #[arg(long, value_name = "FILE.html")]
    output: Option<OutputFile>,
    /// Only these intervals, counted from 0; B is excluded, and either may be left out
    #[arg(long, value_name = "A..B", value_parser = interval_range)]
    intervals: Option<Range<u32>>,

    #[command(flatten)]
    replayer: replayer::Arguments,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<Outcome> {
    let recording = Recording::open(&arguments.directory)?;
    let intervals = replay::existing(&recording, arguments.intervals.clone())?;
    let path = arguments
        .output
        .as_deref()
        .map_or_else(|| Report::place_in(&recording), PathBuf::from);
    let destination = Destination::create(&path)?;

    let progress = Progress::new("replaying");
    let notify = |notice: Notice| progress.notice(notice);
    let selection = Selection::new(Filter::default(), intervals);
    let report = Report::make(
        &selection,
        &arguments.replayer.replayer(&recording, &notify),
    );
    progress.finish();
    let Report {
        html,
        summary,
        resumed,
    } = report?;

    destination
        .file()
        .write_all(html.as_bytes())
        .with_context(|| format!("cannot write {}", path.display()))?;
    destination.finish()?;
    for (report, failure) in replay::failures(&summary) {
        complain(format_args!("interval {}: {failure}", report.interval));
    }
    tell(format_args!("report    {}", path.display()));
    let code = if summary.verified() == summary.intervals.len() {
        0
    } else {
        FAILED
    };
    let mut json = replay::to_json(&summary);
    json.insert("resumed".into(), resumed.into());
    Ok(Outcome {
        summary: json.into(),
        code,
    })
}
