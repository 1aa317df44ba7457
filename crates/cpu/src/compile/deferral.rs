//! Flags that are not stored, because the registers can give them again.
//!
//! Storing the flags costs three instructions. Many are replaced within their stretch, and would be seen only after a
//! departure or a branch that is seldom taken. Those work them out from the operands, if these are still there.

use super::{
    Template,
    assembler::{RAX, alu, at, condition},
    emitter::Emitter,
    flags::are_needed,
    frame::{BUDGET, field},
    memory::STACK,
};
use crate::{
    Cpu,
    flags::Flags,
    op::{OpRef, slot},
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Compare,
    Test,
    /// The first operand holds the result.
    Add,
    Subtract,
}

/// How the flags follow from two operands.
#[derive(Clone, Copy)]
pub(super) struct Recipe {
    kind: Kind,
    size: u8,
    first: u8,
    /// A register, or [`slot::IMMEDIATE`].
    second: u8,
    immediate: i32,
    /// It is from the end of a [loop](super::loops), and so does not hold in the first round.
    is_carried: bool,
}

/// What becomes of the flags that an operation sets.
#[derive(Clone, Copy)]
pub(super) enum Fate {
    Unseen,
    Deferred(Recipe),
    Stored,
}

impl Recipe {
    fn of(op: OpRef, template: Template) -> Option<Self> {
        let (kind, second) = match template {
            Template::Binary(alu::CMP) => (Kind::Compare, op.src),
            Template::Test => (Kind::Test, op.src),
            Template::Binary(alu::AND | alu::OR | alu::XOR) => (Kind::Test, op.dst),
            Template::Binary(alu::ADD) if op.src != op.dst => (Kind::Add, op.src),
            Template::Binary(alu::SUB) if op.src != op.dst => (Kind::Subtract, op.src),
            _ => return None,
        };
        let is_whole_register = |number: u8| number < 16;
        let is_plain =
            is_whole_register(op.dst) && (is_whole_register(second) || second == slot::IMMEDIATE);
        is_plain.then_some(Self {
            kind,
            size: op.aux,
            first: op.dst,
            second,
            immediate: op.imm as i32,
            is_carried: false,
        })
    }

    /// Whether an operation that only moves data overwrites an operand.
    fn is_spoiled_by(self, op: OpRef, template: Template) -> bool {
        let uses = |number: u8| self.first == number || self.second == number;
        let writes_first = !matches!(template, Template::Push | Template::Address)
            && op.dst != slot::MEMORY
            && uses(op.dst % slot::HIGH_BYTE);
        writes_first || matches!(template, Template::Push | Template::Pop) && uses(STACK)
    }

    /// Call it after a departure, once the budget is that of the block's start.
    pub fn restore_flags(self, cpu: &mut Cpu) {
        let is_first_round = cpu.budget == cpu.context.budget_before_loop;
        if !(self.is_carried && is_first_round) {
            cpu.flags = self.flags(cpu);
        }
    }

    fn flags(self, cpu: &Cpu) -> Flags {
        let size = usize::from(self.size);
        let first = cpu.register(self.first, size);
        let second = match self.second {
            slot::IMMEDIATE => self.immediate as u64,
            number => cpu.register(number, size),
        };
        let (subtracts, before) = match self.kind {
            Kind::Test => return Flags::of(first & second, size, false, false),
            Kind::Compare => (true, first),
            Kind::Add => (false, first.wrapping_sub(second)),
            Kind::Subtract => (true, first.wrapping_add(second)),
        };
        let mut flags = Flags::default();
        flags.add_or_subtract(subtracts, before, second, false, size);
        flags
    }
}

impl Emitter<'_> {
    /// For the operation at hand.
    pub(super) fn fate_of_flags(&self) -> Fate {
        let [(op, template), ref following @ ..] = *self.rest else {
            unreachable!("there is an operation at hand")
        };
        if !are_needed(following) {
            return Fate::Unseen;
        }
        match Recipe::of(op, template) {
            Some(recipe) if self.lasts(recipe, following) => Fate::Deferred(recipe),
            _ => Fate::Stored,
        }
    }

    /// For an operation that leaves the flags alone, does not branch, and whose registers are known: whether it
    /// overwrites an operand of the recipe.
    fn spoils(&self, op: OpRef, template: Template, recipe: Recipe) -> Option<bool> {
        use Template::*;
        match template {
            Move | Extend { .. } | Lea | Address | Push | Pop | MoveIf(_) | SetIf(_) => {
                Some(recipe.is_spoiled_by(op, template))
            }
            Same(same) if same.needs != 0 && !template.replaces_flags(op) => {
                let instruction = self.instruction_of(op);
                let is_plain =
                    instruction.rflags_read() == 0 && !instruction.op0_register().is_gpr();
                is_plain.then_some(false)
            }
            _ => None,
        }
    }

    /// The recipe for the flags at the end of `round`, if it also serves the start of the next one.
    pub(super) fn carried_recipe(&self, round: &[(OpRef, Template)]) -> Option<Recipe> {
        use Template::*;
        let last = round
            .iter()
            .rposition(|&(op, template)| template.replaces_flags(op))?;
        let recipe = Recipe::of(round[last].0, round[last].1)?;
        for &(op, template) in &round[last + 1..] {
            if !matches!(template, JumpIf(_)) && self.spoils(op, template, recipe)? {
                return None;
            }
        }
        let mut is_spoiled = false;
        for &(op, template) in round {
            if is_spoiled && template.may_depart(op) || matches!(template, MoveIf(_) | SetIf(_)) {
                return None;
            }
            if template.replaces_flags(op) {
                break;
            }
            is_spoiled |= self.spoils(op, template, recipe)?;
        }
        Some(Recipe {
            is_carried: true,
            ..recipe
        })
    }

    /// Whether the recipe serves each of the `following` operations that could see the flags, until one replaces them.
    fn lasts(&self, recipe: Recipe, following: &[(OpRef, Template)]) -> bool {
        use Template::*;
        let mut is_spoiled = false;
        for &(op, template) in following {
            let sees_flags = template.may_depart(op) || matches!(template, MoveIf(_) | SetIf(_));
            if is_spoiled && sees_flags {
                return false;
            }
            match template {
                _ if template.replaces_flags(op) => return true,
                _ if self.closes_loop(op) => return self.carries_flags(op),
                JumpIf(_) if self.takes_detour(op) => {}
                _ => match self.spoils(op, template, recipe) {
                    Some(spoils) => is_spoiled |= spoils,
                    None => return false,
                },
            }
        }
        false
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

    /// Does what [`Recipe::restore_flags`] does.
    pub(super) fn store_flags_after_departure(&mut self) {
        let Some(recipe) = self.progress.recipe else {
            return;
        };
        let first_round = recipe.is_carried.then(|| {
            let before_loop = field(std::mem::offset_of!(Cpu, context.budget_before_loop));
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
