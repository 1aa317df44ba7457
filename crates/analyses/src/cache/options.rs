//! The flags of the analysis `cache`, as users type them and as its results are stored under.

use super::{Config, FULL_WARM_UP, Geometry, LEVELS};
use serde::{Deserialize, Serialize};
use std::str::FromStr;
use tracefan_text::units;

const HIERARCHY: &str =
    "line=64,l1i=32K:8,l1d=32K:8,l2=1M:16,l3=8M:16,itlb=128:8,dtlb=64:4,stlb=1536:12";

// Exports take it too. A doc comment here would replace the help of the commands that do.
#[derive(Clone, clap::Args, Serialize, Deserialize)]
pub struct CacheFlag {
    #[arg(long, value_name = "LEVEL=SIZE:WAYS,...", help_heading = "Caches")]
    #[arg(default_value = HIERARCHY, hide_default_value = true)]
    #[arg(help = format!("Change or, with LEVEL=none, remove levels of {HIERARCHY}"))]
    pub cache: Config,
}

#[derive(clap::Args, Serialize, Deserialize)]
#[group(id = "caching")]
pub struct Options {
    #[command(flatten)]
    #[serde(flatten)]
    pub(super) levels: CacheFlag,
    /// How many instructions at the start of each interval one core simulates alone. It checks the parallel
    /// simulation, and changes no count
    #[arg(
        long,
        value_name = "N|full",
        default_value = "0",
        help_heading = "Caches"
    )]
    pub(super) warm_up: WarmUp,
}

/// In instructions.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(super) struct WarmUp(pub u64);

impl FromStr for WarmUp {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "full" {
            return Ok(Self(FULL_WARM_UP));
        }
        let count = units::count(text).map_err(|error| error + ", or as full")?;
        Ok(Self(count))
    }
}

impl TryFrom<String> for WarmUp {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<WarmUp> for String {
    fn from(WarmUp(instructions): WarmUp) -> Self {
        match instructions {
            FULL_WARM_UP => "full".into(),
            _ => instructions.to_string(),
        }
    }
}

/// Reads changes to the default hierarchy.
impl FromStr for Config {
    type Err = String;

    fn from_str(changes: &str) -> Result<Self, String> {
        let mut line = 0;
        let mut levels = [None; LEVELS.len()];
        let parts = HIERARCHY.split(',').chain(changes.split(','));
        for part in parts.filter(|part| !part.trim().is_empty()) {
            let wrong =
                || format!("`{part}` is not a level; write it like l2=512K:8, l3=none or line=128");
            let lowercase = part.to_lowercase();
            let (name, value) = lowercase.split_once('=').ok_or_else(wrong)?;
            let name = name.trim();
            let value = value.trim();
            if name == "line" {
                line = units::bytes(value)?;
                continue;
            }
            let Some(index) = LEVELS.iter().position(|&level| level == name) else {
                return Err(format!(
                    "there is no level `{name}`, only {}",
                    LEVELS.join(", ")
                ));
            };
            levels[index] = match value.split_once(':') {
                Some((size, ways)) => Some(Geometry {
                    size: units::bytes(size)?,
                    ways: ways.trim().parse().map_err(|_| wrong())?,
                }),
                None if value == "none" => None,
                None => return Err(wrong()),
            };
        }
        Self::new(line, levels)
    }
}

impl TryFrom<String> for Config {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Config> for String {
    fn from(config: Config) -> Self {
        config.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Config, String> {
        text.parse()
    }

    #[test]
    fn a_hierarchy_changes_only_the_levels_that_it_names() {
        assert_eq!(parse(" L2 = 1MiB : 16,"), parse(""));
        assert_ne!(parse("l2=none"), parse(""));
    }

    #[test]
    fn an_impossible_hierarchy_is_explained() {
        for (text, cause) in [
            ("l4=1M:8", "no level `l4`"),
            ("l2=1M", "not a level"),
            ("l2=1M:0", "ways"),
            ("l2=1000:8", "whole number of sets"),
            ("l3=64G:16", "at most"),
            ("line=48", "power of two"),
        ] {
            assert!(parse(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
