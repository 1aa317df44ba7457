//! Dinero IV's extended `din` format.

use super::lines::{Dialect, Traits};
use tracefan_replay::{Access, AccessKind};

pub struct Dinero;

impl Dialect for Dinero {
    const FETCH: &[u8] = b"i ";
    const SEPARATOR: u8 = b' ';
    const SIZE_RADIX: u16 = 16;

    #[inline(always)]
    fn starts(access: &Access, _: Traits) -> &'static [&'static [u8]] {
        match access.kind {
            AccessKind::Read => &[b"r "],
            AccessKind::Write => &[b"w "],
            AccessKind::Modify => &[b"r ", b"w "],
        }
    }
}
