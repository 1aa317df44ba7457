//! The guest's vector registers in host code.
//!
//! Each is loaded into the host's register of the same number when a stretch first needs it, and stored
//! whenever it is written. So the CPU's own copy is always right, and a departure has nothing to save.

use super::{
    assembler::{Place, RAX, condition},
    emitter::Emitter,
    frame::{BIAS, field},
    same::is_written,
};
use crate::{
    Cpu,
    fpu::{self, Unit},
};
use iced_x86::{Code, Instruction, MemoryOperand, OpAccess, Register, UsedRegister};
use std::mem::offset_of;

/// How much of a guest's vector register the host's holds.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Loaded {
    #[default]
    Nothing,
    LowerHalf,
    All,
}

/// Where in the CPU a guest's vector register lies.
pub(super) fn offset_of_vector(number: usize) -> usize {
    offset_of!(Cpu, fpu) + fpu::offset_of_vector(number as u8)
}

fn home(number: usize) -> MemoryOperand {
    MemoryOperand::with_base_displ(Register::RDI, offset_of_vector(number) as i64 - BIAS as i64)
}

fn vectors(used: &[UsedRegister]) -> impl Iterator<Item = (usize, &UsedRegister)> {
    let vectors = used
        .iter()
        .filter(|used| used.register().is_vector_register());
    vectors.map(|used| (used.register().number(), used))
}

impl Emitter<'_> {
    /// Departs unless the CPU has each of these bits among its ready units.
    pub(super) fn require_units(&mut self, needs: Unit) {
        let unchecked = needs & !self.units;
        for bit in (0..8)
            .map(|place| 1 << place)
            .filter(|bit| unchecked & bit != 0)
        {
            self.asm
                .test_immediate(1, field(offset_of!(Cpu, units) + fpu::READY), bit.into());
            self.miss_if(condition::ZERO);
        }
        self.units |= needs;
    }

    /// A host address has the guest's offset in its page. Uses RAX.
    pub(super) fn check_alignment(&mut self, memory: Place, alignment: usize) {
        if alignment > 1 {
            self.asm.lea(4, RAX, memory);
            self.asm.test_immediate(1, RAX, alignment as i32 - 1);
            self.miss_if(condition::NOT_ZERO);
        }
    }

    pub(super) fn load_vectors(&mut self, instruction: &Instruction, used: &[UsedRegister]) {
        let is_vex = fpu::unit_of(instruction) == fpu::AVX;
        for (number, _) in vectors(used).filter(|(_, used)| used.access() != OpAccess::Write) {
            let xmm = Register::XMM0 + number as u32;
            let ymm = Register::YMM0 + number as u32;
            let is_wide =
                (0..instruction.op_count()).any(|operand| instruction.op_register(operand) == ymm);
            let (needed, code, register) = match (is_wide, is_vex) {
                (true, _) => (Loaded::All, Code::VEX_Vmovups_ymm_ymmm256, ymm),
                (false, true) => (Loaded::LowerHalf, Code::VEX_Vmovups_xmm_xmmm128, xmm),
                (false, false) => (Loaded::LowerHalf, Code::Movups_xmm_xmmm128, xmm),
            };
            if self.vectors[number] < needed {
                self.put(&Instruction::with2(code, register, home(number)).expect("a valid form"));
                self.vectors[number] = needed;
            }
        }
    }

    /// An AVX instruction writes all of a register, and an SSE instruction leaves its upper half alone.
    pub(super) fn store_vectors(&mut self, instruction: &Instruction, used: &[UsedRegister]) {
        let is_vex = fpu::unit_of(instruction) == fpu::AVX;
        for (number, _) in vectors(used).filter(|(_, used)| is_written(used)) {
            let (written, code, first) = match is_vex {
                true => (Loaded::All, Code::VEX_Vmovups_ymmm256_ymm, Register::YMM0),
                false => (Loaded::LowerHalf, Code::Movups_xmmm128_xmm, Register::XMM0),
            };
            let store = Instruction::with2(code, home(number), first + number as u32);
            self.put(&store.expect("a valid form"));
            self.vectors[number] = self.vectors[number].max(written);
        }
    }

    pub(super) fn clear_upper_halves(&mut self) {
        self.require_units(fpu::AVX);
        self.asm.call_to(self.setting.frame.clear_upper_halves);
        self.vectors = Default::default();
    }
}
