//! Goes through a stretch of operations, and keeps what is known between them.

use super::{
    Template, arena,
    assembler::{Assembler, Jump, RAX, alu, condition},
    departure::{Departure, Reason},
    flags::are_needed,
    frame::{BODY, BUDGET_CHECK, Frame, NEAR_ENTRY, REFUSAL, field},
    memory::Window,
};
use crate::{Cpu, fpu::Unit, op::OpRef};
use std::mem::offset_of;

#[derive(Clone, Copy)]
pub(super) struct Setting {
    pub user: bool,
    pub traced: bool,
    pub frame: Frame,
}

/// What the code so far has done of the bookkeeping.
#[derive(Clone, Copy, Default)]
pub(super) struct Progress {
    /// The instructions taken from the budget.
    pub charged: u8,
    /// The accesses traced, and how many of them the cursor has yet to pass.
    pub accesses: u8,
    pub pending: u8,
}

pub(super) struct Emitter<'a> {
    pub asm: Assembler,
    pub setting: Setting,
    departures: &'a mut Vec<Departure>,
    /// The operation at hand, and those after it.
    pub rest: &'a [(OpRef, Template)],
    pub progress: Progress,
    /// The progress before the operation at hand, and the stub that resumes there once it has one.
    resumption: (Progress, Option<usize>),
    /// Whether the host's flags are the guest's.
    pub has_flags: bool,
    pub window: Option<Window>,
    /// The vector units that are known to be ready.
    pub units: Unit,
    /// The taken conditional branches whose code comes after the stretch.
    pub detours: Vec<(Jump, OpRef, Progress)>,
}

impl<'a> Emitter<'a> {
    pub fn new(
        setting: Setting,
        origin: usize,
        departures: &'a mut Vec<Departure>,
        stretch: &'a [(OpRef, Template)],
    ) -> Self {
        Self {
            asm: Assembler::new(origin),
            setting,
            departures,
            rest: stretch,
            progress: Progress::default(),
            resumption: Default::default(),
            has_flags: false,
            window: None,
            units: 0,
            detours: Vec::new(),
        }
    }

    /// Gives the place of the departure's stub.
    pub fn departure(&mut self, op: OpRef, reason: Reason) -> usize {
        self.departures.push(Departure { op, reason });
        arena::stub(self.departures.len() - 1)
    }

    fn resume_at(
        &mut self,
        op: OpRef,
        Progress {
            charged,
            accesses,
            pending,
        }: Progress,
    ) -> usize {
        self.departure(
            op,
            Reason::Resume {
                charged,
                accesses,
                pending,
            },
        )
    }

    /// Leaves the operation at hand to its ordinary handler if the host's condition holds. Nothing of it
    /// may be done yet.
    pub fn miss_if(&mut self, condition: u8) {
        let (progress, stub) = self.resumption;
        let stub = stub.unwrap_or_else(|| self.resume_at(self.rest[0].0, progress));
        self.resumption.1 = Some(stub);
        self.asm.jump_if_to(condition, stub);
        self.has_flags = false;
    }

    /// Starts a block whose page has its epoch in `slot`. Gives the place of its entry.
    pub fn entry(&mut self, header: OpRef, slot: u16) -> usize {
        let refused = self.departure(header, Reason::Refused);
        self.asm.jump_to(refused);
        let entry = self.asm.here();
        self.asm.load(8, RAX, field(offset_of!(Cpu, epoch)));
        self.asm.alu(
            alu::CMP,
            8,
            RAX,
            field(offset_of!(Cpu, tables.page_epochs) + 8 * usize::from(slot)),
        );
        self.asm.bytes.extend([
            0x70 + condition::NOT_ZERO,
            (REFUSAL + NEAR_ENTRY).wrapping_neg() as u8,
        ]);
        self.asm.bytes.extend(BUDGET_CHECK);
        assert_eq!(self.asm.here(), entry + BODY);
        entry
    }

    /// Gives the place of the stretch's first operation, and all the code.
    pub fn body(mut self) -> (usize, Vec<u8>) {
        let (start, &(last, ending)) = (
            self.asm.here(),
            self.rest.last().expect("a stretch is not empty"),
        );
        while let [(op, template), ref following @ ..] = *self.rest {
            self.keep_cursor_near();
            self.resumption = (self.progress, None);
            match template {
                _ if template.branches() => self.branch(op, template),
                _ if template.only_moves() => self.transfer(op, template),
                _ => self.arithmetic(op, template, are_needed(following)),
            }
            self.rest = following;
        }
        if !ending.always_leaves() {
            let next = self.resume_at(last.next(), self.progress);
            self.asm.jump_to(next);
        }
        for (jump, op, progress) in std::mem::take(&mut self.detours) {
            self.asm.land(jump);
            self.progress = progress;
            self.close_run(op);
            self.link(op, |asm, stub| asm.jump_to(stub));
        }
        (start, self.asm.bytes)
    }
}
