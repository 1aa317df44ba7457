//! The software TLB: direct-mapped, from virtual pages to host addresses.

use super::Intent;
use crate::{Frame, address::PAGE_MASK};
use layout::{SLOTS, privilege_tag};

/// What compiled code needs for its own look-ups. Offsets of the CPU's fields are from its start.
pub(crate) mod layout {
    use super::Entry;
    use crate::Cpu;
    use std::mem::offset_of;

    pub const SLOTS: usize = 1 << 14;
    pub const ENTRIES: usize = offset_of!(Cpu, mmu.tlb.entries);
    pub const BASE: usize = offset_of!(Cpu, mmu.base);
    pub const ENTRY_SHIFT: u8 = size_of::<Entry>().ilog2() as u8;
    pub const TAGS: usize = offset_of!(Entry, tags);
    pub const OFFSET: usize = offset_of!(Entry, offset);

    /// Marks a tag with the privilege that it was checked for. No valid tag is zero.
    pub fn privilege_tag(user: bool) -> u64 {
        1 + u64::from(user)
    }
}

#[derive(Clone, Copy, Default)]
#[repr(C, align(32))]
struct Entry {
    /// For each [`Intent`], the page and privilege for which it is allowed.
    tags: [u64; 3],
    /// Host address minus virtual address.
    offset: u64,
}

pub(super) struct Tlb {
    entries: Box<[Entry; SLOTS]>,
    privilege: u64,
    /// The slots filled for each half of the address space, so that a flush costs what was used.
    filled: [Vec<u16>; 2],
    /// For each frame, the only slot that may allow writes to it.
    writers: Vec<u16>,
}

#[inline(always)]
fn slot(address: u64) -> usize {
    (address >> 12) as usize % SLOTS
}

/// 0 for the lower half of the address space, 1 for the upper.
pub(super) fn half(address: u64) -> usize {
    (address >> 63) as usize
}

impl Tlb {
    pub fn new(frames: usize) -> Self {
        let entries = vec![Entry::default(); SLOTS].into_boxed_slice();
        Self {
            entries: entries.try_into().unwrap_or_else(|_| unreachable!("the length is right")),
            privilege: privilege_tag(false),
            filled: Default::default(),
            writers: vec![0; frames],
        }
    }

    pub fn set_user(&mut self, user: bool) {
        self.privilege = privilege_tag(user);
    }

    /// The host address of `size` bytes, at most a page. Bytes that cross a page border always miss.
    #[inline(always)]
    pub fn lookup(&self, address: u64, size: usize, intent: Intent) -> Option<u64> {
        let entry = &self.entries[slot(address)];
        let tag = address.wrapping_add(size as u64 - 1) & !PAGE_MASK | self.privilege;
        (entry.tags[intent as usize] == tag).then(|| address.wrapping_add(entry.offset))
    }

    /// Maps the page of `address` to `frame`, which lies at `host`, for the current privilege.
    #[inline]
    pub fn fill(&mut self, address: u64, frame: Frame, host: u64, write: bool, fetch: bool) {
        let page = address & !PAGE_MASK;
        if write {
            self.forbid_writes(frame, host);
            self.writers[frame.index()] = slot(page) as u16;
        }
        let tag = |allowed: bool| if allowed { page | self.privilege } else { 0 };
        self.entries[slot(page)] =
            Entry { tags: [tag(true), tag(write), tag(fetch)], offset: host.wrapping_sub(page) };
        let filled = &mut self.filled[half(page)];
        if filled.len() < SLOTS {
            filled.push(slot(page) as u16);
        }
    }

    pub fn forbid_writes(&mut self, frame: Frame, host: u64) {
        let entry = &mut self.entries[usize::from(self.writers[frame.index()]) % SLOTS];
        if (entry.tags[Intent::Write as usize] & !PAGE_MASK).wrapping_add(entry.offset) == host {
            entry.tags[Intent::Write as usize] = 0;
        }
    }

    pub fn flush_page(&mut self, address: u64) {
        self.entries[slot(address)] = Entry::default();
    }

    pub fn flush_half(&mut self, half: usize) {
        if self.filled[half].len() == SLOTS {
            self.entries.fill(Entry::default());
            self.filled.iter_mut().for_each(Vec::clear);
        }
        for slot in self.filled[half].drain(..) {
            self.entries[usize::from(slot)] = Entry::default();
        }
    }
}
