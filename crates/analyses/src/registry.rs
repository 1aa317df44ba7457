//! The list of built-in analyses. Each adds itself with [`register!`], so nothing else names them all.

use crate::Table;
use clap::{ArgMatches, Args, Command, FromArgMatches};
use serde_json::Value;
use tracefan_job::{Analyses, AnalysisError, Kind, Portable, Recording, Work};

/// A merged result, for people and for programs.
pub trait Shown {
    /// What `--json` has under the name of the analysis.
    fn json(&self) -> Value;

    fn table(&self, recording: &Recording) -> Table;

    /// Whether it has counted nothing, which hints at a wrong filter.
    fn is_empty(&self) -> bool;
}

/// What `--analysis NAME` needs of an analysis. Its options are its flags.
pub(crate) struct Entry {
    pub name: &'static str,
    /// Its line in the help.
    pub about: &'static str,
    /// Analyses are listed by this, and then by name.
    place: u8,
    kind: Kind,
    pub add_flags: fn(Command) -> Command,
    pub add_work: fn(Work, &ArgMatches) -> Result<Work, AnalysisError>,
    result: fn(&Analyses) -> Option<&dyn Shown>,
}

inventory::collect!(Entry);

impl Entry {
    pub const fn of<A: Portable<Options: Args> + Shown>(place: u8, about: &'static str) -> Self {
        Self {
            name: A::NAME,
            about,
            place,
            kind: Kind::of::<A>(),
            add_flags: A::Options::augment_args,
            add_work: |work, flags| Ok(work.analysis::<A>(&A::Options::from_arg_matches(flags)?)?),
            result: |analyses| Some(analyses.get::<A>()?),
        }
    }
}

/// Makes an analysis a built-in one, with this line in the help. Without a place, it is listed last.
macro_rules! register {
    ($analysis:ty, $about:literal) => {
        $crate::registry::register!($analysis, $about, place = u8::MAX);
    };
    ($analysis:ty, $about:literal, place = $place:expr) => {
        inventory::submit!($crate::registry::Entry::of::<$analysis>($place, $about));
    };
}
pub(crate) use register;

pub(crate) fn entries() -> Vec<&'static Entry> {
    let mut entries = Vec::from_iter(inventory::iter::<Entry>);
    entries.sort_by_key(|entry| (entry.place, entry.name));
    entries
}

/// For tasks and merges.
pub fn kinds() -> Vec<Kind> {
    entries().iter().map(|entry| entry.kind).collect()
}

/// The built-in ones among `analyses`, each with its name.
pub fn results(analyses: &Analyses) -> impl Iterator<Item = (&'static str, &dyn Shown)> {
    let entries = entries().into_iter();
    entries.filter_map(|entry| Some((entry.name, (entry.result)(analyses)?)))
}
