//! Dinero IV's extended `din` format.

use super::lines::{Dialect, Start, Traits};

pub struct Dinero;

impl Dialect for Dinero {
    const FETCH: Start = b"i   ";
    const READ: Start = b"r   ";
    const WRITE: Start = b"w   ";
    const START_LEN: usize = 2;
    const SEPARATOR: u8 = b' ';
    const SIZE_RADIX: u16 = 16;

    #[inline(always)]
    fn modify(_: Traits) -> &'static [Start] {
        &[Self::READ, Self::WRITE]
    }
}
