//! The general form of an analysis: one type observes an interval, and another collects the result.

use crate::{AnalysisError, Batch, Interval};

/// How much the CPU must note for an observer. Each makes the replay slower than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Detail {
    /// The observer gets no batches.
    Nothing,
    /// Batches that are good only for a [`crate::TraceWriter`] or a [`crate::Spool`].
    Compact,
    /// Every event but [`crate::Event::Values`].
    Events,
    /// Those too.
    Values,
}

/// Follows one interval, in its consumer.
pub trait Observer {
    /// What the interval adds to the result.
    type Part: Send;

    /// Takes the next events.
    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError>;

    /// Takes the next events that the filter leaves out, if its analysis has asked to see everything.
    fn pass_over(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        let _ = batch;
        Ok(())
    }

    /// Called once the interval has verified, still in its consumer.
    fn finish(self) -> Result<Self::Part, AnalysisError>;

    /// Asked once, before the first batch.
    fn detail(&self) -> Detail {
        Detail::Events
    }
}

/// The result of an analysis. It makes an observer for each interval, and gets their parts in the order of execution.
///
/// Every [`crate::Analysis`] is one, and so are a pair of collectors and an `Option` of one.
pub trait Collector: Send {
    /// What follows an interval for it.
    type Observer: Observer;

    /// May be called twice for an interval.
    fn observer(&self, interval: Interval) -> Result<Self::Observer, AnalysisError>;

    /// Adds the part of the next interval that has verified.
    fn add_part(&mut self, part: PartOf<Self>) -> Result<(), AnalysisError>;
}

/// What an interval adds to the collector `C`.
pub type PartOf<C> = <<C as Collector>::Observer as Observer>::Part;

impl<O: Observer> Observer for Option<O> {
    type Part = Option<O::Part>;

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.as_mut().map_or(Ok(()), |it| it.observe(batch))
    }

    fn pass_over(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.as_mut().map_or(Ok(()), |it| it.pass_over(batch))
    }

    fn finish(self) -> Result<Self::Part, AnalysisError> {
        self.map(O::finish).transpose()
    }

    fn detail(&self) -> Detail {
        self.as_ref().map_or(Detail::Nothing, O::detail)
    }
}

impl<C: Collector> Collector for Option<C> {
    type Observer = Option<C::Observer>;

    fn observer(&self, interval: Interval) -> Result<Self::Observer, AnalysisError> {
        self.as_ref().map(|it| it.observer(interval)).transpose()
    }

    fn add_part(&mut self, part: PartOf<Self>) -> Result<(), AnalysisError> {
        let both = self.as_mut().zip(part);
        both.map_or(Ok(()), |(collector, part)| collector.add_part(part))
    }
}

impl<A: Observer, B: Observer> Observer for (A, B) {
    type Part = (A::Part, B::Part);

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.0.observe(batch)?;
        self.1.observe(batch)
    }

    fn pass_over(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.0.pass_over(batch)?;
        self.1.pass_over(batch)
    }

    fn finish(self) -> Result<Self::Part, AnalysisError> {
        Ok((self.0.finish()?, self.1.finish()?))
    }

    fn detail(&self) -> Detail {
        self.0.detail().max(self.1.detail())
    }
}

impl<A: Collector, B: Collector> Collector for (A, B) {
    type Observer = (A::Observer, B::Observer);

    fn observer(&self, interval: Interval) -> Result<Self::Observer, AnalysisError> {
        Ok((self.0.observer(interval)?, self.1.observer(interval)?))
    }

    fn add_part(&mut self, part: PartOf<Self>) -> Result<(), AnalysisError> {
        self.0.add_part(part.0)?;
        self.1.add_part(part.1)
    }
}
