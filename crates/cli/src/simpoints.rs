//! `simpoints`.

use crate::{
    analyses::FilterArguments,
    export::{Name, open_trace, slice},
    output::{Outcome, counted, show, tell},
    progress::Progress,
    replay::{existing, interval_range},
    replayer,
};
use serde_json::json;
use std::{num::NonZeroU64, ops::Range, path::PathBuf};
use tracefan_analyses::cache::CacheFlag;
use tracefan_export::simpoints::{Choice, Comparison, Point, SimPoints};
use tracefan_job::{Notice, Selection};
use tracefan_text::{
    layout::table,
    ranges::instruction_range,
    units::count,
    words::{grouped, percent},
};

#[derive(clap::Args)]
pub struct Arguments {
    /// The recording
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Where the traces and their weights go
    #[arg(long, value_name = "FOLDER")]
    out: PathBuf,
    /// Replace the points that FOLDER has
    #[arg(long)]
    force: bool,
    /// The instructions in each point
    #[arg(long, value_name = "N", default_value = "100M", value_parser = slice)]
    slice: NonZeroU64,
    /// The instructions before each point that its trace has too
    #[arg(long, value_name = "N", default_value = "10M", value_parser = count)]
    warm_up: u64,
    /// The most points to pick
    #[arg(long, value_name = "N", default_value = "30", value_parser = clap::value_parser!(u16).range(1..=200))]
    max_points: u16,
    /// Take the points from the file of the SimPoint tool's -saveSimpoints
    #[arg(
        long,
        value_name = "FILE",
        requires = "weights",
        conflicts_with = "max_points"
    )]
    points: Option<PathBuf>,
    /// And their weights from that of -saveSimpointWeights
    #[arg(long, value_name = "FILE", requires = "points")]
    weights: Option<PathBuf>,
    /// The format of the traces
    #[arg(long, value_enum, value_name = "NAME", default_value = "champsim")]
    format: Name,
    /// Give physical addresses in lackey and dinero
    #[arg(long)]
    physical: bool,
    #[command(flatten)]
    replayer: replayer::Arguments,

    #[command(flatten)]
    filter: FilterArguments,
    /// Only these intervals, counted from 0; B is excluded, and either may be left out
    #[arg(long, value_name = "A..B", value_parser = interval_range, help_heading = "Filter")]
    intervals: Option<Range<u32>>,
    /// Only these of the instructions that pass the other filters, like 1G..50G
    #[arg(long, value_name = "A..B", value_parser = instruction_range, help_heading = "Filter")]
    instructions: Option<Range<u64>>,
    #[command(flatten)]
    levels: CacheFlag,
}

fn point_row(point: &Point) -> [String; 5] {
    let name = point.file.file_name().unwrap_or_default();
    [
        name.display().to_string(),
        format!("{:.4}", point.weight),
        grouped(point.start),
        grouped(point.warm_up_records),
        grouped(point.records),
    ]
}

fn accuracy_row((name, figure): (&str, Comparison)) -> [String; 4] {
    [
        name.into(),
        format!("{:.3}%", 100.0 * figure.run),
        format!("{:.3}%", 100.0 * figure.points),
        format!("{:+.1}%", 100.0 * figure.error),
    ]
}

pub fn run(arguments: &Arguments) -> anyhow::Result<Outcome> {
    let trace = open_trace(&arguments.directory)?;
    let caches = arguments.levels.cache;
    let simpoints = SimPoints {
        selection: Selection::new(
            arguments.filter.filter(),
            existing(trace.recording(), arguments.intervals.clone())?,
        ),
        instructions: arguments.instructions.clone().unwrap_or(0..u64::MAX),
        slice: arguments.slice,
        warm_up: arguments.warm_up,
        choice: match arguments.points.clone().zip(arguments.weights.clone()) {
            Some((points, weights)) => Choice::Given { points, weights },
            None => Choice::Cluster {
                max_points: arguments.max_points.into(),
            },
        },
        caches,
        format: arguments
            .format
            .format(arguments.physical, arguments.slice, caches),
        folder: arguments.out.clone(),
        force: arguments.force,
    };
    let progress = Progress::new("preparing");
    let notify = |notice: Notice| progress.notice(notice);
    let outcome = simpoints.run(
        &trace,
        &arguments.replayer.replayer(trace.recording(), &notify),
    );
    progress.finish();
    let outcome = outcome?;

    let in_points = outcome.points.iter().map(|point| point.instructions).sum();
    tell(format_args!(
        "picked    {} of {} into {}: {:.1}% of {}",
        counted(outcome.points.len(), "point"),
        counted(outcome.slices, "slice"),
        arguments.out.display(),
        percent(in_points, outcome.instructions),
        counted(outcome.instructions, "instruction"),
    ));
    let figures = [
        ("branch share", outcome.accuracy.branch_share),
        ("l1d miss rate", outcome.accuracy.l1d_miss_rate),
    ];
    let header = ["file", "weight", "start", "warm-up records", "records"];
    let mut tables = table(header, outcome.points.iter().map(point_row));
    tables += &table(
        ["", "whole run", "points", "error"],
        figures.map(accuracy_row).into_iter(),
    );
    show(tables.trim_end());
    Ok(Outcome::done(json!({
        "points": outcome.points,
        "slices": outcome.slices,
        "instructions": outcome.instructions,
        "accuracy": outcome.accuracy,
        "resumed": outcome.resumed,
    })))
}
