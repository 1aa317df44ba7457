//! The lines of the formats that have billions of them, which `write!` would make several times slower.

use std::io::{self, Write};

#[inline(always)]
fn digits<const RADIX: u64>(line: &mut [u8], end: &mut usize, mut value: u64, at_least: usize) {
    let start = *end - at_least;
    while value > 0 || *end > start {
        *end -= 1;
        line[*end] = b"0123456789abcdef"[(value % RADIX) as usize];
        value /= RADIX;
    }
}

/// Writes `start`, the address in hex with at least eight digits, `between`, and the size.
#[inline(always)]
pub fn write_line<const SIZE_RADIX: u64>(
    output: &mut impl Write,
    start: &[u8],
    address: u64,
    between: u8,
    size: u16,
) -> io::Result<()> {
    let mut line = [b'\n'; 32];
    let mut end = line.len() - 1;
    digits::<SIZE_RADIX>(&mut line, &mut end, size.into(), 1);
    end -= 1;
    line[end] = between;
    digits::<16>(&mut line, &mut end, address, 8);
    line[end - start.len()..end].copy_from_slice(start);
    output.write_all(&line[end - start.len()..])
}
