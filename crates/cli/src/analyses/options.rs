//! The flags that analyses and exports share.

use crate::units;
use tracefan_analyses::cache::{Config, FULL_WARM_UP, Geometry, LEVELS};
use tracefan_replay::{Filter, Privilege, Task};
pub use tracefan_text::{ranges::instruction_range, units::count};

pub const WARM_UP: u64 = 10_000_000;
const HIERARCHY: &str =
    "line=64,l1i=32K:8,l1d=32K:8,l2=1M:16,l3=8M:16,itlb=128:8,dtlb=64:4,stlb=1536:12";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Mode {
    User,
    Kernel,
}

#[derive(Clone, Default, PartialEq, clap::Args)]
pub struct FilterArguments {
    /// Only what runs in this mode
    #[arg(long, value_enum, value_name = "MODE", help_heading = "Filter")]
    only: Option<Mode>,
    /// Only the processes of this name, from their exec on, and the kernel's work while they run
    #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new(), help_heading = "Filter")]
    process: Option<String>,
    /// Add the bytes that each access reads and writes to the trace, or to a text or parquet export
    #[arg(long, help_heading = "Filter")]
    values: bool,
}

/// A flag with one of its named values.
pub fn word(flag: &str, value: &impl clap::ValueEnum) -> String {
    format!(
        "--{flag}={}",
        value
            .to_possible_value()
            .expect("no value is skipped")
            .get_name()
    )
}

impl FilterArguments {
    pub fn words(&self) -> impl Iterator<Item = String> {
        let Self {
            only,
            process,
            values,
        } = self;
        let process = process
            .as_deref()
            .map(|name| format!("--process={}", Task::shorten(name)));
        only.map(|mode| word("only", &mode))
            .into_iter()
            .chain(process)
            .chain(values.then(|| "--values".into()))
    }

    pub fn filter(&self) -> Filter {
        let only = self.only.map(|mode| match mode {
            Mode::User => Privilege::User,
            Mode::Kernel => Privilege::Kernel,
        });
        Filter {
            only,
            process: self.process.as_deref().map(Task::shorten),
            window: None,
            values: self.values,
        }
    }
}

#[derive(Clone, Default, PartialEq, clap::Args)]
pub struct CacheArguments {
    #[arg(long, value_name = "LEVEL=SIZE:WAYS,...", value_parser = hierarchy, help_heading = "Caches")]
    #[arg(help = format!("Change or, with LEVEL=none, remove levels of {HIERARCHY}"))]
    cache: Option<Config>,
}

impl CacheArguments {
    pub fn config(&self) -> Config {
        self.cache
            .unwrap_or_else(|| hierarchy("").expect("the default is valid"))
    }
}

fn hierarchy(changes: &str) -> Result<Config, String> {
    let (mut line, mut levels) = (0, [None; LEVELS.len()]);
    for part in HIERARCHY
        .split(',')
        .chain(changes.split(','))
        .filter(|part| !part.trim().is_empty())
    {
        let wrong =
            || format!("`{part}` is not a level; write it like l2=512K:8, l3=none or line=128");
        let lowercase = part.to_lowercase();
        let (name, value) = lowercase
            .split_once('=')
            .map(|(a, b)| (a.trim(), b.trim()))
            .ok_or_else(wrong)?;
        if name == "line" {
            line = units::bytes(value)?;
            continue;
        }
        let index = LEVELS.iter().position(|&level| level == name);
        let index = index
            .ok_or_else(|| format!("there is no level `{name}`, only {}", LEVELS.join(", ")))?;
        levels[index] = match value.split_once(':') {
            Some((size, ways)) => Some(Geometry {
                size: units::bytes(size)?,
                ways: ways.trim().parse().map_err(|_| wrong())?,
            }),
            None if value == "none" => None,
            None => return Err(wrong()),
        };
    }
    Config::new(line, levels)
}

/// What to tell when no instruction has passed `filter`.
pub fn nothing_passes(filter: &Filter) -> String {
    let hint = filter.process.as_ref().map(|name| {
        format!("; if no process is named {name:?}, `tracefan replay --analysis profile` shows the names")
    });
    format!(
        "no instruction passes the filters{}",
        hint.unwrap_or_default()
    )
}

pub fn warm_up(text: &str) -> Result<u64, String> {
    if text == "full" {
        Ok(FULL_WARM_UP)
    } else {
        count(text).map_err(|error| error + ", or as full")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hierarchy_changes_only_the_levels_that_it_names() {
        assert_eq!(hierarchy(" L2 = 1MiB : 16,"), hierarchy(""));
        assert_ne!(hierarchy("l2=none"), hierarchy(""));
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
            assert!(hierarchy(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
