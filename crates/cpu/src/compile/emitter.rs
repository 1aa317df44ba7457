//! Goes through a stretch of operations, and keeps what is known between them.

use super::{
    Template,
    anchors::Knowledge,
    arena,
    assembler::{Assembler, Jump, Place, RAX, RDX, alu, condition},
    departure::{Departure, Reason},
    flags::are_needed,
    frame::{Entrance, Frame, field},
    loops::Loop,
    memory::Window,
    vectors::{NO_PARTS, Parts},
};
use crate::{
    Cpu,
    blocks::Stamp,
    fpu::Unit,
    op::{Header, OpRef},
    trace::{Code, Draft, compact::Derived},
};
use iced_x86::{Decoder, DecoderOptions, Encoder, Instruction, InstructionInfoFactory};
use std::mem::offset_of;

#[derive(Clone, Copy)]
pub(super) struct Setting {
    pub user: bool,
    pub traced: bool,
    pub is_movable: bool,
    /// The number of the block's code page.
    pub page: u16,
    pub frame: Frame,
}

impl Setting {
    fn stamp(self, part: usize) -> Place {
        field(offset_of!(Cpu, tables.stamps) + size_of::<Stamp>() * usize::from(self.page) + part)
    }

    /// Where the base of the block's code page is kept.
    pub fn base(self) -> Place {
        self.stamp(offset_of!(Stamp, base))
    }
}

/// Kept between blocks, for the sake of their buffers.
pub(super) struct Tools {
    encoder: Encoder,
    pub info: InstructionInfoFactory,
}

impl Default for Tools {
    fn default() -> Self {
        Self {
            encoder: Encoder::new(64),
            info: InstructionInfoFactory::new(),
        }
    }
}

/// What the code so far has done of the bookkeeping.
#[derive(Clone, Copy, Default)]
pub(super) struct Progress {
    /// The instructions taken from the budget.
    pub charged: u8,
    /// The accesses traced, and how many of them the cursor has yet to pass.
    pub accesses: u8,
    pub pending: u8,
    /// Of a compact trace: the anchors, which all lie beyond the cursor, and the stack pointer.
    pub anchors: u8,
    pub stack: Derived,
}

/// Where the interpreter takes over if the operation at hand departs.
#[derive(Clone, Copy, Default)]
pub(super) struct Resumption {
    /// That before the operation.
    pub progress: Progress,
    /// The place of the departure's stub, once there is one.
    pub stub: Option<usize>,
}

/// The code of a stretch.
pub(super) struct Body {
    /// The place of its first operation.
    pub start: usize,
    pub bytes: Vec<u8>,
    pub draft: Option<Draft>,
    /// See [`Loop::budget_test`].
    pub loop_test: Option<usize>,
}

/// A conditional jump whose code comes after the stretch. That starts by saving the vector registers.
pub(super) struct Detour {
    pub jump: Jump,
    pub unsaved: Parts,
    pub goal: Goal,
}

pub(super) enum Goal {
    /// The guest's branch is taken.
    Branch(OpRef, Progress),
    /// The place of a departure's stub.
    Stub(usize),
}

pub(super) struct Emitter<'a> {
    pub asm: Assembler,
    pub setting: Setting,
    departures: &'a mut Vec<Departure>,
    pub tools: &'a mut Tools,
    code: &'a Code,
    /// The operation at hand, and those after it.
    pub rest: &'a [(OpRef, Template)],
    pub progress: Progress,
    pub resumption: Resumption,
    /// `None` unless the trace is compact.
    pub knowledge: Option<Knowledge>,
    /// Whether the host's flags are the guest's.
    pub has_flags: bool,
    pub window: Option<Window>,
    /// The vector units that are known to be ready.
    pub units: Unit,
    /// What the host's vector registers hold of the guest's, and what of that is nowhere else.
    pub loaded: Parts,
    pub unsaved: Parts,
    pub own_loop: Option<Loop>,
    detours: Vec<Detour>,
}

impl<'a> Emitter<'a> {
    pub fn new(
        setting: Setting,
        origin: usize,
        departures: &'a mut Vec<Departure>,
        tools: &'a mut Tools,
        code: &'a Code,
        stretch: &'a [(OpRef, Template)],
        draft: Option<Draft>,
    ) -> Self {
        Self {
            asm: Assembler::new(origin),
            setting,
            departures,
            tools,
            code,
            loaded: NO_PARTS,
            unsaved: NO_PARTS,
            own_loop: None,
            rest: stretch,
            progress: Progress::default(),
            resumption: Default::default(),
            knowledge: draft.map(Knowledge::new),
            has_flags: false,
            window: None,
            units: 0,
            detours: Vec::new(),
        }
    }

    /// Gives the place of the departure's stub.
    pub fn departure(&mut self, op: OpRef, reason: Reason) -> usize {
        self.departures.push(Departure {
            op,
            reason,
            page: self.setting.page,
        });
        arena::stub(self.departures.len() - 1)
    }

    fn resume_at(&mut self, op: OpRef, progress: Progress) -> usize {
        let reason = Reason::Resume {
            charged: progress.charged,
            accesses: progress.accesses,
            pending: progress.pending,
            passage: self.passage(progress, 0),
        };
        self.departure(op, reason)
    }

    /// Leaves the operation at hand to its ordinary handler if the host's condition holds. Nothing of it
    /// may be done yet.
    pub fn miss_if(&mut self, condition: u8) {
        let Resumption { progress, stub } = self.resumption;
        let stub = stub.unwrap_or_else(|| self.resume_at(self.rest[0].0, progress));
        self.resumption.stub = Some(stub);
        if self.unsaved == NO_PARTS {
            self.asm.jump_if_to(condition, stub);
        } else {
            self.detour_if(condition, Goal::Stub(stub));
        }
        self.has_flags = false;
    }

    pub fn detour_if(&mut self, condition: u8, goal: Goal) {
        self.detours.push(Detour {
            jump: self.asm.jump_if(condition),
            unsaved: self.unsaved,
            goal,
        });
    }

    fn put_detours(&mut self) {
        for detour in std::mem::take(&mut self.detours) {
            self.asm.land(detour.jump);
            self.save_parts(detour.unsaved);
            match detour.goal {
                Goal::Branch(op, progress) => {
                    self.progress = progress;
                    self.close_run(op);
                    self.take_branch(op, Assembler::jump_to);
                }
                Goal::Stub(stub) => self.asm.jump_to(stub),
            }
        }
    }

    fn start_operation(&mut self) {
        self.resumption = Resumption {
            progress: self.progress,
            stub: None,
        };
    }

    pub fn instruction_of(&self, op: OpRef) -> Instruction {
        let bytes = self.code.instruction(usize::from(op.count) - 1);
        Decoder::new(64, bytes, DecoderOptions::NONE).decode()
    }

    /// Assembles an instruction that has no address of its own.
    pub fn put(&mut self, instruction: &Instruction) {
        let encoder = &mut self.tools.encoder;
        encoder.set_buffer(std::mem::take(&mut self.asm.bytes));
        encoder
            .encode(instruction, 0)
            .expect("the operands suit the form");
        self.asm.bytes = encoder.take_buffer();
    }

    /// A short jump, if the last comparison failed, to the place `target`.
    fn refuse_unless_equal(&mut self, target: usize) {
        let distance = target.wrapping_sub(self.asm.here() + 2);
        self.asm
            .bytes
            .extend([0x70 + condition::NOT_ZERO, distance as u8]);
    }

    /// Starts a block as [`Entrance`] says. Gives the place of its far entry.
    pub fn entry(&mut self, header: Header) -> usize {
        let entrance = Entrance {
            is_movable: self.setting.is_movable,
        };
        let refusal = self.asm.here();
        if entrance.is_movable {
            let misplaced = self.departure(header.first(), Reason::Misplaced);
            self.asm.jump_to(misplaced);
        }
        let refused = self.departure(header.first(), Reason::Refused);
        self.asm.jump_to(refused);
        let entry = self.asm.here();
        self.asm.load(8, RAX, field(offset_of!(Cpu, epoch)));
        self.asm.alu(
            alu::CMP,
            8,
            RAX,
            self.setting.stamp(offset_of!(Stamp, epoch)),
        );
        self.refuse_unless_equal(refusal);
        if entrance.is_movable {
            // `lea rax, [rdx - offset]`, at the same length for every offset.
            self.asm.bytes.extend([0x48, 0x8d, 0x80 + RDX.0]);
            self.asm
                .bytes
                .extend((header.address() as u32).wrapping_neg().to_le_bytes());
            self.asm.alu(alu::CMP, 8, RAX, self.setting.base());
            self.refuse_unless_equal(refusal);
        }
        assert_eq!(self.asm.here(), entry + entrance.checks());
        self.asm.bytes.extend(entrance.budget_check());
        entry
    }

    /// `starts` is the block, if the stretch is its first.
    pub fn body(mut self, starts: Option<Header>) -> Body {
        let start = self.asm.here();
        let &(last, ending) = self.rest.last().expect("a stretch is not empty");
        self.note_stack();
        if let Some(header) = starts {
            self.start_operation();
            self.open_loop(header);
        }
        while let [(op, template), ref following @ ..] = *self.rest {
            self.keep_cursor_near();
            self.start_operation();
            let result = self.derive_result(op, template);
            match template {
                Template::Same(same) => self.same(op, same, are_needed(following)),
                Template::System(instruction) => self.system(op, instruction),
                Template::ClearUpperHalves => self.clear_upper_halves(),
                _ if template.branches() => self.branch(op, template),
                _ if template.only_moves() => self.transfer(op, template),
                _ => self.arithmetic(op, template, are_needed(following)),
            }
            self.learn(op.dst, result);
            self.keep_stack_known();
            self.rest = following;
        }
        if !ending.always_leaves() {
            self.save_vectors();
            let next = self.resume_at(last.next(), self.progress);
            self.asm.jump_to(next);
        }
        self.put_detours();
        Body {
            start,
            bytes: self.asm.bytes,
            draft: self.knowledge.map(|knowledge| knowledge.draft),
            loop_test: self.own_loop.and_then(|own| own.budget_test),
        }
    }
}
