//! Templates for branches. They end a run as `follow_link` and `jump_to` do.

use super::{
    Template,
    assembler::{Assembler, Place, RAX, RCX, RDX, Reg, alu, at, condition},
    departure::{Reach, Reason},
    detours::Goal,
    emitter::Emitter,
    frame::{BUDGET, LOWER_HALF_END, field, look_up_jump},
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
            _ if !self.setting.is_movable => Reach::Fixed,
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
        // A gate is open for either privilege. Only the half of a return's target tells whose return it is.
        if !self.setting.is_movable && (return_address(call) < LOWER_HALF_END) != self.setting.user
        {
            return self.asm.jump_to(self.setting.frame.jump);
        }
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
        let reach = if self.setting.is_movable {
            Reach::Far
        } else {
            Reach::Fixed
        };
        self.link(next, reach, Assembler::jump_to);
    }

    /// Puts the target of a branch into RDX. Leaves the branch to the ordinary handler unless that lies in the half of
    /// the address space that is usual for the privilege.
    fn load_target(&mut self, target: Place) {
        self.asm.load(8, RDX, target);
        self.window = None;
        let (half, outside) = if self.setting.user {
            (0, condition::NOT_CARRY)
        } else {
            (1, condition::CARRY)
        };
        let border = field(offset_of!(Cpu, context.halves) + 8 * half);
        self.asm.alu(alu::CMP, 8, RDX, border);
        self.miss_if(outside);
    }

    fn push_return_address(&mut self, call: OpRef) {
        match i32::try_from(return_address(call) as i64) {
            Ok(address) if !self.setting.is_movable => self.push_immediate(call, address),
            _ => self.push(call, |e| e.rebase(RAX, return_address(call))),
        }
    }

    fn call_indirect(&mut self, op: OpRef) {
        let target = self.source(op, op.dst, 8);
        self.load_target(target);
        // The push may yet miss, and changes RSP, so any other target waits in a pseudo-register.
        let stays = op.dst != slot::MEMORY && op.dst != STACK;
        let waits_in = if stays { op.dst } else { slot::TARGET };
        if !stays {
            self.assign(slot::TARGET, 8, RDX);
        }
        self.push_return_address(op);
        let target = self.register(waits_in);
        self.asm.load(8, RDX, target);
        self.close_run(op);
        let code = look_up_jump(&mut self.asm);
        self.asm.call_through(code);
        self.after_call(op);
    }

    /// Whether the direct branch `op` was taken while its block was interpreted.
    pub(super) fn was_taken(&self, op: OpRef) -> bool {
        Branch::at(op).is_linked()
    }

    /// Whether the conditional branch `op` leaves by a detour, whatever else is to be done on the way.
    pub(super) fn takes_detour(&self, op: OpRef) -> bool {
        !self.closes_loop(op)
            && (self.setting.traced
                || self.carries_flags(op)
                || !self.was_taken(op)
                || self.reach(op) == Reach::Far)
    }

    fn branch_if(&mut self, op: OpRef, number: u8) {
        self.load_flags();
        if self.closes_loop(op) {
            let progress = self.progress;
            let not_taken = self.asm.jump_if(condition::opposite(number));
            self.close_loop();
            self.asm.land(not_taken);
            self.progress = progress;
            self.store_deferred_flags();
        } else if self.takes_detour(op) || self.unsaved != NO_PARTS {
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
                self.load_target(target);
                self.close_run(op);
                let code = look_up_jump(&mut self.asm);
                self.asm.jump_through(code);
            }
            Template::Call => {
                self.push_return_address(op);
                self.close_run(op);
                self.take_branch(op, Assembler::call_to);
                self.after_call(op);
            }
            Template::CallIndirect => self.call_indirect(op),
            Template::Repeated(repeated) => self.repeated(op, repeated),
            Template::Return => {
                let target = self.access(op, Address::based(STACK, 0), 8, AccessKind::Read);
                self.load_target(target);
                self.move_stack(8 + i32::from(op.imm as u16));
                self.close_run(op);
                self.asm.ret();
            }
            _ => unreachable!("{template:?} does not branch"),
        }
    }
}
