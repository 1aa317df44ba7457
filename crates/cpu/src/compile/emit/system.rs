//! Templates for the kernel's frequent system instructions.

use super::state::Emitter;
use crate::{
    compile::{
        host::{
            assembler::{RAX, RCX, alu, at, bit, condition, shift},
            trampolines::{BUDGET, field, home},
        },
        template::System,
    },
    context::offset::{self, CONTROL_FLAGS},
    flags::IF,
    gpr,
    insn::FS_BASE_MSR,
    op::{OpRef, slot},
    trace::AccessKind,
};

impl Emitter<'_> {
    fn enable_interrupts(&mut self, op: OpRef) {
        self.asm
            .alu_immediate(alu::CMP, 1, field(offset::STOPS_WHEN_INTERRUPTIBLE), 0);
        self.miss_if(condition::NOT_ZERO);
        self.asm
            .bit(bit::SET, 8, field(CONTROL_FLAGS), IF.trailing_zeros() as u8);
        let were_enabled = self.asm.jump_if(condition::CARRY);
        self.asm.load(8, RAX, field(offset::HORIZON));
        self.asm.alu(alu::SUB, 8, RAX, BUDGET);
        let uncharged = op.count - self.progress.charged;
        self.asm.lea(8, RAX, at(RAX, uncharged.into()));
        self.asm.store(8, field(offset::SHADOW), RAX);
        self.asm.land(were_enabled);
    }

    fn read_selector(&mut self, op: OpRef) {
        let selector = field(offset::SELECTORS + 2 * i32::from(op.src));
        let memory = (op.dst == slot::MEMORY).then(|| self.memory(op, 2, AccessKind::Write));
        self.asm.extend(false, 4, RCX, 2, selector);
        match memory {
            Some(memory) => self.asm.store(2, memory, RCX),
            None if op.size() == 2 => self.change(op.dst, 2, |e, to| e.asm.store(2, to, RCX)),
            None => self.assign(op.dst, 8, RCX),
        }
    }

    /// Leaves any other register, and a base outside the lower half, to the ordinary handler.
    fn write_fs_base(&mut self) {
        let [index, high, low] =
            [gpr::RCX, gpr::RDX, gpr::RAX].map(|number| self.register(number as u8));
        self.asm
            .alu_immediate(alu::CMP, 4, index, FS_BASE_MSR as i32);
        self.miss_if(condition::NOT_ZERO);
        self.asm.load(4, RAX, high);
        self.asm.shift(shift::SHL, 8, RAX, Some(32));
        self.asm.load(4, RCX, low);
        self.asm.alu(alu::OR, 8, RAX, RCX);
        self.asm.alu(alu::CMP, 8, RAX, field(offset::HALVES));
        self.miss_if(condition::NOT_CARRY);
        self.assign(slot::FS_BASE, 8, RAX);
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
            System::ReadSelector => self.read_selector(op),
            System::ReadControl => {
                let control = match op.src {
                    2 => offset::CR2,
                    3 => offset::CR3,
                    _ => offset::CR4,
                };
                self.assign(op.dst, 8, field(control));
            }
            System::WriteMsr => self.write_fs_base(),
            System::InvalidatePage => {}
            System::SwapGs => {
                let other = field(offset::KERNEL_GS_BASE);
                self.asm.load(8, RAX, home(slot::GS_BASE));
                self.asm.load(8, RCX, other);
                self.asm.store(8, other, RAX);
                self.assign(slot::GS_BASE, 8, RCX);
            }
        }
        self.has_flags = false;
    }
}
