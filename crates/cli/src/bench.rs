//! `bench load`.

use crate::{
    output::{Outcome, mean, show},
    replay::{existing, interval_range},
};
use indicatif::HumanBytes;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use serde_json::{Map, Value};
use std::{fs::File, num::NonZeroU16, ops::Range, path::PathBuf, thread};
use tracefan_replay::{Interval, Load, LoadCost, Recording, measure_load};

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

const MODES: [(&str, Load); 2] = [("sparse", Load::Sparse), ("full", Load::Full)];

fn load_at_once(
    recording: &Recording,
    intervals: &[u32],
    load: Load,
) -> anyhow::Result<Vec<LoadCost>> {
    thread::scope(|scope| {
        let start = |&interval| {
            thread::Builder::new().spawn_scoped(scope, move || {
                measure_load(recording, Interval(interval), load)
            })
        };
        let threads = intervals.iter().map(start).collect::<Result<Vec<_>, _>>()?;
        threads
            .into_iter()
            .map(|thread| {
                Ok(thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?)
            })
            .collect()
    })
}

/// Milliseconds, bytes read and resident bytes, for each mode.
type Row = [[f64; 3]; 2];

fn present(label: &str, row: Row, suffix: &str) -> Map<String, Value> {
    let columns = row.map(|[time, read, resident]| {
        format!(
            "{time:10.1} {:>12} {:>12}",
            HumanBytes(read as u64).to_string(),
            HumanBytes(resident as u64).to_string()
        )
    });
    show(format_args!("{label:>8} {}", columns.join(" ")));
    let members = MODES.into_iter().zip(row).flat_map(|((mode, _), values)| {
        let keys =
            ["ms", "read_bytes", "resident_bytes"].map(|key| format!("{mode}_{key}{suffix}"));
        keys.into_iter().zip(values.map(Value::from))
    });
    members.collect()
}

pub fn run(
    Command::Load {
        directory,
        intervals,
        jobs,
        cache,
    }: &Command,
) -> anyhow::Result<Outcome> {
    let recording = Recording::open(directory)?;
    let intervals: Vec<u32> = existing(&recording, intervals.clone())?.collect();
    show("interval  sparse ms         read     resident    full ms         read     resident");
    let (mut rows, mut details) = (Vec::<Row>::new(), Vec::new());
    for group in intervals.chunks(jobs.get().into()) {
        let [sparse, full] = MODES.map(|(_, load)| {
            if *cache == PageCache::Warm {
                load_at_once(&recording, group, load)?;
            } else {
                for file in recording.files().flat_map(File::open) {
                    posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
                }
            }
            load_at_once(&recording, group, load)
        });
        for (&interval, costs) in group.iter().zip(sparse?.into_iter().zip(full?)) {
            let row = <[LoadCost; 2]>::from(costs).map(|cost| {
                [
                    cost.time.as_secs_f64() * 1e3,
                    cost.bytes_read as f64,
                    cost.resident_bytes as f64,
                ]
            });
            let mut detail = present(&interval.to_string(), row, "");
            detail.insert("interval".into(), interval.into());
            rows.push(row);
            details.push(detail);
        }
    }
    let means: Row =
        [0, 1].map(|mode| [0, 1, 2].map(|column| mean(rows.iter().map(|row| row[mode][column]))));
    let mut summary = present("mean", means, "_mean");
    summary.insert("per_interval".into(), details.into());
    let saved = |column: usize| 100.0 * (1.0 - means[0][column] / means[1][column]);
    show(format_args!(
        "sparse loading takes {:.1}% less time and {:.1}% less resident memory",
        saved(0),
        saved(2)
    ));
    Ok(Outcome::done(summary.into()))
}
