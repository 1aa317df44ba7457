//! The code that conditional jumps lead to. It comes after its fragment, or lies aside if it seldom runs.

use super::{
    links::Leap,
    state::{Detour, Emitter, Goal},
};
use crate::{
    compile::host::assembler::{Assembler, Jump, RDX, alu, condition},
    op::Branch,
};

impl Emitter<'_> {
    /// Gives the jump that is to lead here.
    fn put_detour(&mut self, detour: Detour) -> Jump {
        match detour.goal {
            Goal::Branch(op, progress) | Goal::Guard(op, progress) => {
                self.progress = progress;
                if let (Goal::Guard(..), Some(recipe)) = (&detour.goal, progress.recipe) {
                    self.follow_recipe(recipe);
                }
                self.store_deferred_flags();
                self.save_parts(detour.unsaved);
                self.close_run(op);
                self.take_branch(op, Leap::Jump);
            }
            Goal::Stub(stub) => {
                self.save_parts(detour.unsaved);
                self.asm.jump_to(stub);
            }
            Goal::RefillStack {
                writes,
                last_offset,
                stub,
            } => {
                let refills = self.setting.trampolines.refill_stack[usize::from(self.setting.user)];
                self.asm.call_to(refills[usize::from(writes)]);
                self.asm.alu_immediate(alu::CMP, 8, RDX, last_offset);
                self.asm.jump_if_to(condition::BELOW_OR_EQUAL, detour.back);
                self.save_parts(detour.unsaved);
                self.asm.jump_to(stub);
            }
        }
        detour.jump
    }

    /// Gives the code that lies aside, at the place `origin`.
    pub(super) fn put_detours(&mut self, origin: usize) -> Vec<u8> {
        let mut aside = Assembler::new(origin);
        for detour in std::mem::take(&mut self.detours) {
            let is_frequent =
                matches!(detour.goal, Goal::Branch(op, _) if Branch::at(op).was_taken());
            if !is_frequent {
                std::mem::swap(&mut self.asm, &mut aside);
            }
            let place = self.asm.here();
            let jump = self.put_detour(detour);
            if !is_frequent {
                std::mem::swap(&mut self.asm, &mut aside);
            }
            self.asm.land_at(jump, place);
        }
        aside.bytes
    }
}
