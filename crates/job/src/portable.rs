//! Analyses that another process can make again.

use serde::{Serialize, de::DeserializeOwned};
use tracefan_replay::{AnalysisError, Error, Recording, Resumable};

/// An analysis that follows from a name and options. With its stored parts, that lets a replay resume, and merge
/// what other hosts have computed.
pub trait Portable: Resumable + Sized + 'static {
    /// Tells its stored results from those of other analyses. Change it when the old ones no longer hold.
    const NAME: &'static str;

    /// Set this to see both privileges although the filter keeps only one.
    const SEES_BOTH_MODES: bool = false;

    /// Set this if it simulates a state that all code changes. Its observer then gets what the filter leaves out too, in
    /// [`pass_over`](tracefan_replay::Observer::pass_over), also from the intervals before a range of instructions.
    const SEES_EVERYTHING: bool = false;

    /// All that changes its result, or `()`. Results are stored under their options, and tasks get them as JSON.
    type Options: Serialize + DeserializeOwned;

    /// The value that gathers the result.
    fn create(options: Self::Options, recording: &Recording) -> Result<Self, AnalysisError>;

    /// Called once after the last merge. If it fails, say to write a file, the stored results are kept.
    fn conclude(&mut self, recording: &Recording) -> Result<(), Error> {
        let _ = recording;
        Ok(())
    }
}
