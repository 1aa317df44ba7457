//! Accesses that share a look-up, but lie on both sides of a page border.
//!
//! A stack frame or a structure that lies there does so each time, and would send the rest of its block through the
//! interpreter. So a departure that is often taken for this reason gets a *bypass*: the rest of its stretch, compiled
//! once more with a look-up for each access. The stretch itself stays as it is, for all other addresses.

use super::{
    Template,
    arena::stub,
    assembler::Assembler,
    departure::{Departure, Reason, Resume},
    emitter::{Body, Emitter, Progress},
};
use crate::{
    Cpu, PAGE_SIZE,
    op::{Counter, OpRef},
    trace::compact::Passage,
};

impl Resume {
    /// Whether only the page's end made the look-up fail. `offset` is what that has left in RDX.
    #[inline(always)]
    pub(super) fn is_at_border(self, offset: u64) -> bool {
        self.shares_look_up && offset < PAGE_SIZE as u64
    }
}

impl Cpu {
    /// Call it after the departure with this number was taken at a border.
    #[cold]
    #[inline(never)]
    pub(super) fn note_border(&mut self, departure: usize) {
        let count = self.blocks.compiled.borders.entry(departure).or_default();
        if std::mem::replace(count, *count + 1) == self.hot {
            self.compile_bypass(departure);
        }
    }

    /// The operations from `op` to the end of its stretch.
    fn rest_of_stretch(&self, op: OpRef) -> Vec<(OpRef, Template)> {
        let mut stretch = self.stretch_after(Counter::before(op));
        stretch.retain(|(other, _)| other.position >= op.position);
        stretch
    }

    fn compile_bypass(&mut self, departure: usize) {
        let Departure { op, reason, .. } = self.blocks.compiled.departures[departure];
        let Reason::Resume(resume) = reason else {
            unreachable!("only a look-up meets a border")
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
            accesses: resume.accesses,
            pending: resume.pending,
            anchors: passed.anchors,
            stack: passed.stack,
            recipe: resume.recipe,
        };
        let rest = self.rest_of_stretch(op);
        if let Some(places) = self.emit(header, &rest, draft, |emitter| emitter.bypass(progress)) {
            let mut jump = Assembler::new(stub(departure));
            jump.jump_to(places.start);
            let arena = &mut self.blocks.compiled.arena;
            arena.patch(stub(departure), &jump.bytes);
        }
    }
}

impl Emitter<'_> {
    /// The code that goes on from a departure which has made this `progress`.
    fn bypass(mut self, progress: Progress) -> Body {
        let start = self.asm.here();
        self.progress = progress;
        self.is_bypass = true;
        self.recall_stack_pointer();
        self.store_flags_after_departure();
        // The check of a loaded stack pointer departs by the same stub.
        self.stack_may_be_wild = true;
        let mut body = self.body(None);
        body.places.start = start;
        body
    }
}
