//! The guest's arithmetic flags in host code.
//!
//! The values are exactly those of the ordinary handlers.

use super::state::Emitter;
use crate::{
    compile::host::{
        assembler::{Place, RAX, RCX, Reg, alu, at, bit, condition, shift},
        flags::{Kind, OVERFLOW, Recipe, WITHOUT_AF},
        trampolines::{BUDGET, field},
    },
    context::offset,
    flags::{AF, FIXED, OF, ZF},
    op::slot,
};

const CARRY_BIT: u8 = 8;
const LAHF: u8 = 0x9f;
const SAHF: u8 = 0x9e;
const MOV_AL: u8 = 0xb0;
const OR_AH_CL: [u8; 2] = [0x08, 0xcc];

fn stored() -> Place {
    field(offset::FLAGS)
}

impl Emitter<'_> {
    /// Makes the host's flags the guest's. May use RAX.
    pub(super) fn load_flags(&mut self) {
        if std::mem::replace(&mut self.has_flags, true) {
            return;
        }
        if let Some(recipe) = self.progress.recipe {
            return self.follow_recipe(recipe);
        }
        self.asm.extend(false, 4, RAX, 2, stored());
        // A rotation by one sets OF if the bits that become the top two differ.
        self.asm.sized(1, 0xd0, shift::ROR, RAX);
        self.asm.bytes.push(SAHF);
    }

    /// Makes the host's CF the guest's.
    pub(super) fn load_carry(&mut self) {
        if !self.has_flags {
            self.asm.bit(bit::TEST, 2, stored(), CARRY_BIT);
        }
    }

    /// After an instruction that defines all flags. Uses RAX, as the methods below do.
    pub(super) fn store_flags(&mut self) {
        self.asm.bytes.push(LAHF);
        self.asm.set_if(condition::OVERFLOW, RAX);
        self.asm.store(2, stored(), RAX);
        self.has_flags = true;
    }

    /// After an instruction that defines CF, SF, ZF and PF. The guest's OF and AF are clear.
    pub(super) fn store_logic_flags(&mut self) {
        self.asm.bytes.extend([LAHF, MOV_AL, WITHOUT_AF as u8]);
        self.asm.store(2, stored(), RAX);
    }

    /// The same, but OF is the low bit of what `overflow` puts into AL. AH has the host's flags by then.
    pub(super) fn store_shift_flags(&mut self, overflow: impl FnOnce(&mut Self)) {
        self.asm.bytes.push(LAHF);
        overflow(self);
        self.asm.alu_immediate(
            alu::AND,
            4,
            RAX,
            0xff00 & !(AF as i32) << 8 | i32::from(OVERFLOW),
        );
        self.asm.store(2, stored(), RAX);
    }

    /// After a multiplication, whose host flags say only whether it overflowed. Uses RCX.
    pub(super) fn store_product_flags(&mut self, size: usize, product: Reg) {
        self.asm.set_if(condition::OVERFLOW, RCX);
        self.asm.test(size, product, product);
        self.store_shift_flags(|e| {
            e.asm.bytes.extend(OR_AH_CL);
            e.asm.load(1, RAX, RCX);
        });
    }

    /// After a count of the bits in RCX.
    pub(super) fn store_count_flags(&mut self, count: Reg) {
        self.asm.test(8, RCX, RCX);
        self.asm.set_if(condition::ZERO, RCX);
        self.asm.test(4, count, count);
        self.store_shift_flags(|e| {
            e.asm.bytes.extend(OR_AH_CL);
            e.asm.store_immediate(1, RAX.into(), 0);
        });
    }

    /// After an instruction that defines CF and leaves its result in a guest register. Uses RCX.
    pub(super) fn store_result_flags(&mut self, size: usize, register: u8) {
        self.asm.set_if(condition::CARRY, RCX);
        let result = self.read(register, RAX);
        self.asm.test(size, result, result);
        self.store_shift_flags(|e| {
            e.asm.bytes.extend(OR_AH_CL);
            e.asm.store_immediate(1, RAX.into(), 0);
        });
        self.has_flags = false;
    }

    pub(super) fn set_zero_flag(&mut self) {
        self.asm
            .alu_immediate(alu::OR, 2, stored(), (ZF as i32) << 8);
    }

    /// Unpacks them, and adds the bit that is always set. Uses RCX.
    pub(super) fn arithmetic_flags_in_rax(&mut self) {
        let moved = |e: &mut Self, bit: u16, to: u64| {
            e.asm.extend(false, 4, RCX, 2, stored());
            e.asm.alu_immediate(alu::AND, 4, RCX, bit.into());
            e.asm
                .shift(shift::SHL, 4, RCX, Some((to.ilog2() - bit.ilog2()) as u8));
        };
        self.asm.extend(false, 4, RAX, 2, stored());
        self.asm.shift(shift::SHR, 4, RAX, Some(8));
        moved(self, WITHOUT_AF, AF);
        self.asm.alu(alu::OR, 4, RAX, RCX);
        self.asm.alu(alu::XOR, 4, RAX, RCX);
        moved(self, OVERFLOW, OF);
        self.asm.alu(alu::OR, 4, RAX, RCX);
        self.asm.alu_immediate(alu::OR, 4, RAX, FIXED as i32);
    }

    /// Takes CF from the host, and OF too if `with_overflow`, and keeps the rest.
    pub(super) fn merge_carry(&mut self, with_overflow: bool) {
        self.asm.bytes.push(LAHF);
        self.asm.set_if(condition::OVERFLOW, RAX);
        let taken = 1 << CARRY_BIT | i32::from(with_overflow);
        self.asm.alu(alu::XOR, 2, RAX, stored());
        self.asm.alu_immediate(alu::AND, 4, RAX, taken);
        self.asm.alu_into(alu::XOR, 2, stored(), RAX);
    }

    /// Makes the host's flags those of the recipe. Uses RAX.
    pub(super) fn follow_recipe(&mut self, recipe: Recipe) {
        let size = usize::from(recipe.size);
        let first = self.register(recipe.first);
        let second = (recipe.second != slot::IMMEDIATE).then(|| self.register(recipe.second));
        self.asm.load(8, RAX, first);
        let operations: &[u8] = match recipe.kind {
            Kind::Compare => &[alu::CMP],
            Kind::Test => &[alu::AND],
            Kind::Add => &[alu::SUB, alu::ADD],
            Kind::Subtract => &[alu::ADD, alu::SUB],
        };
        for &operation in operations {
            match second {
                Some(second) => self.asm.alu(operation, size, RAX, second),
                None => self
                    .asm
                    .alu_immediate(operation, size, RAX, recipe.immediate),
            }
        }
    }

    /// Stores the flags where a side exit would work them out.
    pub(super) fn store_flags_after_exit(&mut self) {
        let Some(recipe) = self.progress.recipe else {
            return;
        };
        let first_round = recipe.is_carried.then(|| {
            let before_loop = field(offset::BUDGET_BEFORE_LOOP);
            self.asm
                .lea(8, RAX, at(BUDGET, self.progress.charged.into()));
            self.asm.alu(alu::CMP, 8, RAX, before_loop);
            self.asm.jump_if(condition::ZERO)
        });
        self.follow_recipe(recipe);
        self.store_deferred_flags();
        if let Some(jump) = first_round {
            self.asm.land(jump);
        }
        self.has_flags = false;
    }

    /// The host's flags must be the guest's.
    pub(super) fn store_deferred_flags(&mut self) {
        match self.progress.recipe.take() {
            Some(recipe) if recipe.kind == Kind::Test => self.store_logic_flags(),
            Some(_) => self.store_flags(),
            None => {}
        }
    }
}
