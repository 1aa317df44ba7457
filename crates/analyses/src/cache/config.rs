//! The sizes of a hierarchy.

use serde::{Deserialize, Serialize};
use std::fmt;

/// The caches, then the TLBs. Each has two first levels, for instructions and for data.
pub const LEVELS: [&str; 7] = ["l1i", "l1d", "l2", "l3", "itlb", "dtlb", "stlb"];
const MAX_ENTRIES: u64 = 1 << 24;
const MAX_WAYS: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// In bytes for a cache, in entries for a TLB.
    pub size: u64,
    pub ways: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Config {
    pub(super) line_bytes: u64,
    /// The sets and the ways.
    pub(super) levels: [Option<(usize, usize)>; LEVELS.len()],
}

/// The size of one entry of a level.
fn unit(level: &str, line_bytes: u64) -> u64 {
    if level.ends_with("tlb") {
        1
    } else {
        line_bytes
    }
}

/// Like `line=64,l1i=32768:8,l1d=none`, with every level.
impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "line={}", self.line_bytes)?;
        LEVELS
            .into_iter()
            .zip(self.levels)
            .try_for_each(|(name, level)| match level {
                Some((sets, ways)) => {
                    write!(
                        f,
                        ",{name}={}:{ways}",
                        (sets * ways) as u64 * unit(name, self.line_bytes)
                    )
                }
                None => write!(f, ",{name}=none"),
            })
    }
}

impl Config {
    /// `levels` are in the order of [`LEVELS`]. The error says what is wrong.
    pub fn new(line_bytes: u64, levels: [Option<Geometry>; LEVELS.len()]) -> Result<Self, String> {
        if !line_bytes.is_power_of_two() || !(8..=4096).contains(&line_bytes) {
            return Err("line must be a power of two from 8 to 4096".into());
        }
        let mut config = Self {
            line_bytes,
            levels: Default::default(),
        };
        for ((name, geometry), level) in LEVELS.into_iter().zip(levels).zip(&mut config.levels) {
            let Some(Geometry { size, ways }) = geometry else {
                continue;
            };
            let unit = unit(name, line_bytes);
            if !(1..=MAX_WAYS).contains(&ways) {
                return Err(format!("{name} must have from 1 to {MAX_WAYS} ways"));
            } else if size == 0 || !size.is_multiple_of(unit * ways) {
                return Err(format!(
                    "the size of {name} must be a whole number of sets, each of {}",
                    unit * ways
                ));
            } else if size / unit > MAX_ENTRIES {
                return Err(format!(
                    "the size of {name} must be at most {}",
                    unit * MAX_ENTRIES
                ));
            }
            *level = Some(((size / unit / ways) as usize, ways as usize));
        }
        Ok(config)
    }
}
