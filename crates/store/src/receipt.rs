//! Receipts: what became of an interval's replay. They let a replay resume, and tasks on other hosts report.

use crate::{
    Error, FileKind, Interval, Recording, TRACE_DIRECTORY, create_subdirectory,
    directory::{RECEIPTS, numbered},
    file::{self, Sections, encode},
};
use serde::{Deserialize, Serialize};
use std::{
    collections::HashSet,
    fs,
    path::{Path, PathBuf},
};

/// It holds no times, so that equal replays leave equal files.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// Why the interval did not verify.
    pub failure: Option<String>,
    pub instructions: u64,
    pub sparse_misses: u64,
    pub resolved_landmarks: u64,
    /// The size of the trace that the replay wrote, if it wrote one.
    pub trace_bytes: Option<u64>,
    /// Only a task on a cluster tells it.
    pub node: Option<Node>,
}

/// Where a task ran.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    pub name: String,
    pub cpu: String,
    /// Its CPU lacks instructions that the guest's has.
    pub is_unfit: bool,
}

/// The intervals for which `directory` has a file whose name ends in `suffix`.
pub(crate) fn list(directory: &Path, suffix: &str) -> HashSet<u32> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries
        .filter_map(|entry| {
            entry
                .file_name()
                .to_str()?
                .strip_suffix(suffix)?
                .parse()
                .ok()
        })
        .collect()
}

impl Receipt {
    /// No interval counts this much of anything, so the sum over a recording does not overflow.
    pub const MAX_COUNT: u64 = 1 << 48;

    pub(crate) fn read(path: PathBuf, seed: u64) -> Result<Self, Error> {
        let mut file = Sections::open(path, FileKind::Receipt, seed)?;
        let receipt = file.receipt()?;
        if receipt
            .instructions
            .max(receipt.sparse_misses)
            .max(receipt.resolved_landmarks)
            > Self::MAX_COUNT
        {
            return Err(file.damaged("its counts are impossible"));
        }
        Ok(receipt)
    }

    pub(crate) fn write(&self, path: &Path, seed: u64) -> Result<(), Error> {
        file::write(path, FileKind::Receipt, seed, &[&encode(self)], false).map(drop)
    }
}

impl Recording {
    /// `None` if there is none, or it is damaged: the interval is then simply replayed again.
    pub fn receipt(&self, interval: Interval) -> Option<Receipt> {
        Receipt::read(
            numbered(self.directory(), RECEIPTS, interval),
            self.seed(interval),
        )
        .ok()
    }

    pub fn list_receipts(&self) -> HashSet<u32> {
        list(&self.directory().join(RECEIPTS), "")
    }

    pub fn write_receipt(&self, interval: Interval, receipt: &Receipt) -> Result<(), Error> {
        create_subdirectory(self.directory(), RECEIPTS)?;
        receipt.write(
            &numbered(self.directory(), RECEIPTS, interval),
            self.seed(interval),
        )
    }

    pub fn remove_receipt(&self, interval: Interval) {
        let directory = self.directory().join(RECEIPTS);
        if !directory.is_symlink() {
            let _ = fs::remove_file(numbered(self.directory(), RECEIPTS, interval));
        }
    }

    /// Removes the directory of receipts if it is empty.
    pub fn tidy_receipts(&self) {
        let _ = fs::remove_dir(self.directory().join(RECEIPTS));
    }

    /// The size of an interval's stored trace.
    pub fn trace_bytes(&self, interval: Interval) -> Option<u64> {
        fs::metadata(numbered(self.directory(), TRACE_DIRECTORY, interval))
            .ok()
            .map(|metadata| metadata.len())
    }
}
