//! Which intervals are done already, by their receipts.

use tracefan_replay::{Error, Failure, Filter, Interval, IntervalReport, Recording, Trace};
use tracefan_store::Receipt;

/// The receipts of a replay that verifies, and perhaps writes the trace.
pub struct Ledger<'a> {
    pub recording: &'a Recording,
    /// The trace's filter, if it writes one.
    pub trace: Option<Filter>,
}

impl Ledger<'_> {
    pub fn note(&self, report: &IntervalReport) -> Result<(), Error> {
        let traced = self.trace.is_some() && report.failure.is_none();
        let receipt = Receipt {
            failure: report.failure.as_ref().map(Failure::to_string),
            instructions: report.instructions,
            sparse_misses: report.sparse_misses,
            resolved_landmarks: report.resolved_landmarks as u64,
            trace_bytes: self.recording.trace_bytes(report.interval).filter(|_| traced),
        };
        self.recording.write_receipt(report.interval, &receipt)
    }

    /// The report in an interval's receipt.
    pub fn report(&self, interval: Interval) -> Option<IntervalReport> {
        let receipt = self.recording.receipt(interval)?;
        let mut report = IntervalReport::default();
        (report.interval, report.instructions) = (interval, receipt.instructions);
        (report.sparse_misses, report.resolved_landmarks) =
            (receipt.sparse_misses, receipt.resolved_landmarks as usize);
        report.failure = receipt.failure.map(|reason| Failure::Consumer(crate::output::printable(&reason)));
        Some(report)
    }

    /// Whether the interval has verified, and has left the trace that this replay would.
    pub fn is_done(&self, interval: Interval) -> bool {
        let has_trace = |receipt: &Receipt, filter: &Filter| {
            let stored = Trace::open(self.recording.directory()).and_then(|trace| trace.filter(interval));
            receipt.trace_bytes.is_some()
                && receipt.trace_bytes == self.recording.trace_bytes(interval)
                && stored.is_ok_and(|stored| stored == *filter)
        };
        (self.recording.receipt(interval)).is_some_and(|receipt| {
            receipt.failure.is_none() && self.trace.as_ref().is_none_or(|filter| has_trace(&receipt, filter))
        })
    }

    /// After a replay in which all verified: only the receipts of traces are of further use.
    pub fn close(&self, intervals: impl Iterator<Item = Interval>) {
        for interval in intervals {
            if self.recording.receipt(interval).is_some_and(|receipt| receipt.trace_bytes.is_none()) {
                self.recording.remove_receipt(interval);
            }
        }
        self.recording.tidy_receipts();
    }
}
