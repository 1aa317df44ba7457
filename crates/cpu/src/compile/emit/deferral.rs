//! Flags that are not stored, because the registers can give them again.
//!
//! Storing the flags costs three instructions. Many are replaced within their fragment, and would be seen only after a
//! side exit or a branch that is seldom taken. Those work them out from the operands, if these are still there.

use super::state::Emitter;
use crate::{
    compile::{
        Template,
        host::{
            STACK,
            assembler::alu,
            flags::{Kind, Recipe},
        },
    },
    op::{OpRef, slot},
};

/// What becomes of the flags that an operation sets.
#[derive(Clone, Copy)]
pub(super) enum Fate {
    Unseen,
    Deferred(Recipe),
    Stored,
}

/// Whether anything could see the flags before one of the `following` operations replaces them all. Any
/// that may exit could.
fn are_needed(following: &[(OpRef, Template)]) -> bool {
    use Template::*;
    for &(op, template) in following {
        match template {
            _ if template.may_exit(op) => return true,
            Binary(alu::ADC | alu::SBB) | MoveIf(_) | SetIf(_) => return true,
            _ if template.replaces_flags(op) => return false,
            _ => {}
        }
    }
    true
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
        let moves_stack = template.stack_move(op).is_some() || template == Template::Pop;
        let writes_first = template != Template::Address
            && op.dst != slot::MEMORY
            && template.overwrites(op, op.dst)
            && uses(op.dst % slot::HIGH_BYTE);
        writes_first || moves_stack && uses(STACK)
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
            if is_spoiled && template.may_exit(op) || matches!(template, MoveIf(_) | SetIf(_)) {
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
            let sees_flags = template.may_exit(op) || matches!(template, MoveIf(_) | SetIf(_));
            if is_spoiled && sees_flags {
                return false;
            }
            match template {
                _ if template.replaces_flags(op) => return true,
                _ if self.closes_loop(op) => return self.carries_flags(op),
                JumpIf(_) if self.takes_detour(op) => {}
                Guard => {}
                _ => match self.spoils(op, template, recipe) {
                    Some(spoils) => is_spoiled |= spoils,
                    None => return false,
                },
            }
        }
        false
    }
}
