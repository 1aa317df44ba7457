//! Templates for branches. They end a run as `follow_link` and `jump_to` do.

use super::{
    links::Leap,
    state::{Emitter, Goal, NO_PARTS},
};
use crate::{
    compile::{
        Template,
        host::{
            Address, STACK,
            assembler::{Place, RAX, RDX, alu, condition},
            trampolines::{field, look_up_jump, test_gate},
        },
    },
    context::offset,
    op::{Branch, OpRef, slot},
    trace::AccessKind,
};

impl Emitter<'_> {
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
        let border = field(offset::HALVES + 8 * half);
        self.asm.alu(alu::CMP, 8, RDX, border);
        self.miss_if(outside);
    }

    /// The operation after a call is a direct branch to the return address.
    fn push_return_address(&mut self, call: OpRef) {
        let address = Branch::at(call.following()).target();
        match i32::try_from(address as i64) {
            Ok(short) if !self.setting.is_movable => self.push_immediate(call, short),
            _ => self.push(call, |e| e.rebase(RAX, address)),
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
        // The host's call is made on a miss too, or the returns of all callers would be out of step.
        self.asm
            .address_into_rax(self.setting.trampolines.missed_jump);
        self.asm.move_if(condition::ZERO, 8, RAX, code);
        self.asm.call_through(RAX);
        self.after_call(op.following());
    }

    fn guard(&mut self, op: OpRef) {
        self.charge(op);
        test_gate(&mut self.asm, Branch::at(op).note() as u16);
        self.detour_if(condition::LESS_OR_EQUAL, Goal::Guard(op, self.progress));
        self.has_flags = false;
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
            self.settle_stack();
            self.link(op, self.reach(op), Leap::JumpIf(number));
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
                self.take_branch(op, Leap::Jump);
            }
            Template::JumpIndirect => {
                let target = self.source(op, op.dst, 8);
                self.load_target(target);
                self.close_run(op);
                let code = look_up_jump(&mut self.asm);
                self.asm
                    .jump_if_to(condition::NOT_ZERO, self.setting.trampolines.missed_jump);
                self.asm.jump_through(code);
            }
            Template::Call => {
                self.push_return_address(op);
                self.close_run(op);
                self.take_branch(op, Leap::Call);
                self.after_call(op.following());
            }
            Template::Guard => self.guard(op),
            Template::Transfer => {
                self.resumption.exit = None;
                let stub = self.resumption_stub();
                self.resume().is_transfer = true;
                self.asm.jump_to(stub);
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
