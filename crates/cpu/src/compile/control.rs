//! Templates for branches. They end a run as `follow_link` and `jump_to` do.

use super::{
    Template,
    assembler::{Assembler, Place, RAX, RCX, RDX, Reg, alu, at, condition, shift},
    departure::{Reach, Reason},
    emitter::{Emitter, Goal},
    frame::{BUDGET, field, look_up_jump},
    memory::{Address, STACK},
    vectors::NO_PARTS,
};
use crate::{
    Cpu, PAGE_SIZE,
    op::{Branch, OpRef, slot},
    trace::{AccessKind, Record},
};
use std::mem::offset_of;

/// The operation after a call is a direct branch to that.
fn return_address(call: OpRef) -> u64 {
    Branch::at(call.next()).target()
}

impl Emitter<'_> {
    /// Takes the block's instructions up to `op` from the budget. Leaves the flags alone.
    fn charge(&mut self, op: OpRef) {
        let steps = op.count - std::mem::replace(&mut self.progress.charged, op.count);
        if steps > 0 {
            self.asm.lea(8, BUDGET, at(BUDGET, -i32::from(steps)));
        }
    }

    /// Ends the block's run with `op`. Uses RAX and RCX.
    pub(super) fn close_run(&mut self, op: OpRef) {
        self.charge(op);
        if self.knowledge.is_some() {
            self.close_passage(op);
        } else if self.setting.traced {
            self.advance_cursor();
            let records = field(offset_of!(Cpu, context.records));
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

    /// Makes the jump or call `emit` for the direct branch `op`. It departs until it is linked.
    fn link(&mut self, op: OpRef, reach: Reach, emit: impl FnOnce(&mut Assembler, usize)) {
        emit(&mut self.asm, 0);
        let site = self.asm.here() as u32;
        let stub = self.departure(
            op,
            Reason::Branch {
                site,
                next_link: 0,
                reach,
            },
        );
        self.asm.aim_last(stub);
    }

    /// A movable block must know beforehand whether it stays in its code page, since a far entry needs RDX.
    fn reach(&self, op: OpRef) -> Reach {
        // An instruction that starts after this may straddle the border, and so be a code page of its own.
        const LAST_SAFE_OFFSET: u64 = PAGE_SIZE as u64 - 15;
        match Branch::at(op).target().max(op.header().address()) {
            _ if !self.setting.is_movable => Reach::Either,
            ..=LAST_SAFE_OFFSET => Reach::Near,
            _ => Reach::Far,
        }
    }

    /// Puts an address that the block holds into `to`. Uses RAX, and leaves the flags alone.
    fn rebase(&mut self, to: Reg, address: u64) -> Reg {
        if self.setting.is_movable {
            let address = self.expression(Address::based(slot::PAGE, address as i64));
            self.asm.lea(8, to, address);
        } else {
            self.asm.constant(to, address);
        }
        to
    }

    /// Takes the direct branch `op`, whose run is closed, by the jump or call `emit`.
    pub(super) fn take_branch(&mut self, op: OpRef, emit: fn(&mut Assembler, usize)) {
        let reach = self.reach(op);
        if reach == Reach::Far {
            self.rebase(RDX, Branch::at(op).target());
        }
        self.link(op, reach, emit);
    }

    /// The host's return leads here, with the guest's target in RDX. Anything may have happened since the call,
    /// so this block's own page is not known to be mapped.
    fn after_call(&mut self, call: OpRef) {
        let next = call.next();
        match i32::try_from(return_address(call) as i64) {
            Ok(expected) if !self.setting.is_movable => {
                self.asm.alu_immediate(alu::CMP, 8, RDX, expected)
            }
            _ => {
                self.rebase(RAX, return_address(call));
                self.asm.alu(alu::CMP, 8, RDX, RAX);
            }
        }
        self.asm
            .jump_if_to(condition::NOT_ZERO, self.setting.frame.jump);
        self.link(next, Reach::Far, Assembler::jump_to);
    }

    /// Leaves a branch to the ordinary handler unless its target lies in the half of the address space that
    /// is usual for the privilege. Uses RAX.
    fn check_target(&mut self, target: Place) {
        self.asm.load(8, RAX, target);
        self.asm.shift(shift::SAR, 8, RAX, Some(47));
        if !self.setting.user {
            self.asm.alu_immediate(alu::ADD, 4, RAX, 1);
        }
        self.miss_if(condition::NOT_ZERO);
    }

    fn call_indirect(&mut self, op: OpRef) {
        // The push may yet miss, and changes RSP, so the target waits in a pseudo-register.
        let target = self.source(op, op.dst, 8);
        self.check_target(target);
        self.assign(slot::TARGET, 8, target);
        self.push(op, |e| e.rebase(RAX, return_address(op)));
        let target = self.register(slot::TARGET);
        self.asm.load(8, RDX, target);
        self.close_run(op);
        let code = look_up_jump(&mut self.asm);
        self.asm.call_through(code);
        self.after_call(op);
    }

    fn closes_loop(&self, op: OpRef) -> bool {
        self.own_loop.is_some_and(|own| own.branch == op)
    }

    fn branch_if(&mut self, op: OpRef, number: u8) {
        self.load_flags();
        if self.closes_loop(op) {
            let progress = self.progress;
            let not_taken = self.asm.jump_if(condition::opposite(number));
            self.close_loop();
            self.asm.land(not_taken);
            self.progress = progress;
        } else if self.setting.traced || self.reach(op) == Reach::Far || self.unsaved != NO_PARTS {
            self.detour_if(number, Goal::Branch(op, self.progress));
        } else {
            self.charge(op);
            self.link(op, self.reach(op), |asm, stub| asm.jump_if_to(number, stub));
        }
    }

    pub(super) fn branch(&mut self, op: OpRef, template: Template) {
        if template.always_leaves() && !self.closes_loop(op) {
            self.save_vectors();
        }
        match template {
            Template::JumpIf(number) => self.branch_if(op, number),
            Template::Jump if self.closes_loop(op) => self.close_loop(),
            Template::Jump => {
                self.close_run(op);
                self.take_branch(op, Assembler::jump_to);
            }
            Template::JumpIndirect => {
                let target = self.source(op, op.dst, 8);
                self.check_target(target);
                self.asm.load(8, RDX, target);
                self.close_run(op);
                let code = look_up_jump(&mut self.asm);
                self.asm.jump_through(code);
            }
            Template::Call => {
                self.push(op, |e| e.rebase(RAX, return_address(op)));
                self.close_run(op);
                self.take_branch(op, Assembler::call_to);
                self.after_call(op);
            }
            Template::CallIndirect => self.call_indirect(op),
            Template::Repeated(repeated) => self.repeated(op, repeated),
            Template::Return => {
                let target = self.access(op, Address::based(STACK, 0), 8, AccessKind::Read);
                self.check_target(target);
                self.move_stack(8 + i32::from(op.imm as u16));
                self.asm.load(8, RDX, target);
                self.close_run(op);
                self.asm.ret();
            }
            _ => unreachable!("{template:?} does not branch"),
        }
    }
}
