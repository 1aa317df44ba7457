//! The short form of an analysis, in which one type is the observer, the part and the result.

use crate::{Batch, Collector, Detail, Event, Interval, Observer};

/// Why an analysis cannot go on. It fails its interval and no other.
pub type AnalysisError = Box<dyn std::error::Error + Send + Sync>;

/// An analysis of a whole recording, computed one interval at a time and in parallel.
///
/// The value given to a replay gathers the result. It is forked for each interval; the fork observes that
/// interval, and is merged back in the order of execution once the interval has verified. If a fork needs
/// other fields than the result does, implement [`Collector`] instead.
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
}

/// No analysis: the replay only verifies.
impl Analysis for () {
    fn fork(&self, _: Interval) -> Result<Self, AnalysisError> {
        Ok(())
    }

    fn merge(&mut self, (): Self) -> Result<(), AnalysisError> {
        Ok(())
    }

    fn wants_events(&self) -> bool {
        false
    }
}

/// The observer of an [`Analysis`].
pub struct Fork<A>(A);

impl<A: Analysis> Observer for Fork<A> {
    type Part = A;

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.0.observe_batch(batch)
    }

    fn finish(mut self) -> Result<A, AnalysisError> {
        self.0.finish().map(|()| self.0)
    }

    fn detail(&self) -> Detail {
        match (self.0.wants_events(), self.0.wants_values()) {
            (false, _) => Detail::Nothing,
            (true, false) => Detail::Events,
            (true, true) => Detail::Values,
        }
    }
}

impl<A: Analysis> Collector for A {
    type Observer = Fork<A>;

    fn observer(&self, interval: Interval) -> Result<Fork<A>, AnalysisError> {
        self.fork(interval).map(Fork)
    }

    fn add_part(&mut self, part: A) -> Result<(), AnalysisError> {
        self.merge(part)
    }
}
