//! Accesses that share a look-up which cannot serve them all.
//!
//! A stack frame or a structure may lie across a page border, and a page table may be read but not written. That would
//! send the rest of the block through the interpreter each time. So a side exit that is often taken for such a reason gets
//! a *bypass*: the rest of its fragment, compiled once more with a look-up for each access. The fragment itself stays as it
//! is, for all other addresses.

use super::{
    emit::Progress,
    host::{Reason, Resume, arena::stub, assembler::Assembler},
};
use crate::{
    Cpu, PAGE_SIZE,
    op::{Counter, OpRef},
    trace::compact::Passage,
};

impl Resume {
    /// Whether the look-up may have failed only because it is shared. `offset` is what it has left in RDX.
    #[inline(always)]
    pub(super) fn wants_bypass(self, offset: u64, user: bool) -> bool {
        let is_at_border = self.shares_look_up && offset < PAGE_SIZE as u64;
        is_at_border || !user && self.look_up.is_some_and(|look_up| !look_up.has_own_intent)
    }
}

impl Cpu {
    /// Call it after the side exit with this number, which leads to `op`, wanted a bypass.
    #[cold]
    #[inline(never)]
    pub(super) fn count_towards_bypass(&mut self, exit: usize, op: OpRef) {
        let count = self.code.blocks.host.bypass_counts.entry(exit).or_default();
        if std::mem::replace(count, *count + 1) == self.translator.hot {
            self.compile_bypass(exit, op);
        }
    }

    fn compile_bypass(&mut self, exit: usize, op: OpRef) {
        let Reason::Resume(resume) = self.code.blocks.host.exits[exit].reason else {
            unreachable!("only a look-up is shared")
        };
        let header = op.header();
        let mut draft = self.draft(header);
        let passed = match &mut draft {
            Some(draft) => self.tracer.continue_passage(draft, resume.passage),
            None => Passage::default(),
        };
        // The operation may have its anchors already, and gets them again. There is room for two in each step.
        if passed.anchors > 2 * (op.count - 1) {
            return;
        }
        let progress = Progress {
            charged: resume.charged,
            stack_lag: resume.stack_lag,
            accesses: resume.accesses,
            pending: resume.pending,
            anchors: passed.anchors,
            stack: passed.stack,
            recipe: resume.recipe,
        };
        let fragment = self.fragment_after(Counter::before(op));
        if let Some(places) = self.emit(header, &fragment, draft, |emitter| {
            emitter.bypass(op, progress)
        }) {
            let mut jump = Assembler::new(stub(exit));
            jump.jump_to(places.start);
            self.code.blocks.host.arena.patch(stub(exit), &jump.bytes);
        }
    }
}
