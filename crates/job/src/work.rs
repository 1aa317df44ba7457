//! What a job computes, apart from where and how.

use crate::{JobError, Kind, Portable, error::refuse, key::Key};
use serde_json::Value;
use std::{collections::BTreeMap, fmt};
use tracefan_replay::{Filter, Task};

/// The analyses of a job, their options and their filter. Equal work shares its stored results.
#[derive(Clone, Debug, Default)]
pub struct Work {
    pub(crate) trace: bool,
    pub(crate) analyses: BTreeMap<&'static str, (Kind, Value)>,
    pub(crate) filter: Filter,
    /// Its results serve another command, such as an export, and so are nothing to merge.
    pub(crate) is_interim: bool,
}

impl Work {
    /// Work that only verifies.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds an analysis, in place of any other of its name. It fails if the options have no form in JSON.
    pub fn analysis<A: Portable>(mut self, options: &A::Options) -> Result<Self, JobError> {
        let mut options = serde_json::to_value(options).map_err(|error| JobError::Analysis {
            name: A::NAME,
            cause: error.into(),
        })?;
        // The order of a hash map must not change the key.
        options.sort_all_objects();
        self.analyses.insert(A::NAME, (Kind::of::<A>(), options));
        Ok(self)
    }

    /// Also writes the trace into the recording's directory.
    pub fn trace(mut self) -> Self {
        self.trace = true;
        self
    }

    /// Shows the analyses and the trace only what passes `filter`.
    pub fn filter(mut self, filter: Filter) -> Self {
        self.filter = filter;
        self.filter.process = self.filter.process.as_deref().map(Task::shorten);
        self
    }

    /// The filter that holds for all of it.
    pub fn filters(&self) -> &Filter {
        &self.filter
    }

    /// Whether it does nothing else.
    pub fn only_verifies(&self) -> bool {
        !self.trace && self.analyses.is_empty()
    }

    /// Whether any of it keeps to the one mode that the filter may name.
    pub fn heeds_mode(&self) -> bool {
        self.trace
            || self
                .analyses
                .values()
                .any(|(kind, _)| !kind.sees_both_modes)
    }

    pub(crate) fn sees_everything(&self) -> bool {
        self.analyses.values().any(|(kind, _)| kind.sees_everything)
    }

    pub(crate) fn key(&self) -> Key {
        if self.only_verifies() {
            return Key::default();
        }
        let analyses = self.analyses.iter();
        Key {
            trace: self.trace,
            analyses: analyses
                .map(|(&name, (_, options))| (name.into(), options.clone()))
                .collect(),
            filter: self.filter.clone(),
            is_interim: self.is_interim,
        }
    }

    /// The reverse of [`Self::key`].
    pub(crate) fn from_key(key: &Key, kinds: &[Kind]) -> Result<Self, JobError> {
        let mut analyses = BTreeMap::new();
        for (name, options) in &key.analyses {
            let Some(&kind) = kinds.iter().find(|kind| kind.name == name) else {
                refuse!("`{key}` has the analysis {name:?}, which this program lacks");
            };
            analyses.insert(kind.name, (kind, options.clone()));
        }
        Ok(Self {
            trace: key.trace,
            analyses,
            filter: key.filter.clone(),
            is_interim: key.is_interim,
        })
    }
}

/// As the flags of `tracefan replay` would ask for it.
impl fmt::Display for Work {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.key().fmt(formatter)
    }
}
