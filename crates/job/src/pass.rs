//! One replay of a selection, as the replayer gets it.

use crate::{Selection, Work};
use tracefan_replay::Filter;

/// What becomes of the parts that a pass makes of its intervals.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keeping {
    /// None is stored, nor a trace, unless the replayer resumes or uses Slurm.
    Nothing,
    /// They are stored, so that the pass can resume, until [`crate::Replayer::forget`].
    UntilDone,
    /// Any later pass of the same work takes them over. For small ones.
    Always,
}

/// What is replayed, and what is computed meanwhile.
#[derive(Clone)]
pub struct Pass<'a> {
    /// Its name in each [`crate::Notice::Progress`]. Without one, it gives none.
    pub phase: Option<&'static str>,
    /// Which of the selection's intervals are replayed.
    pub is_wanted: &'a (dyn Fn(u32) -> bool + Sync),
    /// What becomes of their parts.
    pub keeping: Keeping,
    pub(crate) selection: &'a Selection,
    pub(crate) work: Work,
}

impl<'a> Pass<'a> {
    /// Over all intervals of `selection`, whose filter replaces that of `work`. Only `values` stays as it is.
    pub fn new(phase: &'static str, selection: &'a Selection, mut work: Work) -> Self {
        work.is_interim = true;
        let filter = Filter {
            values: work.filter.values,
            ..selection.filter.clone()
        };
        Self {
            phase: Some(phase),
            is_wanted: &|_| true,
            keeping: Keeping::UntilDone,
            selection,
            work: work.filter(filter),
        }
    }
}
