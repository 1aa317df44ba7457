//! The stack in host code. Every call and return goes there, so it has a copy of one entry of the TLB to itself.
//!
//! A look-up in that needs no index, and serves all accesses nearby until the stretch ends. If it fails, the entry is
//! copied anew.

use super::{
    Template,
    assembler::{Assembler, Place, RAX, RCX, RDX, alu, at, condition},
    detours::Goal,
    emitter::Emitter,
    frame::{element, field},
    memory::{Address, STACK, index_tlb},
};
use crate::{
    Cpu, PAGE_SIZE, Virtual,
    mmu::{Intent, layout},
    op::{OpRef, slot},
};
use std::{mem::offset_of, ops::Range};

/// No access of host code comes near this address. It is entered only with a stack pointer that is far away, checks
/// each new one that it loads, and cannot get here by constants within its budget.
const NO_PAGE: u64 = 1 << 63;
/// Accesses farther from the stack pointer are too likely to lie in another page.
const NEAR: Range<i64> = -128..512;

#[repr(C)]
pub(super) struct StackPage {
    /// The page that may be read, and the one that may be written: the same, or [`NO_PAGE`].
    tags: [u64; 2],
    host: u64,
    /// From the guest's address to the host's.
    distance: u64,
}

impl StackPage {
    pub const NONE: Self = Self {
        tags: [NO_PAGE; 2],
        host: 0,
        distance: 0,
    };
}

/// Bytes that are known to lie in the stack's page, counted from the stack pointer.
#[derive(Clone)]
pub(super) struct Checked {
    bytes: Range<i64>,
    writable: bool,
}

fn tag(writes: bool) -> Place {
    field(offset_of!(Cpu, context.stack.tags) + 8 * usize::from(writes))
}

fn host() -> Place {
    field(offset_of!(Cpu, context.stack.host))
}

fn distance() -> Place {
    field(offset_of!(Cpu, context.stack.distance))
}

impl Address {
    pub fn is_near_stack(self) -> bool {
        self.split().0 == Self::based(STACK, 0) && NEAR.contains(&self.displacement)
    }
}

impl Template {
    /// How far it moves the stack pointer, if it does so by a constant.
    pub(super) fn stack_move(self, op: OpRef) -> Option<i64> {
        let sets_stack = op.dst == STACK && op.size() == 8;
        let is_constant = op.src == slot::IMMEDIATE;
        match self {
            Self::Push => Some(-8),
            Self::Pop if op.dst != STACK => Some(8),
            Self::Binary(alu::ADD) if sets_stack && is_constant => Some(op.imm as i64),
            Self::Binary(alu::SUB) if sets_stack && is_constant => Some(-(op.imm as i64)),
            _ => None,
        }
    }
}

impl Cpu {
    /// Call it before host code is entered. Says whether it may be.
    #[inline(always)]
    pub(super) fn prepare_stack_page(&mut self) -> bool {
        if self.tables.tlb.is_bypassed {
            return false;
        }
        let top = self.stack_pointer();
        if self.tables.tlb.take_change() {
            let page = Virtual(top).page().0;
            let tlb = &self.tables.tlb;
            let is_writable = tlb.lookup(page, 1, Intent::Write).is_some();
            self.context.stack = match tlb.lookup(page, 1, Intent::Read) {
                Some(host) => StackPage {
                    tags: [page, if is_writable { page } else { NO_PAGE }],
                    host,
                    distance: host.wrapping_sub(page),
                },
                None => StackPage::NONE,
            };
        }
        top >> 63 == top >> 62 & 1
    }
}

/// Copies the TLB's entry for an address, if it has one. RDX holds the address less the tag, before and after.
pub(super) fn put_refill(asm: &mut Assembler, user: bool, writes: bool) {
    let (read_tag, host_page) = layout::first_entry(user, Intent::Read);
    let (write_tag, _) = layout::first_entry(user, Intent::Write);
    asm.alu(alu::ADD, 8, RDX, tag(writes));
    index_tlb(asm);
    asm.load(8, RAX, RDX);
    asm.alu_immediate(alu::AND, 8, RAX, -(PAGE_SIZE as i32));
    asm.alu(alu::CMP, 8, RAX, element(read_tag, 0));
    let absent = asm.jump_if(condition::NOT_ZERO);

    asm.store(8, tag(false), RAX);
    asm.alu(alu::CMP, 8, RAX, element(write_tag, 0));
    let writable = asm.jump_if(condition::ZERO);
    asm.constant(RAX, NO_PAGE);
    asm.land(writable);
    asm.store(8, tag(true), RAX);

    asm.load(8, RAX, element(host_page, 0));
    asm.store(8, host(), RAX);
    asm.alu(alu::SUB, 8, RAX, tag(false));
    asm.store(8, distance(), RAX);
    asm.land(absent);
    asm.alu(alu::SUB, 8, RDX, tag(writes));
    asm.ret();
}

impl Emitter<'_> {
    /// If an earlier look-up covers `wanted`, points RDX to the start of that, and gives its bytes and whether they
    /// are writable. Leaves the flags alone.
    pub(super) fn recall_stack(
        &mut self,
        wanted: Range<i64>,
        writes: bool,
    ) -> Option<(Range<i64>, bool)> {
        let Checked { bytes, writable } = self.checked_stack.clone()?;
        if wanted.start < bytes.start || wanted.end > bytes.end || writes && !writable {
            return None;
        }
        self.asm.load(8, RDX, distance());
        let start = Place::Memory {
            base: Some(RDX),
            index: Some((self.read(STACK, RCX), 0)),
            displacement: bytes.start as i32,
        };
        self.asm.lea(8, RDX, start);
        Some((bytes, writable))
    }

    /// Leaves the host address of the first of `bytes` in RDX.
    pub(super) fn look_up_stack(&mut self, bytes: Range<i64>, writes: bool) {
        let top = self.read(STACK, RCX);
        let last_offset = PAGE_SIZE as i32 - (bytes.end - bytes.start) as i32;
        self.asm.lea(8, RDX, at(top, bytes.start as i32));
        self.asm.alu(alu::SUB, 8, RDX, tag(writes));
        self.asm.alu_immediate(alu::CMP, 8, RDX, last_offset);
        let goal = Goal::RefillStack {
            writes,
            last_offset,
            stub: self.resumption_stub(),
        };
        self.detour_if(condition::ABOVE, goal);
        self.asm.alu(alu::ADD, 8, RDX, host());
        self.has_flags = false;
        self.checked_stack = Some(Checked {
            bytes,
            writable: writes,
        });
    }

    /// Call it after each operation, with its [`Template::stack_move`].
    pub(super) fn follow_stack(&mut self, moved: Option<i64>) {
        if !std::mem::take(&mut self.stack_was_written) {
            return;
        }
        self.stack_may_be_wild = moved.is_none();
        self.checked_stack = self
            .checked_stack
            .take()
            .zip(moved)
            .map(|(checked, moved)| Checked {
                bytes: checked.bytes.start - moved..checked.bytes.end - moved,
                ..checked
            });
    }

    /// Departs if the stack pointer has been loaded with a value near [`NO_PAGE`].
    pub(super) fn check_loaded_stack(&mut self) {
        if std::mem::take(&mut self.stack_may_be_wild) {
            let top = self.read(STACK, RCX);
            self.asm.load(8, RAX, top);
            self.asm.alu(alu::ADD, 8, RAX, RAX);
            self.miss_if(condition::OVERFLOW);
        }
    }
}
