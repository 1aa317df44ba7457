//! The results of a pass's analyses.

use crate::{
    JobError, Kind, Portable, Work,
    guard::Guard,
    kind::AnyCollector,
    observers::{Observers, Parts, TRACE},
    scope::Borders,
};
use std::any::Any;
use tracefan_replay::{
    AnalysisError, Collector, Error, Filter, Interval, PartReader, Recording, TraceWriter,
};
use tracefan_text::words::printable;

/// The analyses of a job, and after it their results.
///
/// One that fails or panics drops out of its interval. The others finish it, and the summary has the failure.
pub struct Analyses {
    pub(crate) trace: Option<TraceWriter>,
    /// In the order of their names.
    members: Vec<(Kind, Box<dyn AnyCollector>)>,
    filter: Filter,
}

impl Analyses {
    /// The result of `A`, if it was part of the work.
    pub fn get<A: Portable>(&self) -> Option<&A> {
        let mut members = self.members.iter();
        members.find_map(|(_, it)| (&**it as &dyn Any).downcast_ref())
    }

    /// The same, to change or to take from.
    pub fn get_mut<A: Portable>(&mut self) -> Option<&mut A> {
        let mut members = self.members.iter_mut();
        members.find_map(|(_, it)| (&mut **it as &mut dyn Any).downcast_mut())
    }

    /// The size of the trace, if it was part of the work.
    pub fn trace_bytes(&self) -> Option<u64> {
        self.trace.as_ref().map(TraceWriter::bytes)
    }

    pub(crate) fn new(
        work: &Work,
        recording: &Recording,
        trace_writer: impl FnOnce(&Recording) -> Result<TraceWriter, Error>,
    ) -> Result<Self, JobError> {
        let trace = work.trace.then(|| trace_writer(recording)).transpose()?;
        let mut members = Vec::new();
        for (kind, options) in work.analyses.values() {
            members.push((*kind, kind.create(options, recording)?));
        }
        Ok(Self {
            trace: trace.map(|it| it.behind(&work.filter)),
            members,
            filter: work.filter.clone(),
        })
    }

    /// For the process that holds the trace's lock. Fails unless the trace of each of `intervals` may be replaced.
    pub(crate) fn claiming(
        work: &Work,
        recording: &Recording,
        force: bool,
        intervals: impl Iterator<Item = u32>,
    ) -> Result<Self, JobError> {
        let analyses = Self::new(work, recording, |it| Ok(TraceWriter::new(it)?.force(force)))?;
        if let Some(trace) = &analyses.trace {
            for interval in intervals
                .map(Interval)
                .filter(|&it| work.filter.reaches(it))
            {
                trace.check_replacing(interval)?;
            }
        }
        Ok(analyses)
    }

    pub(crate) fn observers(
        &self,
        interval: Interval,
        borders: &Borders,
    ) -> Result<Observers, AnalysisError> {
        let mut all = Observers::new(&self.filter, borders.scope(interval), interval);
        let is_reached = self.filter.reaches(interval);
        if is_reached {
            let trace = all.guard.attempt(TRACE, || self.trace.observer(interval));
            all.trace = trace.flatten();
        }
        for (kind, member) in &self.members {
            let observer = (is_reached || kind.sees_everything)
                .then(|| all.guard.attempt(kind.name, || member.start(interval)));
            all.members.push((*kind, observer.flatten()));
        }
        all.go_on().map(|()| all)
    }

    pub(crate) fn add(&mut self, parts: Parts) -> Result<(), AnalysisError> {
        let mut guard = parts.guard;
        self.trace.add_part(Some(parts.trace_bytes))?;
        for ((kind, member), (_, part)) in self.members.iter_mut().zip(parts.members) {
            part.and_then(|part| guard.attempt(kind.name, || member.add(part)));
        }
        guard.verdict()
    }

    pub(crate) fn conclude(&mut self, recording: &Recording) -> Result<(), Error> {
        let mut members = self.members.iter_mut();
        members.try_for_each(|(_, member)| member.end(recording))
    }

    /// Whether none of the analyses failed in the interval of `file`. Reads only its start.
    pub(crate) fn are_all_in(file: &mut PartReader) -> Result<bool, Error> {
        Ok(file.get::<Option<String>>()?.is_none())
    }

    /// The reverse of [`Parts::write`].
    pub(crate) fn read(
        &self,
        interval: Interval,
        file: &mut PartReader,
        into: &mut Parts,
    ) -> Result<(), Error> {
        into.guard = Guard(file.get::<Option<String>>()?.as_deref().map(printable));
        for (kind, member) in &self.members {
            let part = file.get::<bool>()?.then(|| member.read(interval, file));
            into.members.push((*kind, part.transpose()?));
        }
        Ok(())
    }
}
