//! The formats that have a short line for each fetch and each access.
//!
//! There are billions of them. So a block's fetches are formatted once and then copied, and numbers do without `write!`.

use super::room::Room;
use std::ops::Range;
use tracefan_replay::{Access, AccessKind, Instruction};
use tracefan_stream::{
    chunk::{Chunk, Code, Part, Run},
    step::{accesses_per_iteration, decode},
};

/// The lines of fetches are copied in pieces of this many bytes.
const PIECE: usize = 64;
/// No line is longer, and no access has more lines.
const MAX_LINE: usize = 32;
const MAX_STARTS: usize = 2;
const MAX_INSTRUCTIONS: usize = tracefan_arch::MAX_BLOCK_STEPS as usize;

/// What a dialect must know of an instruction to write its accesses.
#[derive(Clone, Copy, Default)]
pub struct Traits {
    /// It is atomic, and no compare-and-swap.
    pub is_atomic_update: bool,
    /// For a repeated string instruction: the accesses of each iteration.
    pub iteration: Option<usize>,
    pub compares_strings: bool,
}

/// What comes before a line's address, padded with spaces.
pub type Start = &'static [u8; 4];

pub trait Dialect {
    /// What the line of a fetch, of a read and of a write starts with.
    const FETCH: Start;
    const READ: Start;
    const WRITE: Start;
    /// How much of each start is written.
    const START_LEN: usize;
    /// What stands between the address and the size.
    const SEPARATOR: u8;
    const SIZE_RADIX: u16;

    /// What the lines of an access that reads and writes start with.
    fn modify(traits: Traits) -> &'static [Start];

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

/// Sixteen lower-case hex digits.
#[inline(always)]
fn hex_digits(value: u64) -> [u8; 16] {
    use std::arch::x86_64::*;
    // SAFETY: SSE2 is part of x86-64, and any 16 bytes are a valid array.
    unsafe {
        let bytes = _mm_cvtsi64_si128(value.swap_bytes() as i64);
        let pairs = _mm_unpacklo_epi8(_mm_srli_epi64::<4>(bytes), bytes);
        let nibbles = _mm_and_si128(pairs, _mm_set1_epi8(0xf));
        let are_letters = _mm_cmpgt_epi8(nibbles, _mm_set1_epi8(9));
        let gaps = _mm_and_si128(are_letters, _mm_set1_epi8((b'a' - b'0' - 10) as i8));
        let digits = _mm_add_epi8(_mm_add_epi8(nibbles, _mm_set1_epi8(b'0' as i8)), gaps);
        std::mem::transmute::<__m128i, [u8; 16]>(digits)
    }
}

/// Writes the address in hex with at least eight digits, and then the size.
#[inline(always)]
fn put_line<D: Dialect>(room: &mut Room, start: Start, address: u64, size: u16) {
    let leading_zeros = (address | 1 << 31).leading_zeros() / 4;
    let digits = hex_digits(address << (4 * leading_zeros));
    room.within::<MAX_LINE>(|line| {
        line.put(start, D::START_LEN);
        line.put(&digits, 16 - leading_zeros as usize);
        if size < 10 {
            line.put(&[D::SEPARATOR, b'0' + size as u8, b'\n', 0], 3);
        } else {
            let (ending, len) = long_ending::<D>(size);
            line.put(&ending, len);
        }
    });
}

/// What follows the address if the size has several digits, and the length of that.
#[inline(never)]
fn long_ending<D: Dialect>(size: u16) -> ([u8; 8], usize) {
    let mut ending = [D::SEPARATOR; 8];
    let digits = size.ilog(D::SIZE_RADIX) as usize + 1;
    let mut rest = size;
    for digit in ending[1..=digits].iter_mut().rev() {
        *digit = b"0123456789abcdef"[usize::from(rest % D::SIZE_RADIX)];
        rest /= D::SIZE_RADIX;
    }
    ending[digits + 1] = b'\n';
    (ending, digits + 2)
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

/// The fetches of a block. What a short run needs lies in one line of the host's cache.
#[repr(C, align(64))]
struct Fetches {
    /// Followed by a [`PIECE`] of padding.
    lines: Box<[u8]>,
    /// A bit for each instruction whose traits say so. The common case then need not look at them.
    atomic_updates: u64,
    has_repeat: bool,
    /// Where each instruction's line starts, and where the last ends.
    offsets: [u16; MAX_INSTRUCTIONS + 1],
    traits: Vec<Traits>,
}

impl Fetches {
    fn of<D: Dialect>(code: &Code, physical: bool) -> Self {
        let mut lines = Vec::new();
        let mut offsets = [0; MAX_INSTRUCTIONS + 1];
        for (instruction, end) in code.block().instructions().zip(&mut offsets[1..]) {
            let address = if physical {
                instruction.physical
            } else {
                instruction.address
            };
            let size = instruction.bytes.len() as u16;
            Room::fill(&mut lines, MAX_LINE, |room| {
                put_line::<D>(room, D::FETCH, address, size)
            });
            *end = lines.len() as u16;
        }
        lines.extend([0; PIECE]);
        let traits: Vec<_> = code.block().instructions().map(traits).collect();
        let bit = |(index, it): (usize, &Traits)| u64::from(it.is_atomic_update) << index;
        Self {
            lines: lines.into(),
            offsets,
            atomic_updates: traits.iter().enumerate().map(bit).sum(),
            has_repeat: traits.iter().any(|it| it.iteration.is_some()),
            traits,
        }
    }

    /// Writes the lines of some instructions.
    #[inline(always)]
    fn put(&self, room: &mut Room, instructions: Range<usize>) {
        let mut start = usize::from(self.offsets[instructions.start]);
        let end = usize::from(self.offsets[instructions.end]);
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

/// Gives the number of lines.
#[inline(always)]
fn put_access<D: Dialect>(
    room: &mut Room,
    access: &Access,
    traits: Traits,
    physical: bool,
) -> usize {
    let address = if physical {
        access.physical
    } else {
        access.address
    };
    // Whether it reads or writes cannot be predicted, so nothing branches on it.
    if access.kind != AccessKind::Modify {
        let start =
            std::hint::select_unpredictable(access.kind == AccessKind::Read, D::READ, D::WRITE);
        put_line::<D>(room, start, address, access.size);
        return 1;
    }
    let starts = D::modify(traits);
    for start in starts {
        put_line::<D>(room, start, address, access.size);
    }
    starts.len()
}

struct Lines<'a> {
    output: &'a mut Vec<u8>,
    physical: bool,
    count: usize,
}

impl Lines<'_> {
    fn interrupt<D: Dialect>(&mut self, accesses: &[Access]) {
        Room::fill(self.output, room_for(accesses), |room| {
            for access in accesses {
                self.count += put_access::<D>(room, access, Traits::default(), self.physical);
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
                self.count += 1;
                for access in accesses {
                    self.count += put_access::<D>(room, access, traits, self.physical);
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
        let mut count = run.instructions.len();
        Room::fill(self.output, fetches.room_with(run.accesses), |room| {
            let mut fetched = run.instructions.start;
            for (access, &owner) in run.accesses.iter().zip(run.owners) {
                let after_owner = (usize::from(owner) + 1)
                    .max(fetched)
                    .min(run.instructions.end);
                fetches.put(room, fetched..after_owner);
                fetched = after_owner;
                let traits = Traits {
                    is_atomic_update: fetches.atomic_updates >> (after_owner - 1) & 1 != 0,
                    ..Traits::default()
                };
                count += put_access::<D>(room, access, traits, physical);
            }
            fetches.put(room, fetched..run.instructions.end);
        });
        self.count += count;
    }
}

/// Gives the number of lines.
pub fn format<D: Dialect>(chunk: &Chunk, physical: bool, output: &mut Vec<u8>) -> usize {
    let fetches = chunk.prepared(|code| Fetches::of::<D>(code, physical));
    let mut lines = Lines {
        output,
        physical,
        count: 0,
    };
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
    lines.count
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
                    put_line::<Lackey>(room, b" L  ", address, size);
                    put_line::<Dinero>(room, b"r   ", address, size);
                });
                let expected = format!(" L {address:08x},{size}\nr {address:08x} {size:x}\n");
                assert_eq!(String::from_utf8(lines).unwrap(), expected);
            }
        }
    }
}
