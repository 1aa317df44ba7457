//! Receipts: what became of an interval's replay. They let a replay resume, and tasks on other hosts report.

use crate::{
    Error, FileKind, Interval, Recording, TRACE_DIRECTORY, create_subdirectory,
    directory::{RECEIPTS, numbered},
    file::{self, Sections, encode},
};
use serde::{Deserialize, Serialize};
use std::fs;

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
}

/// For tracefan's own crates.
#[doc(hidden)]
impl Recording {
    /// `None` if there is none, or it is damaged: the interval is then simply replayed again.
    pub fn receipt(&self, interval: Interval) -> Option<Receipt> {
        let path = numbered(self.directory(), RECEIPTS, interval);
        Sections::open(path, FileKind::Receipt, self.seed(interval)).ok()?.next_value().ok()
    }

    pub fn write_receipt(&self, interval: Interval, receipt: &Receipt) -> Result<(), Error> {
        create_subdirectory(self.directory(), RECEIPTS)?;
        let path = numbered(self.directory(), RECEIPTS, interval);
        file::write(&path, FileKind::Receipt, self.seed(interval), &[&encode(receipt)], false).map(drop)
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
