//! `bench load`.

use crate::{
    output::{Outcome, show},
    replay::{existing, interval_range},
};
use indicatif::HumanBytes;
use serde_json::{Map, Value};
use std::{num::NonZeroU16, ops::Range, path::PathBuf};
use tracefan_calibrate::{MeanLoad, compare_loads};
use tracefan_replay::{LoadCost, Recording};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum PageCache {
    /// Each load is measured right after one like it
    Warm,
    /// The recording's files are dropped from the page cache before each load
    Cold,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Compare sparse with full loading of a recording's checkpoints
    Load {
        /// The recording
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        /// Only these intervals; B is excluded
        #[arg(long, value_name = "A..B", value_parser = interval_range)]
        intervals: Option<Range<u32>>,
        /// How many checkpoints are loaded at once
        #[arg(long, default_value = "1", value_name = "N")]
        jobs: NonZeroU16,
        /// The state of the host's page cache
        #[arg(long, value_enum, default_value = "warm")]
        cache: PageCache,
    },
}

/// Prints one row with the means of the costs, and gives it as JSON.
fn present(
    label: &str,
    sparse: &[LoadCost],
    full: &[LoadCost],
    suffix: &str,
) -> Map<String, Value> {
    let mut line = format!("{label:>8}");
    let mut json = Map::new();
    for (mode, costs) in [("sparse", sparse), ("full", full)] {
        let it = MeanLoad::of(costs);
        let read = HumanBytes(it.read_bytes as u64).to_string();
        let resident = HumanBytes(it.resident_bytes as u64).to_string();
        line += &format!(" {:10.1} {read:>12} {resident:>12}", it.milliseconds);
        let mut put = |key, value: f64| json.insert(format!("{mode}_{key}{suffix}"), value.into());
        put("ms", it.milliseconds);
        put("read_bytes", it.read_bytes);
        put("resident_bytes", it.resident_bytes);
    }
    show(line);
    json
}

pub fn run(command: &Command) -> anyhow::Result<Outcome> {
    let Command::Load {
        directory,
        intervals,
        jobs,
        cache,
    } = command;
    let cache = match cache {
        PageCache::Warm => tracefan_calibrate::PageCache::Warm,
        PageCache::Cold => tracefan_calibrate::PageCache::Cold,
    };
    let recording = Recording::open(directory)?;
    let intervals: Vec<u32> = existing(&recording, intervals.clone())?.collect();
    show("interval  sparse ms         read     resident    full ms         read     resident");
    let mut sparse = Vec::new();
    let mut full = Vec::new();
    let mut details = Vec::new();
    for group in intervals.chunks(jobs.get().into()) {
        for it in compare_loads(&recording, group, cache)? {
            let mut detail = present(&it.interval.to_string(), &[it.sparse], &[it.full], "");
            detail.insert("interval".into(), it.interval.into());
            details.push(detail);
            sparse.push(it.sparse);
            full.push(it.full);
        }
    }
    let mut summary = present("mean", &sparse, &full, "_mean");
    summary.insert("per_interval".into(), details.into());
    let sparse = MeanLoad::of(&sparse);
    let full = MeanLoad::of(&full);
    show(format_args!(
        "sparse loading takes {:.1}% less time and {:.1}% less resident memory",
        100.0 * (1.0 - sparse.milliseconds / full.milliseconds),
        100.0 * (1.0 - sparse.resident_bytes / full.resident_bytes)
    ));
    Ok(Outcome::done(summary.into()))
}
