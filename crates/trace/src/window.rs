//! A range of instructions, located in the intervals so that each consumer knows its part.

use crate::Interval;
use serde::{Deserialize, Serialize};
use std::ops::Range;
use tracefan_arch::{
    Physical,
    trace::{Access, Buffer, Code, Record, Shape},
};

/// A range of instructions, and the intervals in which it starts and ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Window {
    /// The interval at whose start the counting began.
    pub origin: u32,
    /// The numbers of the first instruction, and of the one after the last.
    pub numbers: (u64, u64),
    /// The interval of the first, and how many of its instructions come before.
    pub start: (u32, u64),
    /// The same for the one after the last.
    pub end: (u32, u64),
}

impl Window {
    /// The intervals that have a part in it.
    pub fn intervals(self) -> Range<u32> {
        self.start.0..self.end.0.saturating_add(1)
    }

    /// The instructions of `interval` that are in the window.
    pub fn within(self, Interval(interval): Interval) -> Range<u64> {
        let offset = |(place, offset): (u32, u64)| match place.cmp(&interval) {
            std::cmp::Ordering::Less => 0,
            std::cmp::Ordering::Equal => offset,
            std::cmp::Ordering::Greater => u64::MAX,
        };
        offset(self.start)..offset(self.end)
    }

    pub(crate) fn to_words(self) -> [u64; 7] {
        let Self {
            origin,
            numbers,
            start,
            end,
        } = self;
        [
            origin.into(),
            numbers.0,
            numbers.1,
            start.0.into(),
            start.1,
            end.0.into(),
            end.1,
        ]
    }

    pub(crate) fn from_words(words: &[u64]) -> Option<Self> {
        let &[origin, first, after, start, start_offset, end, end_offset] = words else {
            return None;
        };
        let start = (start.try_into().ok()?, start_offset);
        let end = (end.try_into().ok()?, end_offset);
        Some(Self {
            origin: origin.try_into().ok()?,
            numbers: (first, after),
            start,
            end,
        })
    }
}

/// A block without its first `skipped` instructions.
pub(crate) fn rest_of(code: &Code, skipped: usize) -> Code {
    let offset = code.offset_of(skipped);
    Code {
        address: code.address_of(skipped),
        physical: Physical(code.physical.0.wrapping_add(offset as u64)),
        user: code.user,
        bytes: code.bytes[offset..].into(),
        ends: code.ends[skipped..]
            .iter()
            .map(|end| end - offset as u16)
            .collect(),
    }
}

/// Adds the `kept` instructions of a run as one of `block`, which starts with them.
pub(crate) fn put_part(
    buffer: &mut Buffer,
    block: u32,
    kept: Range<u8>,
    accesses: &[Access],
    mut values: &[u8],
) {
    let before = buffer.accesses.len();
    for access in accesses {
        let (read, written) = access.shape.value_bytes();
        let values = values.split_off(..read + written).unwrap_or_default();
        if (kept.start + 1..=kept.end).contains(&access.shape.instruction) {
            let shape = Shape {
                instruction: access.shape.instruction - kept.start,
                ..access.shape
            };
            buffer.accesses.push(Access { shape, ..*access });
            buffer.values.extend_from_slice(values);
        }
    }
    let accesses = (buffer.accesses.len() - before) as u16;
    buffer.records.push(Record::Run {
        block,
        instructions: kept.len() as u8,
        accesses,
    });
}
