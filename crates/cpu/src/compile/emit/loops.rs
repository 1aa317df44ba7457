//! Blocks that branch back to their own start keep their vector registers in the host's from round to round, and
//! need not store their flags.
//!
//! The registers are loaded and their units checked before the first round. The branch goes straight to the round
//! while there is budget. Otherwise it saves the registers and the flags, and is an ordinary branch.

use super::{
    links::Leap,
    state::{Emitter, Loop, Part, Parts},
    vectors::{is_written, vectors},
};
use crate::{
    compile::{
        Template,
        host::{
            assembler::condition,
            trampolines::{BUDGET, BUDGET_TEST, field},
        },
    },
    context::offset,
    fpu::{self, Unit},
    op::{Branch, Header, OpRef},
};

/// What the operations of a round do with vector registers.
#[derive(Default)]
struct Demands {
    units: Unit,
    used: Parts,
    written: Parts,
}

impl Emitter<'_> {
    /// `None` if they use vector registers in more than one encoding.
    fn demands_of(&mut self, round: &[(OpRef, Template)]) -> Option<Demands> {
        let mut demands = Demands::default();
        let mut common_part = None;
        for &(op, template) in round {
            let same = match template {
                Template::Same(same) => same,
                Template::ClearUpperHalves => return None,
                _ => continue,
            };
            let instruction = self.instruction_of(op);
            let part = Part::written_by(&instruction);
            for (number, used) in vectors(self.tools.info.info(&instruction).used_registers()) {
                if *common_part.get_or_insert(part) != part || same.needs & fpu::X87_LENT != 0 {
                    return None;
                }
                demands.units |= same.needs;
                demands.used[number] = part;
                if is_written(used) {
                    demands.written[number] = part;
                }
            }
        }
        Some(demands)
    }

    /// Call it before the first operation of the block at `header`.
    pub(super) fn open_loop(&mut self, header: Header) {
        let fragment = self.rest;
        let leads_back = |&(op, template): &(OpRef, Template)| {
            matches!(template, Template::Jump | Template::JumpIf(_))
                && Branch::at(op).target() == header.address()
        };
        let Some(last) = fragment.iter().position(leads_back) else {
            return;
        };
        let Some(demands) = self.demands_of(&fragment[..last]) else {
            return;
        };
        self.require_units(demands.units);
        self.load_parts(demands.used);
        self.unsaved = demands.written;
        self.progress.recipe = self.carried_recipe(&fragment[..last]);
        let carries_flags = self.progress.recipe.is_some();
        if carries_flags {
            let kept = field(offset::BUDGET_BEFORE_LOOP);
            self.asm.store(8, kept, BUDGET);
        }
        self.own_loop = Some(Loop {
            carries_flags,
            branch: fragment[last].0,
            head: self.asm.here(),
            budget_test: None,
        });
    }

    /// Takes the branch that closes the loop.
    pub(super) fn close_loop(&mut self) {
        let own_loop = self.own_loop.expect("the loop is open");
        self.close_run(own_loop.branch);
        self.own_loop = Some(Loop {
            budget_test: Some(self.asm.here()),
            ..own_loop
        });
        self.asm.bytes.extend(BUDGET_TEST);
        self.asm.jump_if_to(condition::GREATER, own_loop.head);
        if let Some(recipe) = self.progress.recipe {
            self.follow_recipe(recipe);
            self.store_deferred_flags();
        }
        self.save_parts(self.unsaved);
        self.take_branch(own_loop.branch, Leap::Jump);
    }
}
