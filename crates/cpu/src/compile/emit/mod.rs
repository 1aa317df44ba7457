//! Emits the host code of a fragment.
//!
//! Each module adds methods to the [`Emitter`], and uses only those of the modules before it in this list:
//!
//! | Layer | Modules |
//! |---|---|
//! | what is known | `knowledge`, `state` |
//! | the guest's state | `registers`, `flags`, `vectors`, `anchors` |
//! | its memory | `stack`, `memory`, `operands` |
//! | templates | `moves`, `shifts`, `bits`, `arithmetic`, `same`, `system` |
//! | ways out | `links`, `deferral`, `loops`, `strings`, `control`, `detours` |
//! | the fragment | this one |

mod anchors;
mod arithmetic;
mod bits;
mod control;
mod deferral;
mod detours;
mod flags;
mod knowledge;
mod links;
mod loops;
mod memory;
mod moves;
mod operands;
mod registers;
mod same;
mod shifts;
mod stack;
mod state;
mod strings;
mod system;
mod vectors;

pub(crate) use state::Tools;
pub(super) use state::{Emitter, Fragment, Progress, Setting};

use super::{
    Template,
    host::{
        Reason, STACK,
        assembler::{RAX, RDX, alu, condition},
        trampolines::{near_entry, test_gate},
    },
};
use crate::{
    op::{Header, OpRef},
    trace::Draft,
};
use deferral::Fate;

/// The places in the code of a fragment that other code needs to know.
pub(super) struct Places {
    /// Its far entry, if it starts its block.
    pub entry: Option<usize>,
    /// That of its first operation.
    pub start: usize,
    /// Where it tests the budget, if it is a loop.
    pub loop_test: Option<usize>,
}

/// The code of a fragment.
pub(super) struct Body {
    pub places: Places,
    pub bytes: Vec<u8>,
    pub aside: Vec<u8>,
    pub draft: Option<Draft>,
}

impl Emitter<'_> {
    /// Gives the place of the block's far entry.
    fn entry(&mut self, header: Header) -> usize {
        let far_entry = self.asm.here();
        if self.setting.is_movable {
            // `lea rax, [rdx - offset]`, at the same length for every offset.
            self.asm.bytes.extend([0x48, 0x8d, 0x80 + RDX.0]);
            let offset = header.address() as u32;
            self.asm.bytes.extend(offset.wrapping_neg().to_le_bytes());
            self.asm.alu(alu::CMP, 8, RAX, self.setting.base());
            let misplaced = self.side_exit(header.first(), Reason::Misplaced);
            self.asm.jump_if_to(condition::NOT_ZERO, misplaced);
        }
        assert_eq!(
            self.asm.here(),
            near_entry(far_entry, self.setting.is_movable)
        );
        test_gate(&mut self.asm, self.setting.page);
        let refused = self.side_exit(header.first(), Reason::Refused);
        self.asm.jump_if_to(condition::LESS_OR_EQUAL, refused);
        far_entry
    }

    /// Emits an operation that may set flags.
    fn computation(&mut self, op: OpRef, template: Template) {
        let fate = self.fate_of_flags();
        let stores_flags = matches!(fate, Fate::Stored);
        match template {
            Template::Same(same) => self.same(op, same, stores_flags),
            _ => self.arithmetic(op, template, stores_flags),
        }
        if let Fate::Deferred(recipe) = fate {
            self.progress.recipe = Some(recipe);
            self.has_flags = true;
        } else if template.replaces_flags(op) {
            self.progress.recipe = None;
        }
    }

    /// `starts` is the block, if the fragment is its first.
    pub fn body(mut self, starts: Option<Header>) -> Body {
        let entry = starts.map(|header| self.entry(header));
        let start = self.asm.here();
        let &(last, ending) = self.rest.last().expect("a fragment is not empty");
        self.note_stack();
        if let Some(header) = starts {
            self.start_operation();
            self.open_loop(header);
        }
        while let [(op, template), ref following @ ..] = *self.rest {
            self.keep_cursor_near();
            self.start_operation();
            self.check_loaded_stack();
            // Some templates write their first operand only under a condition.
            if op.dst == STACK {
                self.settle_stack();
            }
            let result = self.derive_result(op, template);
            match template {
                Template::System(instruction) => self.system(op, instruction),
                Template::ClearUpperHalves => self.clear_upper_halves(),
                _ if template.branches() => self.branch(op, template),
                _ if template.only_moves() => self.transfer(op, template),
                _ => self.computation(op, template),
            }
            self.follow_stack(template.stack_move(op));
            self.learn(op.dst, result);
            self.keep_stack_known();
            self.rest = following;
        }
        if !ending.always_leaves() {
            self.save_vectors();
            let next = self.resume_at(last.following(), self.progress);
            self.asm.jump_to(next);
        }
        let aside = self.put_detours(self.aside);
        Body {
            places: Places {
                entry,
                start,
                loop_test: self.own_loop.and_then(|own| own.budget_test),
            },
            aside,
            bytes: self.asm.bytes,
            draft: self.knowledge.map(|knowledge| knowledge.draft),
        }
    }

    /// The code from `op` on, for a side exit that has made this `progress`. Each access has a look-up of its own.
    pub fn bypass(mut self, op: OpRef, progress: Progress) -> Body {
        let start = self.asm.here();
        let skipped = self.rest.iter().take_while(|(other, _)| *other != op);
        self.rest = &self.rest[skipped.count()..];
        self.progress = progress;
        self.is_bypass = true;
        self.recall_stack_pointer();
        self.store_flags_after_exit();
        // The check of a loaded stack pointer leaves by the same stub.
        self.stack_may_be_wild = true;
        let mut body = self.body(None);
        body.places.start = start;
        body
    }
}
