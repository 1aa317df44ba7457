//! Results that outlive their process, so that a replay can resume, or merge what other hosts computed.

use crate::{Analysis, Collector, Error, Interval, PartOf};
use tracefan_store::{PartReader, PartWriter, Receipt};

/// A collector whose parts can wait in files.
pub trait Resumable: Collector {
    /// The part can still be added afterwards.
    fn write_part(part: &mut PartOf<Self>, file: &mut PartWriter) -> Result<(), Error>;

    /// The file is untrusted: whatever it holds, adding the part must be harmless.
    fn read_part(&self, interval: Interval, file: &mut PartReader) -> Result<PartOf<Self>, Error>;
}

/// The same for an [`Analysis`].
pub trait Storable: Analysis {
    /// Writes all that the merge needs of a finished fork, which can still be merged afterwards.
    fn store(&mut self, part: &mut PartWriter) -> Result<(), Error>;

    /// The fork that was stored. The part is untrusted: whatever it holds, merging it must be harmless.
    fn restore(&self, interval: Interval, part: &mut PartReader) -> Result<Self, Error>;
}

impl<A: Storable> Resumable for A {
    fn write_part(part: &mut A, file: &mut PartWriter) -> Result<(), Error> {
        part.store(file)
    }

    fn read_part(&self, interval: Interval, file: &mut PartReader) -> Result<A, Error> {
        self.restore(interval, file)
    }
}

/// Whether one interval can have counted all this. Sums of restored counts that pass do not overflow.
pub fn are_possible(counts: impl IntoIterator<Item = u64>) -> bool {
    counts.into_iter().fold(0, u64::saturating_add) <= Receipt::MAX_COUNT
}
