//! The stack in host code. Every call and return goes there, so it has a copy of one entry of the TLB to itself.
//!
//! A look-up in that needs no index, and serves all accesses nearby until the fragment ends. If it fails, the entry is
//! copied anew.

use super::state::{Checked, Emitter, Goal};
use crate::{
    PAGE_SIZE,
    compile::host::{
        Address, STACK,
        assembler::{Place, RAX, RCX, RDX, alu, at, condition},
        trampolines::{field, stack_tag},
    },
    context::offset,
};
use std::ops::Range;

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
        self.asm.load(8, RDX, field(offset::STACK_DISTANCE));
        let start = Place::Memory {
            base: Some(RDX),
            index: Some((self.lagging_stack(), 0)),
            displacement: bytes.start as i32 + i32::from(self.progress.stack_lag),
        };
        self.asm.lea(8, RDX, start);
        Some((bytes, writable))
    }

    /// Leaves the host address of the first of `bytes` in RDX.
    pub(super) fn look_up_stack(&mut self, bytes: Range<i64>, writes: bool, has_own_intent: bool) {
        let start = self.start_look_up();
        let first = Address::based(STACK, bytes.start + i64::from(self.progress.stack_lag));
        let len = bytes.end - bytes.start;
        let last_offset = PAGE_SIZE as i32 - len as i32;
        self.asm
            .lea(8, RDX, at(self.lagging_stack(), first.displacement as i32));
        self.asm.alu(alu::SUB, 8, RDX, stack_tag(writes));
        self.asm.alu_immediate(alu::CMP, 8, RDX, last_offset);
        let goal = Goal::RefillStack {
            writes,
            last_offset,
            stub: self.resumption_stub(),
        };
        self.detour_if(condition::ABOVE, goal);
        self.allow_refill(start, first, len, writes, has_own_intent);
        self.asm.alu(alu::ADD, 8, RDX, field(offset::STACK_HOST));
        self.has_flags = false;
        self.checked_stack = Some(Checked {
            bytes,
            writable: writes,
        });
    }

    /// Call it after each operation, with how far that moves the stack pointer if it does so by a constant.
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

    /// Exits if the stack pointer has been loaded with a value near [`crate::context::StackPage::NO_PAGE`].
    pub(super) fn check_loaded_stack(&mut self) {
        if std::mem::take(&mut self.stack_may_be_wild) {
            let top = self.read(STACK, RCX);
            self.asm.load(8, RAX, top);
            self.asm.alu(alu::ADD, 8, RAX, RAX);
            self.miss_if(condition::OVERFLOW);
        }
    }
}
