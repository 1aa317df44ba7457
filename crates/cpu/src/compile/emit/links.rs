//! How a run through a block ends, and the jumps and calls that direct branches become.

use super::state::Emitter;
use crate::{
    PAGE_SIZE,
    compile::host::{
        Address, Link, Reach, Reason,
        assembler::{RAX, RCX, RDX, Reg, alu, at, condition},
        trampolines::{BUDGET, field},
    },
    context::{LOWER_HALF_END, offset},
    op::{Branch, OpRef, slot},
    trace::Record,
};

/// The host's instruction for a direct branch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Leap {
    Jump,
    JumpIf(u8),
    Call,
}

impl Emitter<'_> {
    /// Takes the block's instructions up to `op` from the budget. Leaves the flags alone.
    pub(super) fn charge(&mut self, op: OpRef) {
        let steps = op.count - std::mem::replace(&mut self.progress.charged, op.count);
        if steps > 0 {
            self.asm.lea(8, BUDGET, at(BUDGET, -i32::from(steps)));
        }
    }

    /// Ends the block's run with `op`. Uses RAX and RCX.
    pub(super) fn close_run(&mut self, op: OpRef) {
        self.settle_stack();
        self.charge(op);
        if self.knowledge.is_some() {
            self.close_passage(op);
        } else if self.setting.traced {
            self.advance_cursor();
            let records = field(offset::RECORDS);
            let run = Record::bits_of_run(
                op.header().block_id(),
                op.count,
                self.progress.accesses.into(),
            );
            self.asm.load(8, RCX, records);
            self.asm.constant(RAX, run);
            self.asm.store(8, at(RCX, 0), RAX);
            self.asm
                .alu_immediate(alu::ADD, 8, records, size_of::<Record>() as i32);
        }
    }

    /// Emits the direct branch `op`. It takes a side exit until it is linked.
    pub(super) fn link(&mut self, op: OpRef, reach: Reach, leap: Leap) {
        match leap {
            Leap::Jump => self.asm.jump_to(0),
            Leap::JumpIf(condition) => self.asm.jump_if_to(condition, 0),
            Leap::Call => self.asm.call_to(0),
        }
        let link = Link {
            site: self.asm.here() as u32,
            next: 0,
            reach,
            is_jump: leap == Leap::Jump,
        };
        let stub = self.side_exit(op, Reason::Branch(link));
        self.asm.aim_last(stub);
    }

    /// A movable block must know beforehand whether it stays in its code page, since a far entry needs RDX.
    pub(super) fn reach(&self, op: OpRef) -> Reach {
        // An instruction that starts after this may straddle the border, and so be a code page of its own.
        const LAST_SAFE_OFFSET: u64 = PAGE_SIZE as u64 - 15;
        match Branch::at(op).target().max(op.header().address()) {
            _ if !self.setting.is_movable => Reach::Fixed,
            ..=LAST_SAFE_OFFSET => Reach::Near,
            _ => Reach::Far,
        }
    }

    /// Puts an address that the block holds into `to`. Uses RAX, and leaves the flags alone.
    pub(super) fn rebase(&mut self, to: Reg, address: u64) -> Reg {
        if self.setting.is_movable {
            let address = self.expression(Address::based(slot::PAGE, address as i64));
            self.asm.lea(8, to, address);
        } else {
            self.asm.constant(to, address);
        }
        to
    }

    /// Takes the direct branch `op`, whose run is closed.
    pub(super) fn take_branch(&mut self, op: OpRef, leap: Leap) {
        let reach = self.reach(op);
        if reach == Reach::Far {
            self.rebase(RDX, Branch::at(op).target());
        }
        self.link(op, reach, leap);
    }

    /// The host's return leads here, with the guest's target in RDX. `back` is a direct branch to the return address.
    /// Anything may have happened since the call, so this block's own page is not known to be mapped.
    pub(super) fn after_call(&mut self, back: OpRef) {
        let address = Branch::at(back).target();
        // A gate is open for either privilege. Only the half of a return's target tells whose return it is.
        if !self.setting.is_movable && (address < LOWER_HALF_END) != self.setting.user {
            return self.asm.jump_to(self.setting.trampolines.jump);
        }
        match i32::try_from(address as i64) {
            Ok(short) if !self.setting.is_movable => {
                self.asm.alu_immediate(alu::CMP, 8, RDX, short)
            }
            _ => {
                self.rebase(RAX, address);
                self.asm.alu(alu::CMP, 8, RDX, RAX);
            }
        }
        self.asm
            .jump_if_to(condition::NOT_ZERO, self.setting.trampolines.jump);
        let reach = if self.setting.is_movable {
            Reach::Far
        } else {
            Reach::Fixed
        };
        self.link(back, reach, Leap::Jump);
    }

    pub(super) fn closes_loop(&self, op: OpRef) -> bool {
        self.own_loop.is_some_and(|own| own.branch == op)
    }

    /// Whether `op` lies in a loop that need not store its flags.
    pub(super) fn carries_flags(&self, op: OpRef) -> bool {
        self.own_loop
            .is_some_and(|own| own.carries_flags && op.count <= own.branch.count)
    }

    /// Whether the conditional branch `op` leaves by a detour, whatever else is to be done on the leap.
    pub(super) fn takes_detour(&self, op: OpRef) -> bool {
        !self.closes_loop(op)
            && (self.setting.traced
                || self.carries_flags(op)
                || !Branch::at(op).was_taken()
                || self.reach(op) == Reach::Far)
    }
}
