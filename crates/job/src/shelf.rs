//! Stored results that were found in a directory, and the work that they are of.

use crate::{key::Key, survey::FINDINGS};
use std::path::Path;
use tracefan_replay::Error;
use tracefan_store::Results;

/// In the first release, each part had a place for each of these, whether it ran or not.
const FIRST_ANALYSES: [&str; 5] = ["mix", "profile", "syscalls", "cache", "working-sets"];

pub struct Shelf {
    pub results: Results,
    /// `None` if a later version of tracefan has stored them.
    pub key: Option<Key>,
    /// The analyses in each part, if they are not simply those of the key.
    pub former_places: Option<&'static [&'static str]>,
}

impl Shelf {
    pub fn all_in(home: &Path) -> Result<Vec<Self>, Error> {
        let mut all = Results::all_in(home)?;
        all.retain(|it| it.options().first().is_none_or(|first| first != FINDINGS));
        Ok(all.into_iter().map(Self::of).collect())
    }

    fn of(results: Results) -> Self {
        match Key::from_flags(results.options()) {
            Some(key) => Self {
                results,
                key: Some(key),
                former_places: Some(&FIRST_ANALYSES),
            },
            None => Self {
                key: Key::decode(results.options()),
                results,
                former_places: None,
            },
        }
    }
}
