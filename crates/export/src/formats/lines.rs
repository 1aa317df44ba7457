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

/// Sixteen lower-case hex digits, as the bytes of two words.
#[inline(always)]
fn hex_digits(value: u64) -> [u64; 2] {
    use std::arch::x86_64::*;
    // SAFETY: SSE2 is part of x86-64, and any 16 bytes are a valid array.
    unsafe {
        let bytes = _mm_cvtsi64_si128(value.swap_bytes() as i64);
        let pairs = _mm_unpacklo_epi8(_mm_srli_epi64::<4>(bytes), bytes);
        let nibbles = _mm_and_si128(pairs, _mm_set1_epi8(0xf));
        let are_letters = _mm_cmpgt_epi8(nibbles, _mm_set1_epi8(9));
        let gaps = _mm_and_si128(are_letters, _mm_set1_epi8((b'a' - b'0' - 10) as i8));
        let digits = _mm_add_epi8(_mm_add_epi8(nibbles, _mm_set1_epi8(b'0' as i8)), gaps);
        std::mem::transmute::<__m128i, [u64; 2]>(digits)
    }
}

/// Writes the address in hex with at least eight digits, and then the size.
#[inline(always)]
fn put_line<D: Dialect>(room: &mut Room, start: Start, address: u64, size: u16) {
    let [high, low] = hex_digits(address);
    let zeros = (high ^ u64::from_le_bytes([b'0'; 8])).trailing_zeros() / 8;
    let (ending, ending_len) = if size < 10 {
        let zero = u64::from_le_bytes([D::SEPARATOR, b'0', b'\n', 0, 0, 0, 0, 0]);
        (zero + (u64::from(size) << 8), 3)
    } else {
        long_ending::<D>(size)
    };
    let significant = high.wrapping_shr(8 * zeros);
    room.put_all([
        (u32::from_le_bytes(*start).into(), D::START_LEN),
        (significant, 8 - zeros as usize),
        (low, 8),
        (ending, ending_len),
    ]);
}

/// What follows the address if the size has several digits, and the length of that.
#[cold]
#[inline(never)]
fn long_ending<D: Dialect>(size: u16) -> (u64, usize) {
    let mut ending = [D::SEPARATOR; 8];
    let digits = size.ilog(D::SIZE_RADIX) as usize + 1;
    let mut rest = size;
    for digit in ending[1..=digits].iter_mut().rev() {
        *digit = b"0123456789abcdef"[usize::from(rest % D::SIZE_RADIX)];
        rest /= D::SIZE_RADIX;
    }
    ending[digits + 1] = b'\n';
    (u64::from_le_bytes(ending), digits + 2)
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
    /// No instruction is repeated or an atomic update.
    is_plain: bool,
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
            put_line::<D>(
                &mut Room::after(&mut lines, MAX_LINE),
                D::FETCH,
                address,
                size,
            );
            *end = lines.len() as u16;
        }
        lines.extend([0; PIECE]);
        let traits: Vec<_> = code.block().instructions().map(traits).collect();
        let is_plain = |it: &Traits| it.iteration.is_none() && !it.is_atomic_update;
        Self {
            lines: lines.into(),
            offsets,
            is_plain: traits.iter().all(is_plain),
            traits,
        }
    }

    /// Where the line of an instruction starts.
    #[inline(always)]
    fn offset(&self, index: usize) -> usize {
        self.offsets[index].into()
    }

    /// Writes some bytes of the lines.
    #[inline(always)]
    fn put(&self, room: &mut Room, Range { mut start, end }: Range<usize>) {
        loop {
            let piece = self.lines[start..start + PIECE].try_into();
            room.put::<PIECE>(piece.expect("it has that length"), end - start);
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

struct Lines<'a, const PHYSICAL: bool> {
    output: &'a mut Vec<u8>,
    count: usize,
}

impl<const PHYSICAL: bool> Lines<'_, PHYSICAL> {
    #[inline(never)]
    fn interrupt<D: Dialect>(&mut self, accesses: &[Access]) {
        let mut room = Room::after(self.output, room_for(accesses));
        for access in accesses {
            self.count += put_access::<D>(&mut room, access, Traits::default(), PHYSICAL);
        }
    }

    #[inline(never)]
    fn instruction<D: Dialect>(
        &mut self,
        fetches: &Fetches,
        index: usize,
        completes: bool,
        accesses: &[Access],
    ) {
        let traits = fetches.traits[index];
        let mut write = |accesses: &[Access]| {
            let mut room = Room::after(self.output, fetches.room_with(accesses));
            fetches.put(&mut room, fetches.offset(index)..fetches.offset(index + 1));
            self.count += 1;
            for access in accesses {
                self.count += put_access::<D>(&mut room, access, traits, PHYSICAL);
            }
        };
        match traits.iteration {
            Some(_) => D::repeat(traits, completes, accesses, write),
            None => write(accesses),
        }
    }

    #[inline(never)]
    fn unusual_run<D: Dialect>(&mut self, fetches: &Fetches, run: Run) {
        for (index, accesses) in run.each_instruction() {
            self.instruction::<D>(fetches, index, true, accesses);
        }
    }

    #[inline(always)]
    fn run<D: Dialect>(&mut self, fetches: &Fetches, run: Run) {
        if !fetches.is_plain {
            return self.unusual_run::<D>(fetches, run);
        }
        let mut count = run.instructions.len();
        let mut written = fetches.offset(run.instructions.start);
        let end = fetches.offset(run.instructions.end);
        let mut room = Room::after(self.output, fetches.room_with(run.accesses));
        for (access, &owner) in run.accesses.iter().zip(run.owners) {
            let after_owner = (usize::from(owner) + 1).min(run.instructions.end);
            let until = fetches.offset(after_owner).max(written);
            fetches.put(&mut room, written..until);
            written = until;
            count += put_access::<D>(&mut room, access, Traits::default(), PHYSICAL);
        }
        fetches.put(&mut room, written..end);
        self.count += count;
    }
}

/// Gives the number of lines.
pub fn format<D: Dialect>(chunk: &Chunk, physical: bool, output: &mut Vec<u8>) -> usize {
    if physical {
        format_with::<D, true>(chunk, output)
    } else {
        format_with::<D, false>(chunk, output)
    }
}

fn format_with<D: Dialect, const PHYSICAL: bool>(chunk: &Chunk, output: &mut Vec<u8>) -> usize {
    let fetches = chunk.prepared(|code| Fetches::of::<D>(code, PHYSICAL));
    let mut lines = Lines::<PHYSICAL> { output, count: 0 };
    for part in chunk.parts() {
        match part {
            Part::Run(run) => lines.run::<D>(fetches[run.code], run),
            Part::Repeat {
                code,
                is_finished,
                accesses,
            } => lines.instruction::<D>(fetches[code], 0, is_finished, accesses),
            Part::Interrupt { accesses, .. } => lines.interrupt::<D>(accesses),
            Part::Task(_) | Part::Cpu(_) | Part::Interval(_) | Part::Number(_) => {}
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
                let mut room = Room::after(&mut lines, 2 * MAX_LINE);
                put_line::<Lackey>(&mut room, b" L  ", address, size);
                put_line::<Dinero>(&mut room, b"r   ", address, size);
                drop(room);
                let expected = format!(" L {address:08x},{size}\nr {address:08x} {size:x}\n");
                assert_eq!(String::from_utf8(lines).unwrap(), expected);
            }
        }
    }
}
