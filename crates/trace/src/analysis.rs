//! Analyses that run inside the consumers.

use crate::{Batch, Event, Interval};

/// Why an analysis cannot go on. It fails its interval and no other.
pub type AnalysisError = Box<dyn std::error::Error + Send + Sync>;

/// An analysis of a whole recording, computed one interval at a time and in parallel.
///
/// The value given to a replay gathers the result. It is forked for each interval; the fork observes that
/// interval, and is merged back in the order of execution once the interval has verified.
pub trait Analysis: Send + Sized {
    /// An empty result for `interval`.
    fn fork(&self, interval: Interval) -> Result<Self, AnalysisError>;

    /// Takes the next event. An analysis implements either this or [`Self::observe_batch`].
    fn observe(&mut self, event: Event) {
        let _ = event;
    }

    /// Adds the result of the interval that comes next.
    fn merge(&mut self, later: Self) -> Result<(), AnalysisError>;

    /// Takes the next events. Implement this to go [block by block](crate::blocks), to read the
    /// [guest](Batch::guest), or to fail.
    ///
    /// A replay calls only this, and never [`Self::observe`] directly. So an analysis that wraps another must
    /// pass on the batches.
    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        batch.for_each(|event| self.observe(event));
        Ok(())
    }

    /// Called on a fork, still in its consumer, once its interval has verified.
    fn finish(&mut self) -> Result<(), AnalysisError> {
        Ok(())
    }

    /// Without events the interpreter runs with its hooks off.
    fn wants_events(&self) -> bool {
        true
    }

    /// Whether [`Event::Values`] is to follow each access. That makes the replay several times slower.
    fn wants_values(&self) -> bool {
        false
    }

    /// If not, its batches are compact, and good only for a [`crate::TraceWriter`].
    #[doc(hidden)]
    fn looks_into_batches(&self) -> bool {
        self.wants_events()
    }
}

/// No analysis: the replay only verifies.
impl Analysis for () {
    fn fork(&self, _: Interval) -> Result<Self, AnalysisError> {
        Ok(())
    }

    fn observe(&mut self, _: Event) {}

    fn merge(&mut self, (): Self) -> Result<(), AnalysisError> {
        Ok(())
    }

    fn wants_events(&self) -> bool {
        false
    }
}

/// An analysis that may be switched off.
impl<A: Analysis> Analysis for Option<A> {
    fn fork(&self, interval: Interval) -> Result<Self, AnalysisError> {
        self.as_ref()
            .map(|analysis| analysis.fork(interval))
            .transpose()
    }

    fn observe(&mut self, event: Event) {
        if let Some(analysis) = self {
            analysis.observe(event);
        }
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        match (self, later) {
            (Some(analysis), Some(later)) => analysis.merge(later),
            _ => Ok(()),
        }
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.as_mut()
            .map_or(Ok(()), |analysis| analysis.observe_batch(batch))
    }

    fn finish(&mut self) -> Result<(), AnalysisError> {
        self.as_mut().map_or(Ok(()), A::finish)
    }

    fn wants_events(&self) -> bool {
        self.as_ref().is_some_and(A::wants_events)
    }

    fn wants_values(&self) -> bool {
        self.as_ref().is_some_and(A::wants_values)
    }

    fn looks_into_batches(&self) -> bool {
        self.as_ref().is_some_and(A::looks_into_batches)
    }
}

/// Two analyses in one replay. Pairs nest.
impl<A: Analysis, B: Analysis> Analysis for (A, B) {
    fn fork(&self, interval: Interval) -> Result<Self, AnalysisError> {
        Ok((self.0.fork(interval)?, self.1.fork(interval)?))
    }

    fn observe(&mut self, event: Event) {
        self.0.observe(event);
        self.1.observe(event);
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        self.0.merge(later.0)?;
        self.1.merge(later.1)
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.0.observe_batch(batch)?;
        self.1.observe_batch(batch)
    }

    fn finish(&mut self) -> Result<(), AnalysisError> {
        self.0.finish()?;
        self.1.finish()
    }

    fn wants_events(&self) -> bool {
        self.0.wants_events() || self.1.wants_events()
    }

    fn wants_values(&self) -> bool {
        self.0.wants_values() || self.1.wants_values()
    }

    fn looks_into_batches(&self) -> bool {
        self.0.looks_into_batches() || self.1.looks_into_batches()
    }
}
