//! The formats that have a short line for each fetch and each access.
//!
//! There are billions of them. So a block's fetches are formatted once and then copied, and numbers do without `write!`.

use super::room::Room;
use std::ops::Range;
use tracefan_replay::{Access, Instruction};
use tracefan_stream::{
    chunk::{Chunk, Code, Part, Run},
    step::{accesses_per_iteration, decode},
};

/// The lines of fetches are copied in pieces of this many bytes.
const PIECE: usize = 128;
/// No line is longer, and no access has more lines.
const MAX_LINE: usize = 32;
const MAX_STARTS: usize = 2;

/// What a dialect must know of an instruction to write its accesses.
#[derive(Clone, Copy, Default)]
pub struct Traits {
    /// It is atomic, and no compare-and-swap.
    pub is_atomic_update: bool,
    /// For a repeated string instruction: the accesses of each iteration.
    pub iteration: Option<usize>,
    pub compares_strings: bool,
}

pub trait Dialect {
    /// What the line of a fetch starts with.
    const FETCH: &[u8];
    /// What stands between the address and the size.
    const SEPARATOR: u8;
    const SIZE_RADIX: u16;

    /// What the lines of an access start with.
    fn starts(access: &Access, traits: Traits) -> &'static [&'static [u8]];

    /// Calls `write` for each fetch that stands for a repeated string instruction, with the accesses that follow it.
    fn repeat(
        _traits: Traits,
        _completes: bool,
        accesses: &[Access],
        mut write: impl FnMut(&[Access]),
    ) {
        write(accesses);
    }
}

/// Eight lower-case hex digits, the first in the highest byte.
#[inline(always)]
fn hex_digits(value: u32) -> u64 {
    const ONES: u64 = 0x0101_0101_0101_0101;
    // Each nibble gets a byte of its own.
    let mut nibbles = u64::from(value);
    nibbles = (nibbles | nibbles << 16) & 0x0000_ffff_0000_ffff;
    nibbles = (nibbles | nibbles << 8) & 0x00ff_00ff_00ff_00ff;
    nibbles = (nibbles | nibbles << 4) & 0x0f0f_0f0f_0f0f_0f0f;
    let letters = (nibbles + 6 * ONES) >> 4 & ONES;
    nibbles + u64::from(b'0') * ONES + letters * u64::from(b'a' - b'0' - 10)
}

/// Writes the address in hex with at least eight digits, and then the size.
#[inline(always)]
fn put_line<D: Dialect>(room: &mut Room, start: &[u8], address: u64, size: u16) {
    let mut padded = [0; 4];
    // All starts are equally long, and a copy of a constant length needs no call.
    padded[..D::FETCH.len()].copy_from_slice(&start[..D::FETCH.len()]);
    room.put(&padded, D::FETCH.len());

    let high = (address >> 32) as u32;
    let high_digits = (u32::BITS - high.leading_zeros()).div_ceil(4);
    let leading = hex_digits(high).unbounded_shl(8 * (8 - high_digits));
    room.put(&leading.to_be_bytes(), high_digits as usize);
    room.put(&hex_digits(address as u32).to_be_bytes(), 8);
    if size < 10 {
        return room.put(&[D::SEPARATOR, b'0' + size as u8, b'\n', 0], 3);
    }
    room.put(&[D::SEPARATOR], 1);
    for power in (0..=size.ilog(D::SIZE_RADIX)).rev() {
        let digit = size / D::SIZE_RADIX.pow(power) % D::SIZE_RADIX;
        room.put(&[b"0123456789abcdef"[usize::from(digit)]], 1);
    }
    room.put(b"\n", 1);
}

fn traits(instruction: Instruction) -> Traits {
    use iced_x86::Mnemonic::{Cmpxchg, Cmpxchg8b, Cmpxchg16b, Xchg};
    let decoded = decode(instruction);
    Traits {
        is_atomic_update: match decoded.mnemonic() {
            Cmpxchg | Cmpxchg8b | Cmpxchg16b => false,
            mnemonic => mnemonic == Xchg || decoded.has_lock_prefix(),
        },
        iteration: accesses_per_iteration(instruction),
        compares_strings: matches!(instruction.bytes.last(), Some(0xa6 | 0xa7 | 0xae | 0xaf)),
    }
}

/// The fetches of a block.
struct Fetches {
    /// Followed by a [`PIECE`] of padding.
    lines: Vec<u8>,
    /// Where each instruction's line starts, and where the last ends.
    offsets: Vec<usize>,
    traits: Vec<Traits>,
    has_repeat: bool,
}

impl Fetches {
    fn of<D: Dialect>(code: &Code, physical: bool) -> Self {
        let mut lines = Vec::new();
        let mut offsets = vec![0];
        for instruction in code.block().instructions() {
            let address = if physical {
                instruction.physical
            } else {
                instruction.address
            };
            let size = instruction.bytes.len() as u16;
            Room::fill(&mut lines, MAX_LINE, |room| {
                put_line::<D>(room, D::FETCH, address, size)
            });
            offsets.push(lines.len());
        }
        lines.extend([0; PIECE]);
        let traits: Vec<_> = code.block().instructions().map(traits).collect();
        Self {
            lines,
            offsets,
            has_repeat: traits.iter().any(|it| it.iteration.is_some()),
            traits,
        }
    }
}

impl Fetches {
    /// Writes the lines of some instructions.
    #[inline(always)]
    fn put(&self, room: &mut Room, instructions: Range<usize>) {
        let mut start = self.offsets[instructions.start];
        let end = self.offsets[instructions.end];
        loop {
            let piece = self.lines[start..].first_chunk::<PIECE>();
            room.put(piece.expect("the lines are padded"), end - start);
            start += PIECE;
            if start >= end {
                break;
            }
        }
    }

    /// The room that its lines and those of some accesses can take.
    #[inline(always)]
    fn room_with(&self, accesses: &[Access]) -> usize {
        self.lines.len() + room_for(accesses)
    }
}

#[inline(always)]
fn room_for(accesses: &[Access]) -> usize {
    accesses.len() * MAX_STARTS * MAX_LINE
}

#[inline(always)]
fn put_access<D: Dialect>(room: &mut Room, access: &Access, traits: Traits, physical: bool) {
    let address = if physical {
        access.physical
    } else {
        access.address
    };
    for start in D::starts(access, traits) {
        put_line::<D>(room, start, address, access.size);
    }
}

struct Lines<'a> {
    output: &'a mut Vec<u8>,
    physical: bool,
}

impl Lines<'_> {
    fn interrupt<D: Dialect>(&mut self, accesses: &[Access]) {
        Room::fill(self.output, room_for(accesses), |room| {
            for access in accesses {
                put_access::<D>(room, access, Traits::default(), self.physical);
            }
        });
    }

    fn instruction<D: Dialect>(
        &mut self,
        fetches: &Fetches,
        index: usize,
        completes: bool,
        accesses: &[Access],
    ) {
        let traits = fetches.traits[index];
        let mut write = |accesses: &[Access]| {
            Room::fill(self.output, fetches.room_with(accesses), |room| {
                fetches.put(room, index..index + 1);
                for access in accesses {
                    put_access::<D>(room, access, traits, self.physical);
                }
            });
        };
        match traits.iteration {
            Some(_) => D::repeat(traits, completes, accesses, write),
            None => write(accesses),
        }
    }

    #[inline(always)]
    fn run<D: Dialect>(&mut self, fetches: &Fetches, run: Run) {
        if fetches.has_repeat {
            for (index, accesses) in run.each_instruction() {
                self.instruction::<D>(fetches, index, true, accesses);
            }
            return;
        }
        let physical = self.physical;
        Room::fill(self.output, fetches.room_with(run.accesses), |room| {
            let mut fetched = run.instructions.start;
            for (access, &owner) in run.accesses.iter().zip(run.owners) {
                let after_owner = (usize::from(owner) + 1)
                    .max(fetched)
                    .min(run.instructions.end);
                fetches.put(room, fetched..after_owner);
                fetched = after_owner;
                put_access::<D>(room, access, fetches.traits[after_owner - 1], physical);
            }
            fetches.put(room, fetched..run.instructions.end);
        });
    }
}

pub fn format<D: Dialect>(chunk: &Chunk, physical: bool, output: &mut Vec<u8>) {
    let fetches = chunk.prepared(|code| Fetches::of::<D>(code, physical));
    let mut lines = Lines { output, physical };
    for part in chunk.parts() {
        match part {
            Part::Run(run) => lines.run::<D>(fetches[run.code], run),
            Part::Repeat {
                code,
                is_finished,
                accesses,
            } => lines.instruction::<D>(fetches[code], 0, is_finished, accesses),
            Part::Interrupt { accesses, .. } => lines.interrupt::<D>(accesses),
            Part::Task(_) | Part::Cpu(_) | Part::Interval(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::{dinero::Dinero, lackey::Lackey};

    #[test]
    fn numbers_of_every_length_are_written_as_format_does() {
        for shift in 0..=64 {
            let address = 0xfedc_ba98_7654_3210_u64.unbounded_shr(shift);
            for size in [0, 1, 9, 10, 15, 16, 99, 100, 256, 832, u16::MAX] {
                let mut lines = Vec::new();
                Room::fill(&mut lines, 2 * MAX_LINE, |room| {
                    put_line::<Lackey>(room, b" L ", address, size);
                    put_line::<Dinero>(room, b"r ", address, size);
                });
                let expected = format!(" L {address:08x},{size}\nr {address:08x} {size:x}\n");
                assert_eq!(String::from_utf8(lines).unwrap(), expected);
            }
        }
    }
}
