//! The software TLB: direct-mapped for each privilege, from virtual pages to host addresses.

use super::Intent;
use crate::{PAGE_SIZE, address::PAGE_MASK};

/// For each privilege. A compact trace keeps a copy of the TLB.
const SLOTS: usize = crate::trace::compact::TLB_ENTRIES / 2;

#[inline(always)]
fn slot(address: u64) -> usize {
    (address >> 12) as usize % SLOTS
}

/// The kernel's slots, then those of user mode.
const ENTRIES: usize = 2 * SLOTS;

/// Within one line of the host's cache.
#[derive(Clone, Copy)]
#[repr(C, align(32))]
pub(crate) struct Entry {
    /// For each [`Intent`], the virtual page for which it is allowed.
    pub tags: [u64; 3],
    /// The host address of the page.
    pub host: u64,
}

impl Entry {
    pub const SLOTS: usize = SLOTS;

    /// The number of the entry for `address` at this privilege.
    #[inline(always)]
    pub fn place(address: u64, user: bool) -> usize {
        usize::from(user) * SLOTS + slot(address)
    }
}

/// Zeros are a valid value, which [`Tlb::initialise`] makes an empty one.
#[repr(C)]
pub(crate) struct Tlb {
    pub entries: [Entry; ENTRIES],
    /// The entries filled for each half of the address space, so that a flush costs what was used.
    filled: [[u16; SLOTS]; 2],
    filled_counts: [usize; 2],
    user: bool,
    /// Whether anything has changed since [`Tlb::take_change`].
    has_changed: bool,
    /// Every look-up misses.
    pub is_bypassed: bool,
}

/// An entry that has been taken out, with its place.
pub(super) struct Saved(u16, Entry);

impl Saved {
    pub fn place(&self) -> u16 {
        self.0
    }

    pub fn host(&self) -> u64 {
        self.1.host
    }

    pub fn allows_writes(&self) -> bool {
        self.1.tags[Intent::Write as usize] == self.1.tags[Intent::Read as usize]
    }
}

/// 0 for the lower half of the address space, 1 for the upper.
pub(crate) fn half(address: u64) -> usize {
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

/// A page that belongs into another slot too, and is never [`no_page`].
#[inline(always)]
fn watched_tag(address: u64) -> u64 {
    let pages = if slot(address) == 2 { 3 } else { 2 };
    pages * PAGE_SIZE as u64
}

/// How a page is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Writes {
    Direct,
    /// The guest's tables allow it, but the frame is watched.
    Watched,
    Walked,
}

impl Tlb {
    /// Whether the CPU is in user mode.
    #[inline(always)]
    pub(super) fn is_for_user(&self) -> bool {
        self.user
    }

    pub fn set_user(&mut self, user: bool) {
        self.user = user;
        self.has_changed = true;
    }

    /// Whether a copy of an entry, made at the last call, may be out of date.
    #[inline(always)]
    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    /// The host address of `size` bytes, at most a page. Bytes that cross a page border always miss.
    #[inline(always)]
    pub fn lookup(&self, address: u64, size: usize, intent: Intent) -> Option<u64> {
        self.lookup_as(address, size, intent, self.user)
    }

    #[inline(always)]
    pub fn lookup_as(&self, address: u64, size: usize, intent: Intent, user: bool) -> Option<u64> {
        let entry = &self.entries[Entry::place(address, user)];
        let offset = address.wrapping_sub(entry.tags[intent as usize]);
        (offset <= (PAGE_SIZE - size) as u64 && !self.is_bypassed).then(|| entry.host + offset)
    }

    /// The host address of a byte that the kernel may write with [`Writes::Watched`].
    #[inline]
    pub fn lookup_watched(&self, address: u64) -> Option<u64> {
        let host = self.lookup_as(address, 1, Intent::Read, false)?;
        let tag = self.entries[Entry::place(address, false)].tags[Intent::Write as usize];
        (tag == watched_tag(address)).then_some(host)
    }

    /// Maps the page of `address` to the one at `host`.
    #[inline]
    pub(super) fn fill(
        &mut self,
        address: u64,
        user: bool,
        host: u64,
        writes: Writes,
        fetch: bool,
    ) {
        let (entry, page) = (Entry::place(address, user), address & !PAGE_MASK);
        let write_tag = match writes {
            Writes::Direct => page,
            Writes::Watched => watched_tag(address),
            Writes::Walked => no_page(entry),
        };
        self.entries[entry] = Entry {
            tags: [page, write_tag, if fetch { page } else { no_page(entry) }],
            host,
        };
        self.has_changed = true;
        self.note_filled(entry as u16, half(address));
    }

    #[inline]
    fn note_filled(&mut self, entry: u16, half: usize) {
        let count = &mut self.filled_counts[half];
        if let Some(next) = self.filled[half].get_mut(*count) {
            *next = entry;
            *count += 1;
        }
    }

    /// The entries that translate addresses of the lower half. One may come more than once.
    pub(super) fn lower_half(&self) -> impl Iterator<Item = Saved> {
        let filled = self.filled[0][..self.filled_counts[0]].iter();
        let entries = filled.map(|&place| Saved(place, self.entries[usize::from(place) % ENTRIES]));
        entries.filter(|Saved(place, entry)| {
            let page = entry.tags[Intent::Read as usize];
            page != no_page((*place).into()) && half(page) == 0
        })
    }

    pub(super) fn restore(&mut self, &Saved(place, entry): &Saved) {
        let held = &mut self.entries[usize::from(place) % ENTRIES];
        let is_new = held.tags[Intent::Read as usize] != entry.tags[Intent::Read as usize];
        *held = entry;
        self.has_changed = true;
        if is_new {
            self.note_filled(place, 0);
        }
    }

    /// Makes sure that `entry` allows no writes to the page at `host`.
    pub(super) fn forbid_writes(&mut self, entry: u16, host: u64) {
        let entry = usize::from(entry) % ENTRIES;
        if self.entries[entry].host == host {
            self.entries[entry].tags[Intent::Write as usize] = no_page(entry);
            self.has_changed = true;
        }
    }

    fn empty(&mut self, entry: usize) {
        self.entries[entry].tags = [no_page(entry); 3];
        self.has_changed = true;
    }

    pub(super) fn flush_page(&mut self, address: u64) {
        self.empty(slot(address));
        self.empty(SLOTS + slot(address));
    }

    /// Makes zeros an empty TLB, without touching the many entries that already are.
    pub fn initialise(&mut self) {
        self.flush_page(0);
    }

    fn clear(&mut self) {
        for entry in 0..ENTRIES {
            self.empty(entry);
        }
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
