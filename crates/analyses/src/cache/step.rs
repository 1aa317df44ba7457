//! What the merge gets of an interval, and what it does with it.

use super::hierarchy::{Hierarchy, ROUTES, Request};
use crate::queue::Queued;
use std::io::{self, Read, Write};
use tracefan_trace::{MAX_CPUS, are_possible};

/// Enough for lines, for pages with their address space, and for counts.
const VALUE_BITS: u32 = 62;

/// Where the consumer has put a key in its set.
#[derive(Clone, Copy)]
pub enum Way {
    /// It has not simulated the level.
    Unknown,
    /// This one had the key already, or nothing of this interval.
    Takes(u16),
    /// The whole set was of this interval, and this one was used least recently.
    Replaces(u16),
}

/// A use of a first level that may be more than a hit.
#[derive(Clone, Copy)]
pub struct Use {
    /// An index into [`ROUTES`].
    pub route: u8,
    pub write: bool,
    pub way: Way,
    pub key: u64,
}

#[derive(Clone, Copy)]
pub enum Step {
    Use(Use),
    /// The uses of a first level that were left out.
    Hits {
        route: u8,
        count: u64,
    },
    Cpu(u8),
    /// Whether the next steps pass the filter.
    Counting(bool),
}

/// There is a step for some twenty instructions, so it has a fixed form that is quick to read: a word with its kind above
/// its value, and 16 bits with a way, a route and two flags.
impl Queued for Step {
    #[inline(always)]
    fn write(&self, output: &mut impl Write) -> io::Result<()> {
        let (kind, value, way, route, flags): (u64, u64, u16, u8, [bool; 2]) = match *self {
            Self::Use(Use {
                route,
                write,
                way,
                key,
            }) => match way {
                Way::Takes(way) => (0, key, way, route, [write, false]),
                Way::Replaces(way) => (0, key, way, route, [write, true]),
                Way::Unknown => (1, key, 0, route, [write, false]),
            },
            Self::Hits { route, count } => (2, count, 0, route, [false; 2]),
            Self::Cpu(number) => (3, number.into(), 0, 0, [false; 2]),
            Self::Counting(is_counting) => (3, 0, 0, 0, [is_counting, true]),
        };
        let rest =
            way << 4 | u16::from(route) << 2 | u16::from(flags[1]) << 1 | u16::from(flags[0]);
        let word = (kind << VALUE_BITS) | (value % (1 << VALUE_BITS));
        output.write_all(&(u128::from(rest) << 64 | u128::from(word)).to_le_bytes()[..10])
    }

    #[inline(always)]
    fn read(input: &mut impl Read) -> io::Result<Self> {
        let mut bytes = [0; 10];
        input.read_exact(&mut bytes)?;
        let [word @ .., low, high] = bytes;
        let (word, rest) = (u64::from_le_bytes(word), u16::from_le_bytes([low, high]));
        let (value, way, route) = (word % (1 << VALUE_BITS), rest >> 4, low >> 2 & 3);
        let (first, second) = (low & 1 != 0, low & 2 != 0);
        let used = |way| {
            Self::Use(Use {
                route,
                write: first,
                way,
                key: value,
            })
        };
        Ok(match (word >> VALUE_BITS, second) {
            (0, false) => used(Way::Takes(way)),
            (0, true) => used(Way::Replaces(way)),
            (1, _) => used(Way::Unknown),
            (2, _) => Self::Hits {
                route,
                count: value,
            },
            (_, false) => Self::Cpu(value.try_into().unwrap_or(u8::MAX)),
            (_, true) => Self::Counting(first),
        })
    }
}

impl Hierarchy {
    /// `None` for a step that no consumer makes.
    #[inline]
    pub(super) fn take(&mut self, step: Step) -> Option<()> {
        match step {
            Step::Use(used) => self.settle(used)?,
            Step::Hits { route, count } if are_possible([count]) => {
                self.levels[ROUTES.get(usize::from(route))?[0]]
                    .as_mut()?
                    .count_hits(count)?;
            }
            Step::Cpu(number) if number < MAX_CPUS => self.switch_cpu(number),
            Step::Counting(is_counting) => self.set_counting(is_counting),
            _ => return None,
        }
        Some(())
    }

    #[inline]
    fn settle(&mut self, used: Use) -> Option<()> {
        let Use {
            key, write, way, ..
        } = used;
        let route = *ROUTES.get(usize::from(used.route))?;
        let memory = &mut |_, _| {};
        match way {
            Way::Unknown => self.request(route, key, Request::of(write), memory),
            Way::Takes(number) | Way::Replaces(number) => {
                let level = self.levels[route[0]].as_mut()?;
                let replaces = matches!(way, Way::Replaces(_));
                let place = level.make_way(key, number.into(), replaces)?;
                if let Err(written_back) = level.hit_or_fill(place, key, write) {
                    self.pass_on(&route[1..], key, written_back, memory);
                }
            }
        }
        if write {
            self.invalidate_copies(key);
        }
        Some(())
    }
}
