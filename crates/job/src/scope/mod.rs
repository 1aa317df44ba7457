//! The filters that depend on what ran before: a function, and a region between markers.
//!
//! A consumer can follow both through its interval, but cannot tell whether it starts inside. So a pass first
//! notes how each interval enters and leaves them, and works out in order the state at each border.

mod function;
mod region;

use crate::{JobError, Keeping, Pass, Portable, Replayer, Selection, Work, error::refuse};
use serde::{Deserialize, Serialize};
use std::ops::ControlFlow;
use tracefan_replay::{AnalysisError, Batch, Filter, Interval};

const NEEDS_GUEST: &str = "--function and --region can be followed only in a replay";
const NEEDS_TASKS: &str = "--function and --region need a guest kernel with BTF (CONFIG_DEBUG_INFO_BTF); record with another --kernel";

/// What a consumer must know to follow the function and the region of a filter from the start of its interval.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Borders {
    function: Option<function::Borders>,
    region: Option<region::Borders>,
}

/// Runs the analysis `A` for `name` over the intervals before `end`, and gives what `judge` makes of it. If that is an
/// error, nothing is kept: the host may yet get the program or its symbols.
fn search<A: Portable<Options = String>, T>(
    (phase, hindrance): (&'static str, &str),
    name: &str,
    end: u32,
    replayer: &Replayer,
    judge: impl FnOnce(&mut A) -> Result<T, JobError>,
) -> Result<T, JobError> {
    let everything = Selection::new(Filter::default(), 0..end);
    let mut pass = Pass::new(phase, &everything, Work::new().analysis::<A>(&name.into())?);
    pass.keeping = Keeping::Always;
    let outcome = replayer
        .here()
        .stream(&pass, |_: &mut A| ControlFlow::Continue(0.0));
    let mut analyses = outcome
        .map_err(|error| error.hindering(hindrance))?
        .analyses;
    replayer.check_not_stopped()?;
    judge(analyses.get_mut().expect("it is the pass's work"))
        .inspect_err(|_| replayer.forget(&pass))
}

impl Borders {
    /// For the intervals before `end`.
    pub fn find(filter: &Filter, end: u32, replayer: &Replayer) -> Result<Self, JobError> {
        if filter.has_scope() && replayer.recording.first_interval() > 0 {
            let bundle = replayer.recording.directory().display();
            refuse!(
                "--function and --region need the run from its start, which the bundle {bundle} lacks"
            );
        }
        let function = filter
            .function
            .as_ref()
            .map(|it| function::Borders::find(it, end, replayer));
        let function = function.transpose()?;
        let region = filter
            .region
            .as_ref()
            .map(|it| region::Borders::find(it, end, replayer));
        Ok(Self {
            function,
            region: region.transpose()?,
        })
    }

    pub fn scope(&self, interval: Interval) -> Scope {
        Scope {
            function: self.function.as_ref().map(|it| it.inside(interval)),
            region: self.region.as_ref().map(|it| it.inside(interval)),
            is_inside: Vec::new(),
        }
    }
}

/// Follows the function and the region through one interval.
pub struct Scope {
    function: Option<function::Inside>,
    region: Option<region::Inside>,
    is_inside: Vec<bool>,
}

impl Scope {
    /// Whether each record of the next batch is inside both. Nothing if there is neither.
    pub fn follow(&mut self, batch: Batch) -> Result<&[bool], AnalysisError> {
        self.is_inside.clear();
        if self.function.is_some() || self.region.is_some() {
            self.is_inside.resize(batch.record_count(), true);
        }
        if let Some(function) = &mut self.function {
            function.bar(batch, &mut self.is_inside)?;
        }
        if let Some(region) = &mut self.region {
            region.bar(batch, &mut self.is_inside)?;
        }
        Ok(&self.is_inside)
    }
}
