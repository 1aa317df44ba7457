//! What a replay has finished: the receipts and the stored parts of its intervals.

use crate::{Analyses, Work, guard::Guard, observers::Parts};
use std::{
    collections::HashSet,
    ops::Range,
    sync::atomic::{AtomicI64, Ordering::Relaxed},
};
use tracefan_replay::{Error, Failure, Filter, Interval, IntervalReport, Recording, Trace};
use tracefan_store::{Claim, Node, Receipt, Results, TRACE_DIRECTORY};
use tracefan_text::words::printable;

/// Parts that nobody has asked for take at most one in so many of the disk's free bytes.
const SPARE_SHARE: u64 = 10;

pub struct Ledger<'a> {
    pub recording: &'a Recording,
    /// The trace's filter, if the replay writes one.
    trace: Option<Filter>,
    /// Without them, the recording's own receipts tell all.
    results: Option<Results>,
    /// How many more bytes of parts it may write.
    room: AtomicI64,
    is_read_only: bool,
    /// Others rely on it. If not, a recording that is read-only or full can still be replayed.
    is_needed: bool,
    /// Where a task runs.
    node: Option<Node>,
    claim: Option<Claim>,
}

pub fn receipt_to_report(interval: Interval, receipt: Receipt) -> IntervalReport {
    let mut report = IntervalReport::default();
    report.interval = interval;
    report.instructions = receipt.instructions;
    report.sparse_misses = receipt.sparse_misses;
    report.resolved_landmarks = receipt.resolved_landmarks as usize;
    if let Some(mut reason) = receipt.failure {
        if let Some(node) = receipt.node {
            reason = format!("on {} with {}: {reason}", node.name, node.cpu);
        }
        report.failure = Some(Failure::Consumer(printable(&reason)));
    }
    report
}

/// The report of an interval of which nothing else is known.
pub fn failed(interval: Interval, failure: Failure) -> IntervalReport {
    let mut report = IntervalReport::default();
    report.interval = interval;
    report.failure = Some(failure);
    report
}

impl<'a> Ledger<'a> {
    pub fn read_only(recording: &'a Recording, work: &Work) -> Self {
        let has_results = !work.analyses.is_empty() || recording.is_bundle();
        Self {
            recording,
            trace: work.trace.then(|| work.filter.clone()),
            results: has_results.then(|| Results::of(recording, work.key().encode())),
            room: i64::MAX.into(),
            is_read_only: true,
            is_needed: false,
            node: None,
            claim: None,
        }
    }

    /// For a task that works for the replay that has opened the ledger.
    pub fn for_task(recording: &'a Recording, work: &Work, node: Node) -> Self {
        Self {
            node: Some(node),
            is_read_only: false,
            is_needed: true,
            ..Self::read_only(recording, work)
        }
    }

    /// If the results cannot be claimed and the ledger is not needed, the replay stores none.
    pub fn open(recording: &'a Recording, work: &Work, is_needed: bool) -> Result<Self, Error> {
        let mut ledger = Self {
            is_read_only: false,
            is_needed,
            ..Self::read_only(recording, work)
        };
        match ledger.results.as_ref().map(Results::claim) {
            None => {}
            Some(Ok(claim)) => ledger.claim = Some(claim),
            Some(Err(error)) if is_needed => return Err(error),
            Some(Err(_)) => ledger.room = 0.into(),
        }
        if !is_needed {
            ledger
                .room
                .fetch_min((recording.free_bytes() / SPARE_SHARE) as i64, Relaxed);
        }
        Ok(ledger)
    }

    /// Removes what is stored of `work`, unless another process has claimed it.
    pub fn forget(recording: &Recording, work: &Work) {
        let results = Results::of(recording, work.key().encode());
        if let Ok(_claim) = results.claim() {
            results.remove();
        }
    }

    fn writable_results(&self) -> Option<&Results> {
        (self.results.as_ref()).filter(|_| !self.is_read_only && self.room.load(Relaxed) > 0)
    }

    fn if_needed(&self, written: Result<(), Error>) -> Result<(), Error> {
        if self.is_needed { written } else { Ok(()) }
    }

    /// The interval's receipt follows.
    pub fn store(&self, interval: Interval, parts: &mut Parts) -> Result<(), Error> {
        self.if_needed(self.write_parts(interval, parts))
    }

    fn write_parts(&self, interval: Interval, parts: &mut Parts) -> Result<(), Error> {
        let Some(results) = self.writable_results() else {
            return Ok(());
        };
        let mut file = results.write_part(interval)?;
        parts.write(&mut file)?;
        self.room.fetch_sub(file.bytes() as i64, Relaxed);
        file.finish()
    }

    pub fn note(&self, report: &IntervalReport) -> Result<(), Error> {
        let traced = self.traces(report.interval) && report.failure.is_none();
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

    fn traces(&self, interval: Interval) -> bool {
        self.trace.as_ref().is_some_and(|it| it.reaches(interval))
    }

    fn write_receipt(&self, interval: Interval, receipt: &Receipt) -> Result<(), Error> {
        if let Some(results) = self.writable_results() {
            results.write_receipt(interval, receipt)?;
        }
        // A replay that only verifies leaves the receipt of a trace as it is.
        let is_news = || receipt.failure.is_some() || !self.is_done(interval);
        if !self.is_read_only && (self.traces(interval) || self.results.is_none() && is_news()) {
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
            let stored = Trace::lazy(self.recording).filter(interval);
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
                    .is_none_or(|it| !it.reaches(interval) || has_trace(&receipt, it))
                && self.results.as_ref().is_none_or(has_part)
        })
    }

    /// The report of an interval that needs no replay.
    pub fn resume(&self, interval: Interval) -> Option<IntervalReport> {
        // Traces are not synced, so a power cut may have damaged one and left its receipt.
        let is_intact = || Trace::lazy(self.recording).check(interval).is_ok();
        let can_resume = self.is_done(interval) && (!self.traces(interval) || is_intact());
        can_resume.then(|| self.report(interval))?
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
        if let Some(results) = &self.results {
            results.adopt_part(source, interval)?;
        }
        if let Some(trace) = &analyses.trace
            && self.traces(interval)
            && source.home() != self.recording.directory()
        {
            trace.adopt(source.home(), interval)?;
        }
        self.write_receipt(interval, &receipt)?;
        Ok(true)
    }

    /// What a verified interval has left.
    pub fn parts(&self, analyses: &Analyses, interval: Interval) -> Result<Parts, Error> {
        let mut parts = Parts {
            guard: Guard::default(),
            trace_bytes: self
                .recording
                .trace_bytes(interval)
                .filter(|_| self.traces(interval))
                .unwrap_or(0),
            members: Vec::new(),
        };
        if let Some(results) = &self.results {
            analyses.read(interval, &mut results.part(interval)?, &mut parts)?;
        }
        Ok(parts)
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
        let is_whole = self.recording.range().is_ok_and(|whole| whole == verified);
        let is_done = is_whole && !self.recording.is_bundle();
        if let Some(results) = self
            .results
            .as_ref()
            .filter(|_| is_done && self.claim.is_some())
        {
            results.remove();
        }
    }
}
