//! The software TLB: direct-mapped for each privilege, from virtual pages to host addresses.

use super::Intent;
use crate::{PAGE_SIZE, address::PAGE_MASK};
use layout::{SLOTS, slot};

/// What host code needs for its own look-ups.
pub(crate) mod layout {
    use super::{ENTRIES, Intent};
    use crate::Cpu;
    use std::mem::offset_of;

    pub const SLOT_BITS: u8 = 14;
    pub(super) const SLOTS: usize = 1 << SLOT_BITS;

    #[inline(always)]
    pub fn slot(address: u64) -> usize {
        (address >> 12) as usize % SLOTS
    }

    /// Where in the CPU the tags and the host addresses lie.
    pub fn tables(user: bool, intent: Intent) -> (usize, usize) {
        let first = usize::from(user) * SLOTS;
        let tags = offset_of!(Cpu, tables.tlb.tags) + 8 * (intent as usize * ENTRIES + first);
        (tags, offset_of!(Cpu, tables.tlb.hosts) + 8 * first)
    }
}

/// The kernel's slots, then those of user mode.
const ENTRIES: usize = 2 * SLOTS;

/// Zeros are a valid value, which [`Tlb::clear`] makes an empty one.
#[repr(C)]
pub(crate) struct Tlb {
    /// For each [`Intent`], the virtual page for which it is allowed.
    tags: [[u64; ENTRIES]; 3],
    /// The host address of the page.
    hosts: [u64; ENTRIES],
    /// The entries filled for each half of the address space, so that a flush costs what was used.
    filled: [[u16; SLOTS]; 2],
    filled_counts: [usize; 2],
    user: bool,
}

/// 0 for the lower half of the address space, 1 for the upper.
pub(super) fn half(address: u64) -> usize {
    (address >> 63) as usize
}

/// A page that belongs into another slot.
#[inline(always)]
fn no_page(entry: usize) -> u64 {
    if entry.is_multiple_of(SLOTS) {
        PAGE_SIZE as u64
    } else {
        0
    }
}

impl Tlb {
    pub fn set_user(&mut self, user: bool) {
        self.user = user;
    }

    /// The entry for `address` at the current privilege.
    #[inline(always)]
    pub(super) fn entry(&self, address: u64) -> usize {
        usize::from(self.user) * SLOTS + slot(address)
    }

    /// The host address of `size` bytes, at most a page. Bytes that cross a page border always miss.
    #[inline(always)]
    pub(super) fn lookup(&self, address: u64, size: usize, intent: Intent) -> Option<u64> {
        let entry = self.entry(address);
        let offset = address.wrapping_sub(self.tags[intent as usize][entry]);
        (offset <= (PAGE_SIZE - size) as u64).then(|| self.hosts[entry] + offset)
    }

    /// Maps the page of `address` to the one at `host`, for the current privilege.
    #[inline]
    pub(super) fn fill(&mut self, address: u64, host: u64, write: bool, fetch: bool) {
        let entry = self.entry(address);
        for (tags, allowed) in self.tags.iter_mut().zip([true, write, fetch]) {
            tags[entry] = if allowed {
                address & !PAGE_MASK
            } else {
                no_page(entry)
            };
        }
        self.hosts[entry] = host;
        let count = &mut self.filled_counts[half(address)];
        if let Some(next) = self.filled[half(address)].get_mut(*count) {
            (*next, *count) = (entry as u16, *count + 1);
        }
    }

    /// Makes sure that `entry` allows no writes to the page at `host`.
    pub(super) fn forbid_writes(&mut self, entry: u16, host: u64) {
        let entry = usize::from(entry) % ENTRIES;
        if self.hosts[entry] == host {
            self.tags[Intent::Write as usize][entry] = no_page(entry);
        }
    }

    fn empty(&mut self, entry: usize) {
        self.tags
            .iter_mut()
            .for_each(|tags| tags[entry] = no_page(entry));
    }

    pub(super) fn flush_page(&mut self, address: u64) {
        self.empty(slot(address));
        self.empty(SLOTS + slot(address));
    }

    pub fn clear(&mut self) {
        self.tags.as_flattened_mut().fill(0);
        self.flush_page(0);
        self.filled_counts = [0; 2];
    }

    pub(super) fn flush_half(&mut self, half: usize) {
        if self.filled_counts[half] == SLOTS {
            self.clear();
        }
        for index in 0..std::mem::take(&mut self.filled_counts[half]) {
            self.empty(usize::from(self.filled[half][index]) % ENTRIES);
        }
    }
}
