//! Address types, kept apart so that one kind cannot be passed for another.

use serde::{Deserialize, Serialize};
use std::fmt;

pub const PAGE_SIZE: usize = 4096;
pub const PAGE_MASK: u64 = PAGE_SIZE as u64 - 1;

/// The contents of one frame.
pub type Page = [u8; PAGE_SIZE];

/// A guest virtual address.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Virtual(pub u64);

/// A guest physical address.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Physical(pub u64);

/// The number of a 4 KiB page of guest physical memory.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Frame(pub u32);

impl Virtual {
    #[inline]
    pub fn is_canonical(self) -> bool {
        (self.0 as i64) << 16 >> 16 == self.0 as i64
    }

    #[inline]
    pub fn offset(self) -> usize {
        (self.0 & PAGE_MASK) as usize
    }

    /// The start of the page that holds this address.
    #[inline]
    pub fn page(self) -> Virtual {
        Virtual(self.0 & !PAGE_MASK)
    }

    #[inline]
    pub fn wrapping_add(self, bytes: i64) -> Virtual {
        Virtual(self.0.wrapping_add_signed(bytes))
    }
}

impl Physical {
    /// Addresses beyond the range of frame numbers all give the last one, which is never RAM.
    #[inline]
    pub fn frame(self) -> Frame {
        Frame(u32::try_from(self.0 >> 12).unwrap_or(u32::MAX))
    }

    #[inline]
    pub fn offset(self) -> usize {
        (self.0 & PAGE_MASK) as usize
    }
}

impl Frame {
    #[inline]
    pub fn start(self) -> Physical {
        self.at(0)
    }

    #[inline]
    pub fn at(self, offset: usize) -> Physical {
        Physical((u64::from(self.0) << 12) + offset as u64)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for Virtual {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

impl fmt::Display for Physical {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}
