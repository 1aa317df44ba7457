//! Keeps the TLB and the decoded blocks coherent with memory, by watching writes to page tables and code.

use super::{pte, tlb::half};
use crate::{Cpu, Frame, PAGE_SIZE, Physical, Virtual, gates::Gates};
use std::ops::RangeInclusive;

const CODE: u8 = 1;
const TABLE: u8 = 2;
const PROBED: u8 = 4;
/// Stands for the place of a table that is used at more than one.
const MANY_PLACES: u64 = u64::MAX;

/// What anyone else who caches the guest's mappings or code needs to hear of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// The translations of `range` that went through `table` no longer hold.
    Unmapped {
        table: Frame,
        range: RangeInclusive<Virtual>,
    },
    /// From now on every write to the frame must go through this CPU.
    Watched(Frame),
    /// The code in the frame was overwritten.
    CodeWritten(Frame),
    /// User mode used this address, whose entry may now be marked accessed or dirty. Unless `writes`, it
    /// cannot write there without another report.
    Used {
        address: Virtual,
        frame: Frame,
        writes: bool,
        is_fetch: bool,
    },
    /// User mode set an accessed or dirty bit in this table.
    Marked(Frame),
}

pub(super) struct Watch {
    roles: Vec<u8>,
    /// For a watched table: the first address that it maps, plus its level (1 for the lowest).
    places: Vec<u64>,
    /// Some block runs from the half of the address space that belongs to the other privilege.
    pub crossed: bool,
    /// User mode has used a page of the upper half.
    pub user_in_upper_half: bool,
    changes: Option<Vec<Change>>,
}

impl Watch {
    pub fn new(frames: usize) -> Self {
        Self {
            roles: vec![0; frames],
            places: vec![0; frames],
            crossed: false,
            user_in_upper_half: false,
            changes: None,
        }
    }

    #[inline]
    pub fn report(&mut self, change: Change) {
        if let Some(changes) = &mut self.changes {
            changes.push(change);
        }
    }
}

/// How many bytes one entry of a table at `level` maps, as a shift.
pub(super) fn entry_shift(level: u64) -> u64 {
    3 + 9 * level
}

impl Cpu {
    /// Moves the changes since the last call into `changes`. They are collected from the first call on.
    pub fn take_changes(&mut self, changes: &mut Vec<Change>) {
        changes.append(self.mmu.watch.changes.get_or_insert_default());
    }

    /// Whether writes to `frame` must go through this CPU.
    #[inline]
    pub fn is_watched(&self, frame: Frame) -> bool {
        self.mmu.watch.roles[frame.index()] != 0
    }

    /// Whether code in `frame` has run since it was last overwritten.
    pub fn holds_code(&self, frame: Frame) -> bool {
        self.mmu.watch.roles[frame.index()] & CODE != 0
    }

    /// Reports [`Change::CodeWritten`] at the next write to any byte of `frame`.
    pub fn watch_whole_code(&mut self, frame: Frame) {
        self.watch_code(frame);
        self.blocks.cover(frame);
    }

    pub(crate) fn watch_code(&mut self, frame: Frame) {
        self.add_role(frame, CODE);
    }

    pub(crate) fn mark_probed(&mut self, frame: Frame, is_probed: bool) {
        if is_probed {
            self.add_role(frame, PROBED);
        } else {
            self.mmu.watch.roles[frame.index()] &= !PROBED;
        }
    }

    /// Makes `entry` of the TLB the only one that may allow writes to `frame`.
    #[inline]
    pub(super) fn make_writer(&mut self, frame: Frame, entry: u16) {
        self.forbid_writes(frame);
        self.mmu.writers[frame.index()] = entry;
    }

    fn forbid_writes(&mut self, frame: Frame) {
        self.tables.tlb.forbid_writes(
            self.mmu.writers[frame.index()],
            self.context.ram + frame.start().0,
        );
    }

    fn add_role(&mut self, frame: Frame, role: u8) {
        if !self.is_watched(frame) {
            self.forbid_writes(frame);
            self.mmu.parking.clear();
            self.mmu.watch.report(Change::Watched(frame));
        }
        self.mmu.watch.roles[frame.index()] |= role;
    }

    /// Notes that the translation of `address` goes through `table`.
    #[inline]
    pub(super) fn watch_table(&mut self, table: Frame, level: u64, address: u64) {
        let first = if level == 4 {
            0
        } else {
            address >> entry_shift(level + 1) << entry_shift(level + 1)
        };
        let known = self.mmu.watch.places[table.index()];
        if known != first | level {
            self.mmu.watch.places[table.index()] = if known == 0 {
                first | level
            } else {
                MANY_PLACES
            };
            self.add_role(table, TABLE);
        }
    }

    /// Prepares a write of `len` bytes within one frame of RAM.
    #[inline]
    pub(super) fn before_write(&mut self, start: Physical, len: usize) {
        self.mark_written(start.frame());
        if self.is_watched(start.frame()) {
            self.before_code_write(start, len);
            self.before_table_write(start, len);
            if self.mmu.watch.roles[start.frame().index()] & PROBED != 0 {
                self.note_probed_access(start, len, true);
            }
        }
    }

    pub(super) fn before_code_write(&mut self, start: Physical, len: usize) {
        let frame = start.frame();
        let bytes = start.offset()..start.offset() + len;
        if self.holds_code(frame) && self.blocks.invalidate(frame, bytes, &mut self.tables.gates) {
            self.mmu.watch.roles[frame.index()] &= !CODE;
            self.forget_parked_code();
            self.mmu.watch.report(Change::CodeWritten(frame));
            self.attention = true;
        }
    }

    fn before_table_write(&mut self, start: Physical, len: usize) {
        let table = start.frame();
        let place = self.mmu.watch.places[table.index()];
        if place == 0 {
            return;
        }
        let first = place & !7;
        let level = place & 7;
        if start.offset() % 8 + len <= 8 && !self.in_user_mode() && place != MANY_PLACES {
            // Nothing is cached of an entry that no walk has used.
            let old = self.mmu.ram.read_u64(Physical(start.0 & !7));
            if old & pte::PRESENT != 0 && old & pte::ACCESSED != 0 {
                let shift = entry_shift(level);
                let address =
                    (((first + ((start.offset() as u64 / 8) << shift)) << 16) as i64 >> 16) as u64;
                self.unmap(
                    table,
                    address..=address + ((1 << shift) - 1),
                    old & pte::NO_EXECUTE == 0,
                );
            }
            return;
        }
        // Anything but a write to one entry suggests that the frame has found another use.
        self.mmu.watch.places[table.index()] = 0;
        self.mmu.watch.roles[table.index()] &= !TABLE;
        let range = if level >= 4 {
            0..=u64::MAX
        } else {
            first..=first + ((1 << entry_shift(level + 1)) - 1)
        };
        if place == MANY_PLACES || self.is_in_use(table, first, level) {
            self.unmap(table, range, true);
        } else {
            self.report_unmapping(table, range);
        }
    }

    /// Whether the current address space leads to `table` at its place. If not, the TLB has nothing from it: that was
    /// flushed when the way there changed. Every process that has ended leaves such tables behind.
    fn is_in_use(&self, table: Frame, first: u64, level: u64) -> bool {
        let mut current = self.root();
        for above in (level + 1..=4).rev() {
            // A table that no walk has read may not even be loaded.
            let places = &self.mmu.watch.places;
            if places.get(current.index()).is_none_or(|&place| place == 0) {
                return false;
            }
            let index = (first >> entry_shift(above)) as usize % 512;
            let entry = self.mmu.ram.read_u64(current.at(8 * index));
            current = Physical(entry & pte::ADDRESS).frame();
        }
        current == table
    }

    /// For all who keep translations beside the TLB.
    fn report_unmapping(&mut self, table: Frame, range: RangeInclusive<u64>) {
        let (first, last) = range.into_inner();
        self.mmu.watch.report(Change::Unmapped {
            table,
            range: Virtual(first)..=Virtual(last),
        });
        if half(first) == 0 {
            self.mmu.parking.clear();
        }
    }

    fn unmap(&mut self, table: Frame, range: RangeInclusive<u64>, executable: bool) {
        self.report_unmapping(table, range.clone());
        let (first, last) = range.into_inner();
        for half in half(first)..=half(last) {
            if last - first < PAGE_SIZE as u64 {
                self.tables.tlb.flush_page(first);
            } else {
                self.tables.tlb.flush_half(half);
            }
            if executable {
                self.recheck_blocks(half);
            }
        }
    }

    /// Sends each block in one half of the address space through the page tables before it runs again.
    fn recheck_blocks(&mut self, half: usize) {
        let both = std::mem::take(&mut self.mmu.watch.crossed);
        for user in [false, true] {
            if both || user == (half == 0) {
                self.close_gates(user);
            }
        }
    }

    pub(crate) fn recheck_user_blocks(&mut self) {
        self.mmu.parking.clear();
        self.recheck_blocks(0);
    }

    pub(super) fn note_fetch(&mut self, address: u64) {
        self.mmu.watch.crossed |= half(address) == usize::from(self.in_user_mode());
    }

    pub(crate) fn privilege_changed(&mut self) {
        let user = self.in_user_mode();
        let open_state = Gates::open_for(user);
        self.attention |= open_state != self.open_state;
        self.open_state = open_state;
        self.tables.tlb.set_user(user);
    }

    fn flush_half(&mut self, half: usize) {
        self.tables.tlb.flush_half(half);
        self.recheck_blocks(half);
    }

    /// Makes user mode report each page again when it next reads or writes there.
    ///
    /// Native execution mostly stops at an instruction that enters the kernel, after which no report is wanted. So
    /// the TLB is only bypassed, until a step has been made or [`Self::keep_user_translations`] is called.
    pub fn forget_user_translations(&mut self) {
        self.tables.tlb.is_bypassed = true;
    }

    /// The reports that [`Self::forget_user_translations`] has asked for are no longer wanted.
    #[inline]
    pub fn keep_user_translations(&mut self) {
        self.tables.tlb.is_bypassed = false;
    }

    #[cold]
    pub(crate) fn end_bypass(&mut self) {
        self.tables.tlb.is_bypassed = false;
        self.mmu.parking.clear();
        self.tables.tlb.flush_half(0);
        if std::mem::take(&mut self.mmu.watch.user_in_upper_half) {
            self.tables.tlb.flush_half(1);
        }
    }

    pub(crate) fn flush_translations(&mut self) {
        self.mmu.parking.clear();
        self.flush_half(0);
        self.flush_half(1);
        self.privilege_changed();
    }

    /// Loads CR3. Translations of the upper half survive if both top-level tables agree on it.
    pub(crate) fn switch_address_space(&mut self, cr3: u64) {
        let old = self.root();
        self.system.cr3 = cr3;
        let new = self.root();
        if new == old {
            return;
        }
        self.park(old);
        self.flush_half(0);
        let layout = self.mmu.ram.layout();
        let same_upper_half = layout.contains(old) && layout.contains(new) && {
            self.touch(old);
            self.touch(new);
            self.watch_table(new, 4, 0);
            self.mmu
                .ram
                .are_equal(old.at(PAGE_SIZE / 2), new.at(PAGE_SIZE / 2), PAGE_SIZE / 2)
        };
        if !same_upper_half {
            self.flush_half(1);
        }
        self.unpark(new);
    }
}
