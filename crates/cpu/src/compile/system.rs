//! Templates for the kernel's frequent system instructions.

use super::{
    assembler::{RAX, RCX, alu, at, bit, condition},
    emitter::Emitter,
    frame::{BUDGET, field, home},
};
use crate::{
    Cpu,
    flags::IF,
    op::{OpRef, slot},
};
use std::mem::offset_of;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum System {
    DisableInterrupts,
    EnableInterrupts,
    PushFlags,
    SwapGs,
}

const CONTROL_FLAGS: usize = offset_of!(Cpu, control_flags);

impl Emitter<'_> {
    fn enable_interrupts(&mut self, op: OpRef) {
        self.asm.alu_immediate(
            alu::CMP,
            1,
            field(offset_of!(Cpu, stops.when_interruptible)),
            0,
        );
        self.miss_if(condition::NOT_ZERO);
        self.asm
            .bit(bit::SET, 8, field(CONTROL_FLAGS), IF.trailing_zeros() as u8);
        let were_enabled = self.asm.jump_if(condition::CARRY);
        self.asm.load(8, RAX, field(offset_of!(Cpu, horizon)));
        self.asm.alu(alu::SUB, 8, RAX, BUDGET);
        let uncharged = op.count - self.progress.charged;
        self.asm.lea(8, RAX, at(RAX, uncharged.into()));
        self.asm.store(8, field(offset_of!(Cpu, shadow)), RAX);
        self.asm.land(were_enabled);
    }

    pub(super) fn system(&mut self, op: OpRef, instruction: System) {
        match instruction {
            System::DisableInterrupts => {
                self.asm
                    .alu_immediate(alu::AND, 8, field(CONTROL_FLAGS), !(IF as i32));
            }
            System::EnableInterrupts => self.enable_interrupts(op),
            System::PushFlags => self.push(op, |e| {
                e.arithmetic_flags_in_rax();
                e.asm.alu(alu::OR, 8, RAX, field(CONTROL_FLAGS));
                RAX
            }),
            System::SwapGs => {
                let other = field(offset_of!(Cpu, system.kernel_gs_base));
                self.asm.load(8, RAX, home(slot::GS_BASE));
                self.asm.load(8, RCX, other);
                self.asm.store(8, other, RAX);
                self.assign(slot::GS_BASE, 8, RCX);
            }
        }
        self.has_flags = false;
    }
}
