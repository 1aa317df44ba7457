//! Hides the type of an analysis, so that a pass can hold any number of them.

use crate::{JobError, Portable};
use serde_json::Value;
use std::any::Any;
use tracefan_replay::{
    AnalysisError, Batch, Detail, Error, Interval, Observer, PartOf, PartReader, PartWriter,
    Recording,
};

pub(crate) type AnyPart = Box<dyn Any + Send>;
type Create = fn(&Value, &Recording) -> Result<Box<dyn AnyCollector>, AnalysisError>;

/// A type of analysis. A task and a merge find only its name in their files, so they are given a list of these.
#[derive(Clone, Copy, Debug)]
pub struct Kind {
    pub(crate) name: &'static str,
    pub(crate) sees_both_modes: bool,
    pub(crate) sees_everything: bool,
    pub(crate) write_part: fn(&mut AnyPart, &mut PartWriter) -> Result<(), Error>,
    create: Create,
}

const OWN_PART: &str = "a part goes to the analysis that has made it";

impl Kind {
    /// That of `A`.
    pub const fn of<A: Portable>() -> Self {
        Self {
            name: A::NAME,
            sees_both_modes: A::SEES_BOTH_MODES,
            sees_everything: A::SEES_EVERYTHING,
            write_part: |part, file| A::write_part(part.downcast_mut().expect(OWN_PART), file),
            create: |options, recording| {
                let options = serde_json::from_value(options.clone())?;
                Ok(Box::new(A::create(options, recording)?))
            },
        }
    }

    pub(crate) fn create(
        self,
        options: &Value,
        recording: &Recording,
    ) -> Result<Box<dyn AnyCollector>, JobError> {
        let name = self.name;
        (self.create)(options, recording).map_err(|cause| JobError::Analysis { name, cause })
    }
}

/// The methods of a [`Portable`], without `Self` in their types.
pub(crate) trait AnyCollector: Any + Send {
    fn start(&self, interval: Interval) -> Result<Box<dyn AnyObserver>, AnalysisError>;
    fn add(&mut self, part: AnyPart) -> Result<(), AnalysisError>;
    fn read(&self, interval: Interval, file: &mut PartReader) -> Result<AnyPart, Error>;
    fn end(&mut self, recording: &Recording) -> Result<(), Error>;
}

impl<A: Portable> AnyCollector for A {
    fn start(&self, interval: Interval) -> Result<Box<dyn AnyObserver>, AnalysisError> {
        Ok(Box::new(self.observer(interval)?))
    }

    fn add(&mut self, part: AnyPart) -> Result<(), AnalysisError> {
        self.add_part(*part.downcast::<PartOf<A>>().expect(OWN_PART))
    }

    fn read(&self, interval: Interval, file: &mut PartReader) -> Result<AnyPart, Error> {
        Ok(Box::new(self.read_part(interval, file)?))
    }

    fn end(&mut self, recording: &Recording) -> Result<(), Error> {
        self.conclude(recording)
    }
}

/// The same for an [`Observer`].
pub(crate) trait AnyObserver {
    fn take(&mut self, batch: Batch, passes: bool) -> Result<(), AnalysisError>;
    fn into_part(self: Box<Self>) -> Result<AnyPart, AnalysisError>;
    fn wanted(&self) -> Detail;
}

impl<O: Observer + 'static> AnyObserver for O {
    fn take(&mut self, batch: Batch, passes: bool) -> Result<(), AnalysisError> {
        if passes {
            self.observe(batch)
        } else {
            self.pass_over(batch)
        }
    }

    fn into_part(self: Box<Self>) -> Result<AnyPart, AnalysisError> {
        Ok(Box::new(self.finish()?))
    }

    fn wanted(&self) -> Detail {
        self.detail()
    }
}
