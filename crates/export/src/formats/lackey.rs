//! The output of `valgrind --tool=lackey --trace-mem=yes`, with Valgrind's ways of showing an instruction.

use super::lines::{Dialect, Start, Traits};
use tracefan_replay::Access;

pub struct Lackey;

impl Dialect for Lackey {
    const FETCH: Start = b"I   ";
    const READ: Start = b" L  ";
    const WRITE: Start = b" S  ";
    const START_LEN: usize = 3;
    const SEPARATOR: u8 = b',';
    const SIZE_RADIX: u16 = 10;

    #[inline(always)]
    fn modify(traits: Traits) -> &'static [Start] {
        // Valgrind makes a load and a compare-and-swap of an atomic one.
        if traits.is_atomic_update {
            &[b" L  ", b" M  "]
        } else {
            &[b" M  "]
        }
    }

    fn repeat(
        traits: Traits,
        completes: bool,
        accesses: &[Access],
        mut write: impl FnMut(&[Access]),
    ) {
        for iteration in accesses.chunks(traits.iteration.unwrap_or(1)) {
            write(iteration);
        }
        // Valgrind runs the instruction once more to find that the count is zero. A comparison is taken to
        // have ended by its condition, since the trace does not have the count.
        if completes && (accesses.is_empty() || !traits.compares_strings) {
            write(&[]);
        }
    }
}
