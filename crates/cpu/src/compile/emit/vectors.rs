//! The guest's vector registers in host code.
//!
//! Each is loaded into the host's register of the same number when a fragment first needs it. Those that it has
//! written are saved on each way out of the fragment.

use super::state::{Emitter, NO_PARTS, Part, Parts};
use crate::{
    compile::host::{assembler::condition, trampolines::field},
    context::offset,
    fpu::{self, Unit},
};
use iced_x86::{Code, Instruction, MemoryOperand, OpAccess, Register, UsedRegister};

impl Part {
    /// An AVX instruction writes all of a register, and an SSE instruction leaves its upper half alone.
    pub fn written_by(instruction: &Instruction) -> Self {
        match fpu::unit_of(instruction) {
            fpu::AVX => Self::All,
            _ => Self::LowerHalf,
        }
    }
}

pub(super) fn is_written(used: &UsedRegister) -> bool {
    !matches!(used.access(), OpAccess::Read | OpAccess::CondRead)
}

fn home(number: usize) -> MemoryOperand {
    MemoryOperand::with_base_displ(Register::RDI, offset::vector(number).into())
}

pub(super) fn vectors(used: &[UsedRegister]) -> impl Iterator<Item = (usize, &UsedRegister)> {
    let vectors = used
        .iter()
        .filter(|used| used.register().is_vector_register());
    vectors.map(|used| (used.register().number(), used))
}

impl Emitter<'_> {
    /// Exits unless the CPU has each of these bits among its ready units.
    pub(super) fn require_units(&mut self, needs: Unit) {
        let unchecked = needs & !self.units;
        for bit in (0..8)
            .map(|place| 1 << place)
            .filter(|bit| unchecked & bit != 0)
        {
            self.asm
                .test_immediate(1, field(offset::READY_UNITS), bit.into());
            self.miss_if(condition::ZERO);
        }
        self.units |= needs;
    }

    fn load_part(&mut self, number: usize, part: Part, is_vex: bool) {
        let (code, first) = match (part, is_vex) {
            (Part::Nothing, _) => return,
            (Part::All, _) => (Code::VEX_Vmovups_ymm_ymmm256, Register::YMM0),
            (Part::LowerHalf, true) => (Code::VEX_Vmovups_xmm_xmmm128, Register::XMM0),
            (Part::LowerHalf, false) => (Code::Movups_xmm_xmmm128, Register::XMM0),
        };
        let load = Instruction::with2(code, first + number as u32, home(number));
        self.put(&load.expect("a valid form"));
        self.loaded[number] = part;
    }

    fn save_part(&mut self, number: usize, part: Part) {
        let (code, first) = match part {
            Part::Nothing => return,
            Part::All => (Code::VEX_Vmovups_ymmm256_ymm, Register::YMM0),
            Part::LowerHalf => (Code::Movups_xmmm128_xmm, Register::XMM0),
        };
        let store = Instruction::with2(code, home(number), first + number as u32);
        self.put(&store.expect("a valid form"));
    }

    pub(super) fn load_parts(&mut self, parts: Parts) {
        for (number, part) in parts.into_iter().enumerate() {
            self.load_part(number, part, part == Part::All);
        }
    }

    /// For one way out of the fragment. Leaves the flags alone.
    pub(super) fn save_parts(&mut self, parts: Parts) {
        for (number, part) in parts.into_iter().enumerate() {
            self.save_part(number, part);
        }
    }

    /// For all code that follows.
    pub(super) fn save_vectors(&mut self) {
        let unsaved = std::mem::take(&mut self.unsaved);
        self.save_parts(unsaved);
    }

    pub(super) fn load_vectors(&mut self, instruction: &Instruction, used: &[UsedRegister]) {
        let is_vex = fpu::unit_of(instruction) == fpu::AVX;
        for (number, _) in vectors(used).filter(|(_, used)| used.access() != OpAccess::Write) {
            let ymm = Register::YMM0 + number as u32;
            let is_wide =
                (0..instruction.op_count()).any(|operand| instruction.op_register(operand) == ymm);
            let needed = if is_wide { Part::All } else { Part::LowerHalf };
            if self.loaded[number] < needed {
                // The load would overwrite a lower half that is newer.
                let unsaved = std::mem::take(&mut self.unsaved[number]);
                self.save_part(number, unsaved);
                self.load_part(number, needed, is_vex);
            }
        }
    }

    pub(super) fn note_written_vectors(
        &mut self,
        instruction: &Instruction,
        used: &[UsedRegister],
    ) {
        let part = Part::written_by(instruction);
        for (number, _) in vectors(used).filter(|(_, used)| is_written(used)) {
            self.loaded[number] = self.loaded[number].max(part);
            self.unsaved[number] = self.unsaved[number].max(part);
        }
    }

    pub(super) fn clear_upper_halves(&mut self) {
        self.require_units(fpu::AVX);
        self.save_vectors();
        self.asm
            .call_to(self.setting.trampolines.clear_upper_halves);
        self.loaded = NO_PARTS;
    }
}
