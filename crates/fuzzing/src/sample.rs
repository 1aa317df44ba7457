//! A small valid recording with its trace and receipts, held in memory to be changed.

use crate::producer;
use std::{collections::BTreeMap, fs, path::Path, sync::LazyLock};
use tempfile::TempDir;
use tracefan_replay::{Interval, Recording, Replay, TraceWriter};
use tracefan_store::Receipt;

const DIRECTORIES: [&str; 4] = ["checkpoints", "intervals", "receipts", "trace"];

#[derive(Clone)]
pub struct Sample {
    pub(crate) id: u64,
    /// By their paths within the recording.
    pub files: BTreeMap<String, Vec<u8>>,
}

fn make(directory: &Path) -> Result<Sample, Box<dyn std::error::Error>> {
    producer::record(directory, Sample::INTERVALS)?;
    let recording = Recording::open(directory)?;
    for report in Replay::new(&recording)
        .jobs(1)
        .run(&mut TraceWriter::new(&recording)?)?
        .intervals
    {
        report.failure.map_or(Ok(()), Err)?;
        let receipt = Receipt {
            instructions: report.instructions,
            ..Receipt::default()
        };
        recording.write_receipt(report.interval, &receipt)?;
    }
    let mut files = BTreeMap::new();
    for name in DIRECTORIES.into_iter().chain([""]) {
        for entry in fs::read_dir(directory.join(name))? {
            let path = entry?.path();
            if path.is_file() {
                files.insert(
                    path.strip_prefix(directory)?.display().to_string(),
                    fs::read(&path)?,
                );
            }
        }
    }
    Ok(Sample {
        id: recording.seed(Interval(0)),
        files,
    })
}

impl Sample {
    pub const INTERVALS: u32 = 2;

    pub fn intact() -> Self {
        static INTACT: LazyLock<Sample> =
            LazyLock::new(|| make(TempDir::new().unwrap().path()).unwrap());
        INTACT.clone()
    }

    pub fn write(&self) -> TempDir {
        let directory = TempDir::new().unwrap();
        for name in &DIRECTORIES {
            fs::create_dir(directory.path().join(name)).unwrap();
        }
        for (name, bytes) in &self.files {
            fs::write(directory.path().join(name), bytes).unwrap();
        }
        directory
    }
}
