//! Results that outlive their process, so that a replay can resume, or merge what other hosts computed.

use crate::{Analysis, Error, Interval};
use tracefan_store::{PartReader, PartWriter, Receipt};

/// An analysis whose result for an interval can be written to a file.
pub trait Storable: Analysis {
    /// Writes all that the merge needs of a finished fork, which can still be merged afterwards.
    fn store(&mut self, part: &mut PartWriter) -> Result<(), Error>;

    /// The fork that was stored. The part is untrusted: whatever it holds, merging it must be harmless.
    fn restore(&self, interval: Interval, part: &mut PartReader) -> Result<Self, Error>;
}

/// Whether one interval can have counted all this. Sums of restored counts that pass do not overflow.
pub fn are_possible(counts: impl IntoIterator<Item = u64>) -> bool {
    counts.into_iter().fold(0, u64::saturating_add) <= Receipt::MAX_COUNT
}
