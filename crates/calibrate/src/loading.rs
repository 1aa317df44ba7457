//! What it costs to load checkpoints, sparse and in full.

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use std::{fs::File, panic::resume_unwind, thread};
use tracefan_replay::{Interval, Load, LoadCost, Recording, measure_load};

/// The state of the host's page cache before a load.
#[derive(Clone, Copy)]
pub enum PageCache {
    /// Right after a load like it.
    Warm,
    /// Without the recording's files.
    Cold,
}

/// The two ways to load one checkpoint.
pub struct LoadComparison {
    /// The one that starts with the checkpoint.
    pub interval: u32,
    /// Of its working set.
    pub sparse: LoadCost,
    /// Of the guest's whole memory.
    pub full: LoadCost,
}

/// What one way of loading takes on average.
pub struct MeanLoad {
    /// Its time.
    pub milliseconds: f64,
    /// What it reads from the store.
    pub read_bytes: f64,
    /// The memory that it fills.
    pub resident_bytes: f64,
}

impl MeanLoad {
    /// There must be a cost.
    pub fn of(costs: &[LoadCost]) -> Self {
        let mean = |figure: fn(&LoadCost) -> f64| {
            costs.iter().map(figure).sum::<f64>() / costs.len() as f64
        };
        Self {
            milliseconds: mean(|it| it.time.as_secs_f64() * 1e3),
            read_bytes: mean(|it| it.bytes_read as f64),
            resident_bytes: mean(|it| it.resident_bytes as f64),
        }
    }
}

/// Loads the checkpoints of `intervals` at the same time, first one way and then the other.
pub fn compare_loads(
    recording: &Recording,
    intervals: &[u32],
    cache: PageCache,
) -> anyhow::Result<Vec<LoadComparison>> {
    let measure = |load| {
        match cache {
            PageCache::Warm => drop(load_at_once(recording, intervals, load)?),
            PageCache::Cold => {
                for file in recording.files().flat_map(File::open) {
                    posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
                }
            }
        }
        load_at_once(recording, intervals, load)
    };
    let sparse = measure(Load::Sparse)?;
    let full = measure(Load::Full)?;
    let costs = intervals.iter().zip(sparse).zip(full);
    Ok(costs
        .map(|((&interval, sparse), full)| LoadComparison {
            interval,
            sparse,
            full,
        })
        .collect())
}

fn load_at_once(
    recording: &Recording,
    intervals: &[u32],
    load: Load,
) -> anyhow::Result<Vec<LoadCost>> {
    thread::scope(|scope| {
        let mut threads = Vec::new();
        for &interval in intervals {
            let measure = move || measure_load(recording, Interval(interval), load);
            threads.push(thread::Builder::new().spawn_scoped(scope, measure)?);
        }
        let mut costs = Vec::new();
        for thread in threads {
            costs.push(thread.join().unwrap_or_else(|panic| resume_unwind(panic))?);
        }
        Ok(costs)
    })
}
