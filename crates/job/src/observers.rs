//! All that observes one interval of a pass, behind its filter, and the parts that come of it.

use crate::{
    Kind,
    guard::Guard,
    kind::{AnyObserver, AnyPart},
    scope::Scope,
};
use tracefan_replay::{
    AnalysisError, Batch, Detail, Error, Filter, Interval, IntervalWriter, Observer, PartWriter,
    Sieve,
};

pub const TRACE: &str = "trace";

/// One that fails or panics drops out, and is `None` from then on. The others finish the interval.
pub struct Observers {
    pub guard: Guard,
    pub trace: Option<IntervalWriter>,
    pub members: Vec<(Kind, Option<Box<dyn AnyObserver>>)>,
    scope: Scope,
    sieve: Sieve,
    /// For the members that see both modes, if the filter keeps only one.
    wide_sieve: Option<Sieve>,
    /// For those that see everything.
    splitter: Sieve,
    least_detail: Detail,
}

pub struct Parts {
    pub guard: Guard,
    pub trace_bytes: u64,
    pub members: Vec<(Kind, Option<AnyPart>)>,
}

impl Observers {
    /// None yet.
    pub fn new(filter: &Filter, scope: Scope, interval: Interval) -> Self {
        let sieve = || Sieve::new(filter, interval);
        Self {
            guard: Guard::default(),
            trace: None,
            members: Vec::new(),
            scope,
            sieve: sieve(),
            wide_sieve: filter.only.map(|_| sieve().in_both_modes()),
            splitter: sieve(),
            least_detail: match filter {
                Filter { values: true, .. } => Detail::Values,
                _ if *filter == Filter::default() => Detail::Nothing,
                _ => Detail::Events,
            },
        }
    }

    fn has_any(&self) -> bool {
        self.trace.is_some() || self.members.iter().any(|(_, it)| it.is_some())
    }

    /// An interval is not worth replaying once all its analyses have failed.
    pub fn go_on(&self) -> Result<(), AnalysisError> {
        if self.has_any() {
            Ok(())
        } else {
            self.guard.verdict()
        }
    }
}

impl Observer for Observers {
    type Part = Parts;

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        let in_scope = self.scope.follow(batch)?;
        if self.members.iter().any(|(kind, _)| kind.sees_everything) {
            self.splitter.split(batch, in_scope, |piece, passes| {
                for (kind, member) in self.members.iter_mut().filter(|(it, _)| it.sees_everything) {
                    self.guard
                        .drive(kind.name, member, |it| it.take(piece, passes));
                }
            })?;
        }
        let sifted = Vec::from_iter(
            self.members
                .iter_mut()
                .filter(|(it, _)| !it.sees_everything),
        );
        if self.trace.is_none() && sifted.is_empty() {
            return self.go_on();
        }
        let passed = self.sieve.apply(batch, in_scope)?;
        self.guard
            .drive(TRACE, &mut self.trace, |it| it.observe(passed));
        let is_needed = sifted.iter().any(|(kind, _)| kind.sees_both_modes);
        let in_both_modes = match self.wide_sieve.as_mut().filter(|_| is_needed) {
            Some(sieve) => sieve.apply(batch, in_scope)?,
            None => passed,
        };
        for (kind, member) in sifted {
            let batch = if kind.sees_both_modes {
                in_both_modes
            } else {
                passed
            };
            self.guard
                .drive(kind.name, member, |it| it.take(batch, true));
        }
        self.go_on()
    }

    fn finish(self) -> Result<Parts, AnalysisError> {
        let mut guard = self.guard;
        let trace_bytes = self
            .trace
            .and_then(|it| guard.attempt(TRACE, || it.finish()));
        let mut members = Vec::new();
        for (kind, member) in self.members {
            members.push((
                kind,
                member.and_then(|it| guard.attempt(kind.name, || it.into_part())),
            ));
        }
        if trace_bytes.is_none() && members.iter().all(|(_, it)| it.is_none()) {
            guard.verdict()?;
        }
        Ok(Parts {
            guard,
            trace_bytes: trace_bytes.unwrap_or(0),
            members,
        })
    }

    fn detail(&self) -> Detail {
        let members = self.members.iter().flat_map(|(_, it)| it);
        match members
            .map(|it| it.wanted())
            .fold(self.trace.detail(), Detail::max)
        {
            Detail::Nothing => Detail::Nothing,
            wanted => wanted.max(self.least_detail),
        }
    }
}

impl Parts {
    /// The trace has its own files.
    pub fn write(&mut self, file: &mut PartWriter) -> Result<(), Error> {
        file.put(&self.guard.0)?;
        for (kind, part) in &mut self.members {
            file.put(&part.is_some())?;
            if let Some(part) = part {
                (kind.write_part)(part, file)?;
            }
        }
        Ok(())
    }
}
