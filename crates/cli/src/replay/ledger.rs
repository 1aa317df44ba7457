//! What a replay has finished: the receipts and the stored parts of its intervals.

use crate::{
    analyses::{self, Analyses, Name},
    output::printable,
};
use std::{collections::HashSet, ops::Range};
use tracefan_analyses::Storable;
use tracefan_replay::{Error, Failure, Filter, Interval, IntervalReport, Recording, Trace};
use tracefan_store::{Claim, Node, Receipt, Results, TRACE_DIRECTORY};

pub struct Ledger<'a> {
    pub recording: &'a Recording,
    /// The trace's filter, if the replay writes one.
    trace: Option<Filter>,
    /// Without them, the recording's own receipts tell all.
    results: Option<Results>,
    /// Others rely on it. If not, a recording that is read-only or full can still be replayed.
    is_needed: bool,
    /// Where a task runs.
    node: Option<Node>,
    _claim: Option<Claim>,
}

pub fn receipt_to_report(interval: Interval, receipt: Receipt) -> IntervalReport {
    let mut report = IntervalReport::default();
    (report.interval, report.instructions) = (interval, receipt.instructions);
    (report.sparse_misses, report.resolved_landmarks) =
        (receipt.sparse_misses, receipt.resolved_landmarks as usize);
    let place = receipt
        .node
        .map(|node| format!("on {} with {}: ", node.name, node.cpu));
    report.failure = receipt
        .failure
        .map(|reason| Failure::Consumer(printable(&(place.unwrap_or_default() + &reason))));
    report
}

impl<'a> Ledger<'a> {
    fn unclaimed(recording: &'a Recording, analyses: &analyses::Arguments) -> Self {
        let has_results = !analyses.leave_only_traces() || recording.is_bundle();
        Self {
            recording,
            trace: analyses.wants(Name::Trace).then(|| analyses.filter()),
            results: has_results.then(|| Results::of(recording, analyses.words())),
            is_needed: true,
            node: None,
            _claim: None,
        }
    }

    /// For a task that works for the replay that has opened the ledger.
    pub fn for_task(recording: &'a Recording, analyses: &analyses::Arguments, node: Node) -> Self {
        Self {
            node: Some(node),
            ..Self::unclaimed(recording, analyses)
        }
    }

    /// If the results cannot be claimed and the ledger is not needed, the replay does without them.
    pub fn open(
        recording: &'a Recording,
        analyses: &analyses::Arguments,
        is_needed: bool,
    ) -> Result<Self, Error> {
        let ledger = Self {
            is_needed,
            ..Self::unclaimed(recording, analyses)
        };
        match ledger.results.as_ref().map(Results::claim).transpose() {
            Ok(claim) => Ok(Self {
                _claim: claim,
                ..ledger
            }),
            Err(error) if is_needed => Err(error),
            Err(_) => Ok(Self {
                results: None,
                ..ledger
            }),
        }
    }

    fn if_needed(&self, written: Result<(), Error>) -> Result<(), Error> {
        if self.is_needed { written } else { Ok(()) }
    }

    /// Stores a finished fork. The interval's receipt follows.
    pub fn store(&self, interval: Interval, fork: &mut Analyses) -> Result<(), Error> {
        let Some(results) = &self.results else {
            return Ok(());
        };
        let part = results.write_part(interval);
        self.if_needed(part.and_then(|mut part| fork.store(&mut part).and_then(|()| part.finish())))
    }

    pub fn note(&self, report: &IntervalReport) -> Result<(), Error> {
        let traced = self.trace.is_some() && report.failure.is_none();
        let receipt = Receipt {
            failure: report.failure.as_ref().map(Failure::to_string),
            instructions: report.instructions,
            sparse_misses: report.sparse_misses,
            resolved_landmarks: report.resolved_landmarks as u64,
            trace_bytes: self
                .recording
                .trace_bytes(report.interval)
                .filter(|_| traced),
            node: self.node.clone(),
        };
        self.if_needed(self.write_receipt(report.interval, &receipt))
    }

    fn write_receipt(&self, interval: Interval, receipt: &Receipt) -> Result<(), Error> {
        self.results
            .iter()
            .try_for_each(|results| results.write_receipt(interval, receipt))?;
        // A replay that only verifies leaves the receipt of a trace as it is.
        let is_news = || receipt.failure.is_some() || !self.is_done(interval);
        if self.trace.is_some() || self.results.is_none() && is_news() {
            self.recording.write_receipt(interval, receipt)?;
        }
        Ok(())
    }

    fn receipt(&self, interval: Interval) -> Option<Receipt> {
        match &self.results {
            Some(results) => results.receipt(interval).ok()?,
            None => self.recording.receipt(interval),
        }
    }

    /// The intervals that have a receipt. Listing also makes NFS forget which files it has not found before.
    pub fn list_receipts(&self) -> HashSet<u32> {
        if self.trace.is_some() {
            let _ = std::fs::read_dir(self.recording.directory().join(TRACE_DIRECTORY))
                .map(Iterator::count);
        }
        match &self.results {
            Some(results) => results.list_receipts(),
            None => self.recording.list_receipts(),
        }
    }

    /// A task's receipt, once the trace that it tells of shows on this host too.
    pub fn arrived(&self, interval: Interval) -> Option<Receipt> {
        self.receipt(interval).filter(|receipt| {
            receipt.trace_bytes.is_none()
                || receipt.trace_bytes == self.recording.trace_bytes(interval)
        })
    }

    /// Makes way for the receipt of a task.
    pub fn remove_receipt(&self, interval: Interval) {
        match &self.results {
            Some(results) => results.remove_receipt(interval),
            None => self.recording.remove_receipt(interval),
        }
    }

    /// The report in an interval's receipt.
    pub fn report(&self, interval: Interval) -> Option<IntervalReport> {
        self.receipt(interval)
            .map(|receipt| receipt_to_report(interval, receipt))
    }

    /// Whether the interval has verified, and has left all that this replay would, intact.
    pub fn is_done(&self, interval: Interval) -> bool {
        let has_trace = |receipt: &Receipt, filter: &Filter| {
            let stored =
                Trace::open(self.recording.directory()).and_then(|trace| trace.filter(interval));
            receipt.trace_bytes.is_some()
                && receipt.trace_bytes == self.recording.trace_bytes(interval)
                && stored.is_ok_and(|stored| stored == *filter)
        };
        let has_part = |results: &Results| {
            results.part(interval).is_ok_and(|mut part| {
                Analyses::are_all_in(&mut part).is_ok_and(|all| all) && part.check().is_ok()
            })
        };
        self.receipt(interval).is_some_and(|receipt| {
            receipt.failure.is_none()
                && self
                    .trace
                    .as_ref()
                    .is_none_or(|filter| has_trace(&receipt, filter))
                && self.results.as_ref().is_none_or(has_part)
        })
    }

    /// Traces are not synced, so a power cut may have damaged one and left its receipt.
    pub fn can_resume(&self, interval: Interval) -> bool {
        let is_intact = |_| {
            Trace::open(self.recording.directory())
                .and_then(|trace| trace.check(interval))
                .is_ok()
        };
        self.is_done(interval) && self.trace.as_ref().is_none_or(is_intact)
    }

    /// Copies what a replay of a bundle has left of an interval, and says whether there was anything.
    pub fn adopt(
        &self,
        source: &Results,
        analyses: &Analyses,
        interval: Interval,
    ) -> Result<bool, Failure> {
        let Some(receipt) = source.receipt(interval)? else {
            return Ok(false);
        };
        if let Some(reason) = receipt.failure {
            return Err(Failure::Consumer(format!(
                "in {}: {}",
                source.home().display(),
                printable(&reason)
            )));
        }
        self.results
            .iter()
            .try_for_each(|results| results.adopt_part(source, interval))?;
        analyses
            .trace
            .iter()
            .try_for_each(|trace| trace.analysis.adopt(source.home(), interval))?;
        self.write_receipt(interval, &receipt)?;
        Ok(true)
    }

    /// Merges into `analyses` what a verified interval has left.
    pub fn merge_into(&self, analyses: &mut Analyses, interval: Interval) -> Result<(), Failure> {
        if let Some(trace) = &mut analyses.trace {
            trace
                .analysis
                .add_bytes(self.recording.trace_bytes(interval).unwrap_or(0));
        }
        let Some(results) = &self.results else {
            return Ok(());
        };
        let fork = analyses.restore(interval, &mut results.part(interval)?)?;
        tracefan_replay::Analysis::merge(analyses, fork).map_err(Failure::Analysis)
    }

    /// After a replay in which all verified. Only the receipts of traces are of further use, and the results
    /// as long as they lack some of the recording, as those of a bundle do.
    pub fn close(&self, verified: Range<u32>) {
        for interval in verified.clone().map(Interval) {
            if self
                .recording
                .receipt(interval)
                .is_some_and(|receipt| receipt.trace_bytes.is_none())
            {
                self.recording.remove_receipt(interval);
            }
        }
        self.recording.tidy_receipts();
        if !self.recording.is_bundle()
            && self.recording.range().is_ok_and(|whole| whole == verified)
        {
            self.results.iter().for_each(Results::remove);
        }
    }
}
