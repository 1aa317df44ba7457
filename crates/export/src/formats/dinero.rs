//! Dinero IV's extended `din` format.

use super::lines::{Dialect, Start, Traits};
use tracefan_replay::{Access, AccessKind};

pub struct Dinero;

impl Dialect for Dinero {
    const FETCH: Start = b"i   ";
    const START_LEN: usize = 2;
    const SEPARATOR: u8 = b' ';
    const SIZE_RADIX: u16 = 16;

    #[inline(always)]
    fn starts(access: &Access, _: Traits) -> &'static [Start] {
        match access.kind {
            AccessKind::Read => &[b"r   "],
            AccessKind::Write => &[b"w   "],
            AccessKind::Modify => &[b"r   ", b"w   "],
        }
    }
}
