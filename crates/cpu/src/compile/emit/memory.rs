//! Data accesses in host code: the look-up in the TLB, and the trace.

use super::state::{Emitter, Window};
use crate::{
    PAGE_SIZE, Virtual,
    compile::{
        Template,
        host::{
            Address, STACK,
            assembler::{Place, RAX, RDX, alu, at, condition},
            trampolines::{CURSOR, element, field, index_tlb},
        },
    },
    context::offset,
    mmu::{Intent, TlbEntry},
    op::{Branch, OpRef, slot},
    trace::{Access, AccessKind, Shape},
};
use std::ops::Range;

/// A wider window would too often lie across a page border, which is a miss.
const WIDEST_WINDOW: i64 = 128;
/// This many accesses beyond the cursor still have short displacements.
const NEAR_ACCESSES: u8 = 4;

/// What a look-up is to cover.
struct Span {
    /// Counted from the registers of the address.
    bytes: Range<i64>,
    writes: bool,
    /// It serves more than one access.
    is_shared: bool,
    /// Another look-up comes between two of them.
    is_interrupted: bool,
}

impl Window {
    /// Where in it an access lies, if it serves that.
    fn offset_of(self, address: Address, size: i64, writes: bool) -> Option<i64> {
        let (registers, start) = self.start.split();
        let offset = address.displacement.wrapping_sub(start);
        let fits = (0..=self.len - size).contains(&offset) && (self.writable || !writes);
        (fits && address.split().0 == registers).then_some(offset)
    }
}

fn kept_window(number: usize) -> Place {
    field(offset::WINDOWS + 8 * number as i32)
}

impl Emitter<'_> {
    /// Widens the bytes of an access by those of the accesses that follow it. Any guess is correct, because
    /// [`Self::access`] checks that the window still holds.
    fn widen(&self, registers: Address, bytes: Range<i64>, writes: bool) -> Span {
        let mut span = Span {
            bytes,
            writes,
            is_shared: false,
            is_interrupted: false,
        };
        if self.is_bypass {
            return span;
        }
        let Address { base, index, .. } = registers;
        let mut moved = 0;
        let mut is_likely = true;
        let mut has_others = false;
        for pair in self.rest.windows(2) {
            let (previous, done) = pair[0];
            let (op, template) = pair[1];
            if matches!(done, Template::JumpIf(_)) && !registers.is_near_stack() {
                is_likely &= !self.setting.user && !Branch::at(previous).was_taken();
            }
            match done.stack_move(previous) {
                Some(bytes) if base == STACK => moved += bytes,
                _ if done.overwrites(previous, base) || done.overwrites(previous, index) => break,
                _ => {}
            }
            let Some((address, size, written)) = template.access(op) else {
                continue;
            };
            let start = address.displacement.saturating_add(moved);
            let wider = span.bytes.start.min(start)..span.bytes.end.max(start.saturating_add(size));
            // A write that may not happen must not make reads of a read-only page miss.
            if address.split().0 != registers
                || wider.end.saturating_sub(wider.start) > WIDEST_WINDOW
                || written && !span.writes && !is_likely
            {
                has_others = true;
                continue;
            }
            span.bytes = wider;
            span.writes |= written;
            span.is_shared = true;
            span.is_interrupted = has_others;
        }
        span
    }

    /// Does what `Tlb::lookup` does, and leaves the host address in RDX. `is_aligned` also demands an address that
    /// is a multiple of `len`, which must then be a power of two. Gives the place of its code.
    pub(super) fn look_up(
        &mut self,
        address: Address,
        len: i64,
        writes: bool,
        is_aligned: bool,
    ) -> usize {
        if address.uses(STACK) {
            self.settle_stack();
        }
        let start = self.start_look_up();
        let intent = if writes { Intent::Write } else { Intent::Read };
        let tag = offset::tlb_tag(self.setting.user, intent);
        let host = offset::tlb_host(self.setting.user);
        let (tag, host) = if (address.base, address.index) == (slot::ZERO, slot::ZERO) {
            let entry = TlbEntry::place(address.displacement as u64, false);
            let offset = (size_of::<TlbEntry>() * entry) as i32;
            let (tag, host) = (field(tag + offset), field(host + offset));
            if len == PAGE_SIZE as i64 {
                self.look_up_page(address.displacement, tag, host);
                return start;
            }
            self.asm.constant(RDX, address.displacement as u64);
            (tag, host)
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
        start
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
            let span = self.widen(Address::based(STACK, 0), wanted, writes);
            self.look_up_stack(span.bytes.clone(), span.writes, span.writes == writes);
            self.resume().shares_look_up |= span.bytes.end - span.bytes.start > size;
            (span.bytes, span.writes)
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
        let alone = |bytes| Span {
            bytes,
            writes,
            is_shared: false,
            is_interrupted: false,
        };
        let page = displacement - offset;
        let span = match i32::try_from(displacement) {
            _ if is_fixed && offset + size <= PAGE_SIZE as i64 => {
                alone(page..page.wrapping_add(PAGE_SIZE as i64))
            }
            Ok(_) => self.widen(registers, displacement..displacement + size, writes),
            Err(_) => alone(displacement..displacement.wrapping_add(size)),
        };
        let len = span.bytes.end.wrapping_sub(span.bytes.start);
        let first = Address {
            displacement: span.bytes.start,
            ..address
        };
        let is_aligned = alignment > 1 && alignment == len;
        let start = self.look_up(first, len, span.writes, is_aligned);
        self.resume().shares_look_up |= size < len && len <= WIDEST_WINDOW;
        let may_be_sole =
            writes && len == size && alignment == 1 && !span.is_shared && !self.setting.user;
        let code_bytes = (self.asm.here() - start) as u8;
        let mut writable = span.writes;
        if let Some(look_up) = self.allow_refill(start, first, len, writable, writable == writes)
            && may_be_sole
        {
            // The frame may be a watched one, whose next write must be seen too.
            look_up.sole_write = Some(code_bytes);
            writable = false;
            self.resumption.exit = None;
        }
        self.window = Some(Window {
            start: first,
            len,
            writable,
            alignment: if is_aligned { alignment } else { 1 },
        });
        if span.is_interrupted {
            self.keep_window();
        }
        displacement - first.displacement
    }

    /// Puts the window into the context, where it outlasts other look-ups.
    fn keep_window(&mut self) {
        let free = self.kept_windows.iter().position(Option::is_none);
        let number = free.unwrap_or(self.rest.len() % self.kept_windows.len());
        self.asm.store(8, kept_window(number), RDX);
        self.kept_windows[number] = self.window;
    }

    /// Gives the offset of an access in a window that is known, and makes RDX point to that. Leaves the flags alone.
    fn find_window(&mut self, address: Address, size: i64, writes: bool) -> Option<i64> {
        let serves = |window: Option<Window>| window?.offset_of(address, size, writes);
        serves(self.window).or_else(|| {
            let number = self
                .kept_windows
                .iter()
                .position(|&it| serves(it).is_some())?;
            self.asm.load(8, RDX, kept_window(number));
            self.window = self.kept_windows[number];
            serves(self.window)
        })
    }

    /// Exits unless the byte at `offset` in the window is aligned. A host address has the guest's offset in its page.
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

    /// The same, but it exits unless the address is a multiple of `alignment`.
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
        let offset = match self.find_window(address, size as i64, writes) {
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
            .store(8, entry.plus(offset::ACCESS_ADDRESS), address);
        self.asm.lea(8, RAX, host);
        self.asm.alu(alu::SUB, 8, RAX, field(offset::RAM));
        self.asm.store(8, entry.plus(offset::ACCESS_PHYSICAL), RAX);
        self.asm
            .store_immediate(4, entry.plus(offset::ACCESS_SHAPE), shape.bits() as i32);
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
