//! Results that outlive their process, so that a replay can resume, or merge what other hosts computed.

use tracefan_store::{PartReader, PartWriter, Receipt};
use tracefan_trace::{Analysis, Error, Interval};

pub trait Storable: Analysis {
    /// Writes all that the merge needs of a finished fork, which can still be merged afterwards.
    fn store(&mut self, part: &mut PartWriter) -> Result<(), Error>;

    /// The fork that was stored. The part is untrusted: whatever it holds, merging it must be harmless.
    fn restore(&self, interval: Interval, part: &mut PartReader) -> Result<Self, Error>;
}

/// Whether one interval can have counted all this.
pub(crate) fn are_possible(counts: impl IntoIterator<Item = u64>) -> bool {
    counts.into_iter().fold(0, u64::saturating_add) <= Receipt::MAX_COUNT
}
