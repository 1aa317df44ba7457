//! Templates that move data to and from vector registers, by way of the host's XMM0.

use super::{
    Template,
    assembler::{Place, RAX, condition},
    emitter::Emitter,
    frame::field,
};
use crate::{
    Cpu,
    fpu::{self, Unit},
    op::{OpRef, slot},
    trace::AccessKind,
};
use std::mem::offset_of;

fn vector(number: u8) -> Place {
    field(offset_of!(Cpu, fpu) + fpu::offset_of_vector(number))
}

impl Emitter<'_> {
    fn require_unit(&mut self, unit: Unit) {
        if self.units & unit == 0 {
            self.asm
                .test_immediate(1, field(offset_of!(Cpu, units) + fpu::READY), unit.into());
            self.miss_if(condition::ZERO);
            self.units |= unit;
        }
    }

    /// The place of a vector register, or of memory whose address has none of the bits in `op.imm`.
    fn vector_operand(&mut self, op: OpRef, place: u8, size: usize, kind: AccessKind) -> Place {
        if place != slot::MEMORY {
            return vector(place);
        }
        let memory = self.memory(op, size, kind);
        if op.imm != 0 {
            self.asm.lea(4, RAX, memory);
            self.asm.test_immediate(1, RAX, op.imm as i32);
            self.miss_if(condition::NOT_ZERO);
        }
        memory
    }

    /// An AVX instruction that writes `size` bytes of a register clears what lies above the first 16.
    fn clear_upper_half(&mut self, register: u8, unit: Unit, size: usize) {
        if unit == fpu::AVX && size <= 16 {
            self.asm.clear_vector();
            self.asm.store_vector(16, vector(register).plus(16));
        }
    }

    fn vector_move(&mut self, op: OpRef, unit: Unit, size: usize) {
        self.require_unit(unit);
        let from = self.vector_operand(op, op.src, size, AccessKind::Read);
        let to = self.vector_operand(op, op.dst, size, AccessKind::Write);
        for half in (0..size as i32).step_by(16) {
            self.asm.load_vector(size.min(16), from.plus(half));
            self.asm.store_vector(
                if op.dst == slot::MEMORY {
                    size.min(16)
                } else {
                    16
                },
                to.plus(half),
            );
        }
        if op.dst != slot::MEMORY {
            self.clear_upper_half(op.dst, unit, size);
        }
    }

    /// Writes the 16 bytes that `emit` puts into XMM0 to the first operand.
    fn set_vector(&mut self, op: OpRef, unit: Unit, emit: impl FnOnce(&mut Self)) {
        self.require_unit(unit);
        emit(self);
        self.asm.store_vector(16, vector(op.dst));
        self.clear_upper_half(op.dst, unit, 16);
    }

    pub(super) fn vector(&mut self, op: OpRef, template: Template) {
        match template {
            Template::VectorMove { unit, size } => self.vector_move(op, unit, size.into()),
            Template::VectorClear(unit) => self.set_vector(op, unit, |e| e.asm.clear_vector()),
            Template::ToVector { unit, size } => self.set_vector(op, unit, |e| {
                let from = e.register(op.src);
                e.asm.fill_vector(size.into(), from);
            }),
            Template::ClearUpperHalves => {
                self.require_unit(fpu::AVX);
                self.asm.clear_vector();
                (0..16).for_each(|register| self.asm.store_vector(16, vector(register).plus(16)));
            }
            _ => unreachable!("{template:?} does more than move"),
        }
    }
}
