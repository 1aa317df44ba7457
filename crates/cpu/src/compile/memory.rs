//! Data accesses in host code: the look-up in the TLB, and the trace.

use super::{
    Template,
    assembler::{Assembler, Place, RAX, RCX, RDX, alu, at, condition},
    emitter::Emitter,
    frame::{CURSOR, element, field},
};
use crate::{
    Cpu, PAGE_SIZE, Virtual, gpr,
    mmu::{Intent, layout},
    op::{OpRef, slot},
    trace::{Access, AccessKind, Shape},
};
use std::{mem::offset_of, ops::Range};

pub(super) const STACK: u8 = gpr::RSP as u8;
/// A wider window would too often lie across a page border, which is a miss.
const WIDEST_WINDOW: i64 = 96;
/// This many accesses beyond the cursor still have short displacements.
const NEAR_ACCESSES: u8 = 4;

/// Guest memory that has been looked up. Accesses that follow one another with the same registers, as pushes and
/// the fields of a structure do, share one.
#[derive(Clone, Copy)]
pub(super) struct Window {
    /// That of the byte that RDX points to.
    pub start: Address,
    len: i64,
    writable: bool,
    /// RDX is known to be a multiple of this.
    alignment: i64,
}

/// The parts of a virtual address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Address {
    pub base: u8,
    index: u8,
    scale: u8,
    pub displacement: i64,
}

impl Address {
    pub fn of(op: OpRef) -> Self {
        Self {
            base: op.base,
            index: op.index,
            // An encoding can scale an index that it does not have.
            scale: if op.index == slot::ZERO { 0 } else { op.scale },
            displacement: op.displacement.get() as i64,
        }
    }

    pub fn based(base: u8, displacement: i64) -> Self {
        Self {
            base,
            index: slot::ZERO,
            scale: 0,
            displacement,
        }
    }

    /// The same without its displacement, and that.
    pub fn split(self) -> (Self, i64) {
        (
            Self {
                displacement: 0,
                ..self
            },
            self.displacement,
        )
    }

    pub fn uses(self, register: u8) -> bool {
        self.base == register || self.index == register
    }
}

/// Puts the offset of the TLB's entry for the address in RDX into RCX.
pub(super) fn index_tlb(asm: &mut Assembler) {
    asm.shift_edx_into_ecx((PAGE_SIZE / layout::ENTRY_BYTES).ilog2() as u8);
    let offsets = (layout::SLOTS - 1) * layout::ENTRY_BYTES;
    asm.alu_immediate(alu::AND, 4, RCX, offsets as i32);
}

impl Emitter<'_> {
    /// Adds a guest register to RAX. May use RCX, and leaves the flags alone.
    pub(super) fn add_to_rax(&mut self, number: u8) {
        let sum = Place::Memory {
            base: Some(RAX),
            index: Some((self.read(number, RCX), 0)),
            displacement: 0,
        };
        self.asm.lea(8, RAX, sum);
    }

    /// The address as a host expression. May use RAX and RCX, and leaves the flags alone.
    pub(super) fn expression(&mut self, address: Address) -> Place {
        let present = |number: u8| (number != slot::ZERO).then_some(number);
        let (base, displacement) = match i32::try_from(address.displacement) {
            Ok(displacement) => (
                present(address.base).map(|base| self.read(base, RAX)),
                displacement,
            ),
            Err(_) => {
                self.asm.constant(RAX, address.displacement as u64);
                if let Some(base) = present(address.base) {
                    self.add_to_rax(base);
                }
                (Some(RAX), 0)
            }
        };
        let index = present(address.index).map(|index| (self.read(index, RCX), address.scale));
        Place::Memory {
            base,
            index,
            displacement,
        }
    }

    /// Widens the bytes of an access, counted from its registers, by those of the accesses that follow
    /// it. Any guess is correct, because [`Self::access`] checks that the window still holds.
    fn widen(
        &self,
        registers: Address,
        mut bytes: Range<i64>,
        mut writes: bool,
    ) -> (Range<i64>, bool) {
        if self.is_bypass {
            return (bytes, writes);
        }
        let Address { base, index, .. } = registers;
        let mut moved = 0;
        let mut certain = true;
        for pair in self.rest.windows(2) {
            let (previous, done) = pair[0];
            let (op, template) = pair[1];
            certain &= !done.branches();
            match done.stack_move(previous) {
                Some(bytes) if base == STACK => moved += bytes,
                _ if done.overwrites(previous, base) || done.overwrites(previous, index) => break,
                _ => {}
            }
            let (address, size, written) = match template {
                Template::Push | Template::Call | Template::CallIndirect => {
                    (Address::based(STACK, -8), 8, true)
                }
                Template::Pop | Template::Return => (Address::based(STACK, 0), 8, false),
                _ => match template.operand_access(op) {
                    Some((size, written)) => (Address::of(op), size as i64, written),
                    None => continue,
                },
            };
            // What is known of the stack outlasts other look-ups.
            if registers.is_near_stack() && !address.is_near_stack() {
                continue;
            }
            let start = address.displacement.saturating_add(moved);
            let wider = bytes.start.min(start)..bytes.end.max(start.saturating_add(size));
            // A write that may not happen must not make reads of a read-only page miss.
            if address.split().0 != registers
                || wider.end.saturating_sub(wider.start) > WIDEST_WINDOW
                || written && !writes && !certain
            {
                break;
            }
            bytes = wider;
            writes |= written;
        }
        (bytes, writes)
    }

    /// Does what `Tlb::lookup` does, and leaves the host address in RDX. `is_aligned` also demands an address that
    /// is a multiple of `len`, which must then be a power of two.
    pub(super) fn look_up(&mut self, address: Address, len: i64, writes: bool, is_aligned: bool) {
        let intent = if writes { Intent::Write } else { Intent::Read };
        let (tag, host) = layout::first_entry(self.setting.user, intent);
        let (tag, host) = if (address.base, address.index) == (slot::ZERO, slot::ZERO) {
            let offset = layout::ENTRY_BYTES * layout::slot(address.displacement as u64);
            if len == PAGE_SIZE as i64 {
                return self.look_up_page(
                    address.displacement,
                    field(tag + offset),
                    field(host + offset),
                );
            }
            self.asm.constant(RDX, address.displacement as u64);
            (field(tag + offset), field(host + offset))
        } else {
            let expression = self.expression(address);
            self.asm.lea(8, RDX, expression);
            self.anchor(address, RDX);
            index_tlb(&mut self.asm);
            (element(tag, 0), element(host, 0))
        };
        self.asm.alu(alu::SUB, 8, RDX, tag);
        let last_offset = PAGE_SIZE as i32 - len as i32;
        if is_aligned {
            self.asm.test_immediate(8, RDX, !last_offset);
            self.miss_if(condition::NOT_ZERO);
        } else {
            self.asm.alu_immediate(alu::CMP, 8, RDX, last_offset);
            self.miss_if(condition::ABOVE);
        }
        self.asm.alu(alu::ADD, 8, RDX, host);
    }

    /// The same for a whole page whose address, and so its entry, is known now.
    fn look_up_page(&mut self, page: i64, tag: Place, host: Place) {
        if let Ok(page) = i32::try_from(page) {
            self.asm.alu_immediate(alu::CMP, 8, tag, page);
        } else {
            self.asm.constant(RDX, page as u64);
            self.asm.alu(alu::CMP, 8, RDX, tag);
        }
        self.miss_if(condition::NOT_ZERO);
        self.asm.load(8, RDX, host);
    }

    /// Does what [`Self::open_window`] does, for an address near the stack pointer.
    fn open_stack_window(&mut self, displacement: i64, size: i64, writes: bool) -> i64 {
        let wanted = displacement..displacement + size;
        let recalled = self.recall_stack(wanted.clone(), writes);
        let (bytes, writable) = recalled.unwrap_or_else(|| {
            let (bytes, writes) = self.widen(Address::based(STACK, 0), wanted, writes);
            self.look_up_stack(bytes.clone(), writes);
            if bytes.end - bytes.start > size {
                self.note_shared_look_up();
            }
            (bytes, writes)
        });
        self.window = Some(Window {
            start: Address::based(STACK, bytes.start),
            len: bytes.end - bytes.start,
            writable,
            alignment: 1,
        });
        displacement - bytes.start
    }

    /// Opens a window on the access, and gives the offset of that in it.
    fn open_window(&mut self, address: Address, size: i64, writes: bool, alignment: i64) -> i64 {
        let (registers, displacement) = address.split();
        let is_fixed =
            matches!(address.base, slot::ZERO | slot::PAGE) && address.index == slot::ZERO;
        let offset = Virtual(displacement as u64).offset() as i64;
        let (start, len, writable) = match i32::try_from(displacement) {
            _ if is_fixed && offset + size <= PAGE_SIZE as i64 => {
                (displacement - offset, PAGE_SIZE as i64, writes)
            }
            Ok(_) => {
                let (bytes, writes) =
                    self.widen(registers, displacement..displacement + size, writes);
                (bytes.start, bytes.end - bytes.start, writes)
            }
            Err(_) => (displacement, size, writes),
        };
        let first = Address {
            displacement: start,
            ..address
        };
        let is_aligned = alignment > 1 && alignment == len;
        self.look_up(first, len, writable, is_aligned);
        if size < len && len <= WIDEST_WINDOW {
            self.note_shared_look_up();
        }
        self.window = Some(Window {
            start: first,
            len,
            writable,
            alignment: if is_aligned { alignment } else { 1 },
        });
        displacement - start
    }

    /// Departs unless the byte at `offset` in the window is aligned. A host address has the guest's offset in its page.
    fn check_alignment(&mut self, offset: i64, alignment: i64) {
        let window = self.window.as_mut().expect("the window is open");
        let mask = alignment as i32 - 1;
        if offset % alignment != 0 {
            self.asm.lea(4, RAX, at(RDX, offset as i32));
            self.asm.test_immediate(1, RAX, mask);
        } else if window.alignment < alignment {
            window.alignment = alignment;
            self.asm.test_immediate(1, RDX, mask);
        } else {
            return;
        }
        self.miss_if(condition::NOT_ZERO);
    }

    /// Gives the place of the bytes, by way of RDX. May use all scratch.
    pub(super) fn access(
        &mut self,
        op: OpRef,
        address: Address,
        size: usize,
        kind: AccessKind,
    ) -> Place {
        self.aligned_access(op, address, size, kind, 1)
    }

    /// The same, but it departs unless the address is a multiple of `alignment`.
    pub(super) fn aligned_access(
        &mut self,
        op: OpRef,
        address: Address,
        size: usize,
        kind: AccessKind,
        alignment: usize,
    ) -> Place {
        let alignment = alignment as i64;
        let writes = kind != AccessKind::Read;
        let known = self.window.and_then(|window| {
            let (registers, start) = window.start.split();
            let offset = address.displacement.wrapping_sub(start);
            let fits =
                (0..=window.len - size as i64).contains(&offset) && (window.writable || !writes);
            (fits && address.split().0 == registers).then_some(offset)
        });
        let offset = match known {
            Some(offset) => offset,
            None if address.is_near_stack() => {
                self.open_stack_window(address.displacement, size as i64, writes)
            }
            None => self.open_window(address, size as i64, writes, alignment),
        };
        self.check_alignment(offset, alignment);
        let place = at(RDX, offset as i32);
        let shape = Shape {
            size: size as u16,
            kind,
            instruction: op.count,
        };
        if self.knowledge.is_some() {
            self.note_access(address, shape);
        } else if self.setting.traced {
            self.trace(address, place, shape);
        }
        place
    }

    pub(super) fn memory(&mut self, op: OpRef, size: usize, kind: AccessKind) -> Place {
        self.access(op, Address::of(op), size, kind)
    }

    fn trace(&mut self, address: Address, host: Place, shape: Shape) {
        let entry = at(
            CURSOR,
            i32::from(self.progress.pending) * size_of::<Access>() as i32,
        );
        let address = match self.expression(address) {
            Place::Memory {
                base: Some(base),
                index: None,
                displacement: 0,
            } => base,
            expression => {
                self.asm.lea(8, RAX, expression);
                RAX
            }
        };
        self.asm
            .store(8, entry.plus(offset_of!(Access, address) as i32), address);
        self.asm.lea(8, RAX, host);
        self.asm
            .alu(alu::SUB, 8, RAX, field(offset_of!(Cpu, context.ram)));
        self.asm
            .store(8, entry.plus(offset_of!(Access, physical) as i32), RAX);
        self.asm.store_immediate(
            4,
            entry.plus(offset_of!(Access, shape) as i32),
            shape.bits() as i32,
        );
        self.progress.accesses += 1;
        self.progress.pending += 1;
        self.has_flags = false;
    }

    /// Leaves the flags alone.
    pub(super) fn advance_cursor(&mut self) {
        let bytes =
            i32::from(std::mem::take(&mut self.progress.pending)) * size_of::<Access>() as i32;
        if bytes > 0 {
            self.asm.lea(8, CURSOR, at(CURSOR, bytes));
        }
    }

    pub(super) fn keep_cursor_near(&mut self) {
        if self.progress.pending > NEAR_ACCESSES {
            self.advance_cursor();
        }
    }
}
