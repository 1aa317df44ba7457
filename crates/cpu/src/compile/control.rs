//! Templates for the stack and for branches. They chain blocks as `follow_link` and `jump_to` do.

use super::{
    Template,
    assembler::{Place, RAX, RCX, RDX, RSI, Reg, alu, at, condition, shift},
    emitter::{Detour, Emitter, field},
};
use crate::{
    Cpu,
    blocks::{JUMP_CACHE_SHIFT, JUMP_CACHE_SLOTS},
    gpr,
    op::{Op, OpRef},
    trace::AccessKind,
};
use std::mem::offset_of;

const RSP: u8 = gpr::RSP as u8;

impl Template {
    pub(super) fn always_leaves(self) -> bool {
        matches!(self, Self::Jump | Self::JumpIndirect | Self::Call | Self::CallIndirect | Self::Return)
    }

    pub(super) fn moves_stack_or_branches(self) -> bool {
        self.always_leaves() || matches!(self, Self::Push | Self::Pop | Self::JumpIf(_))
    }
}

fn offset_from(base: Reg, displacement: i32) -> Place {
    Place::Memory { base: Some(base), index: None, displacement }
}

impl Emitter {
    /// Pushes the register that `value` gives, which may use RDX.
    fn push(&mut self, op: OpRef, value: impl FnOnce(&mut Self) -> Reg) {
        let top = self.read(RSP);
        let target = self.access(op, offset_from(top, -8), 8, AccessKind::Write);
        let value = value(self);
        self.asm.store(8, target, value);
    }

    fn move_stack(&mut self, bytes: i32) {
        self.update(RSP, |e, top| e.asm.lea(8, top, offset_from(top, bytes)));
    }

    fn push_constant(&mut self, op: OpRef, value: u64) {
        self.push(op, |e| {
            e.asm.constant(RDX, value);
            RDX
        });
    }

    /// Pops into RDX, and then drops `extra` more bytes.
    fn pop(&mut self, op: OpRef, extra: u16) {
        let top = self.read(RSP);
        let source = self.access(op, at(top, 0), 8, AccessKind::Read);
        self.asm.load(8, RDX, source);
        self.move_stack(8 + i32::from(extra));
    }

    /// Enters the block whose header is in RSI, unless the budget is spent or the block is unchecked.
    fn chain(&mut self, op: OpRef) {
        self.asm.alu_immediate(alu::SUB, 8, field(offset_of!(Cpu, budget)), op.count.into());
        let spent = self.asm.jump_if(condition::LESS_OR_EQUAL);
        self.asm.load(8, RCX, at(RSI, offset_of!(Op, disp)));
        self.asm.alu(alu::CMP, 8, RCX, field(offset_of!(Cpu, epoch)));
        let unchecked = self.asm.jump_if(condition::NOT_ZERO);
        self.asm.alu_immediate(alu::ADD, 8, RSI, size_of::<Op>() as i32);
        self.asm.jump_through(at(RSI, offset_of!(Op, handler)));
        self.asm.land(spent);
        self.asm.land(unchecked);
    }

    pub(super) fn follow_link(&mut self, op: OpRef) {
        self.asm.constant(RAX, op.as_link());
        self.asm.load(8, RSI, at(RAX, offset_of!(Op, disp)));
        self.chain(op);
        // An `Option<OpRef>` is the pointer.
        self.asm.store(8, field(offset_of!(Cpu, unlinked)), RAX);
        self.asm.load(8, RDX, at(RAX, offset_of!(Op, imm)));
        self.leave();
    }

    /// Returns to the dispatcher with RIP from RDX.
    fn leave(&mut self) {
        self.asm.store(8, field(offset_of!(Cpu, rip)), RDX);
        self.asm.ret();
    }

    /// Jumps to the address in RDX.
    fn jump_to(&mut self, op: OpRef) {
        let asm = &mut self.asm;
        asm.load(4, RAX, RDX);
        asm.shift(shift::SHR, 4, RAX, Some(JUMP_CACHE_SHIFT));
        asm.alu(alu::XOR, 4, RAX, RDX);
        asm.alu_immediate(alu::AND, 4, RAX, JUMP_CACHE_SLOTS as i32 - 1);
        asm.constant(RCX, self.jump_cache);
        asm.load(8, RSI, Place::Memory { base: Some(RCX), index: Some((RAX, 3)), displacement: 0 });
        asm.alu(alu::CMP, 8, RDX, at(RSI, offset_of!(Op, imm)));
        let found = asm.jump_if(condition::ZERO);
        asm.alu_immediate(alu::SUB, 8, field(offset_of!(Cpu, budget)), op.count.into());
        self.leave();
        self.asm.land(found);
        self.chain(op);
        self.leave();
    }

    pub(super) fn control(&mut self, op: OpRef, template: Template) {
        match template {
            Template::Push => {
                self.push(op, |e| e.value(op, op.dst));
                self.move_stack(-8);
            }
            Template::Pop => {
                self.pop(op, 0);
                self.write(op.dst, 8, |e, to| e.asm.load(8, to, RDX));
            }
            Template::Jump => self.follow_link(op),
            Template::JumpIf(number) => {
                let holds = self.condition(number);
                self.detours.push((self.asm.jump_if(holds), op, Detour::TakenBranch));
            }
            Template::JumpIndirect => {
                let target = self.source(op, op.dst, 8);
                self.asm.load(8, RDX, target);
                self.jump_to(op);
            }
            Template::Call => {
                self.push_constant(op, crate::insn::return_address(op));
                self.move_stack(-8);
                self.follow_link(op);
            }
            Template::CallIndirect => {
                self.push_constant(op, op.imm);
                let target = self.read(op.dst);
                self.asm.load(8, RDX, target);
                self.move_stack(-8);
                self.jump_to(op);
            }
            Template::Return => {
                self.pop(op, op.imm as u16);
                self.jump_to(op);
            }
            _ => unreachable!("{template:?} neither moves the stack nor branches"),
        }
    }
}
