//! Goes through a stretch of operations, and keeps what is known between them.

use super::{
    Template,
    anchors::Knowledge,
    arena::{self, Arena},
    assembler::{Assembler, Place, RAX, RDX, alu, condition},
    deferral::{Fate, Recipe},
    departure::{Departure, Reason, Resume},
    detours::{Detour, Goal},
    frame::{Entrance, Frame, field, test_gate},
    loops::Loop,
    memory::Window,
    stack::Checked,
    vectors::{NO_PARTS, Parts},
};
use crate::{
    Cpu,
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
    /// Where the base of the block's code page is kept.
    pub fn base(self) -> Place {
        field(offset_of!(Cpu, tables.gates.bases) + 8 * usize::from(self.page))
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
    /// Gives the flags, if those that are stored are out of date.
    pub recipe: Option<Recipe>,
}

/// Where the interpreter takes over if the operation at hand departs.
#[derive(Clone, Copy, Default)]
pub(super) struct Resumption {
    /// That before the operation.
    pub progress: Progress,
    /// The number of the departure, once there is one.
    pub departure: Option<usize>,
}

/// The places in the code of a stretch that other code needs to know.
pub(super) struct Places {
    /// Its far entry, if it starts its block.
    pub entry: Option<usize>,
    /// That of its first operation.
    pub start: usize,
    /// See [`Loop::budget_test`].
    pub loop_test: Option<usize>,
}

/// The code of a stretch.
pub(super) struct Body {
    pub places: Places,
    pub bytes: Vec<u8>,
    pub aside: Vec<u8>,
    pub draft: Option<Draft>,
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
    /// Whether this is a [bypass](super::borders), whose accesses share no look-ups.
    pub is_bypass: bool,
    pub checked_stack: Option<Checked>,
    /// Whether the operation at hand has written the stack pointer.
    pub stack_was_written: bool,
    /// Whether the last operation has loaded it with a value that is not checked yet.
    pub stack_may_be_wild: bool,
    /// The vector units that are known to be ready.
    pub units: Unit,
    /// What the host's vector registers hold of the guest's, and what of that is nowhere else.
    pub loaded: Parts,
    pub unsaved: Parts,
    pub own_loop: Option<Loop>,
    pub detours: Vec<Detour>,
    /// The place of the code that lies aside.
    aside: usize,
}

impl<'a> Emitter<'a> {
    pub fn new(
        setting: Setting,
        arena: &Arena,
        departures: &'a mut Vec<Departure>,
        tools: &'a mut Tools,
        code: &'a Code,
        stretch: &'a [(OpRef, Template)],
        draft: Option<Draft>,
    ) -> Self {
        Self {
            asm: Assembler::new(arena.used()),
            aside: arena.aside(),
            checked_stack: None,
            stack_was_written: false,
            stack_may_be_wild: false,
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
            is_bypass: false,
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
        let reason = Reason::Resume(Resume {
            charged: progress.charged,
            accesses: progress.accesses,
            pending: progress.pending,
            passage: self.passage(progress, 0),
            recipe: progress.recipe,
            shares_look_up: false,
        });
        self.departure(op, reason)
    }

    /// The place of the stub that leaves the operation at hand to its ordinary handler.
    pub fn resumption_stub(&mut self) -> usize {
        if let Some(departure) = self.resumption.departure {
            return arena::stub(departure);
        }
        self.resumption.departure = Some(self.departures.len());
        self.resume_at(self.rest[0].0, self.resumption.progress)
    }

    /// Call it after a look-up that also serves the operations after the one at hand.
    pub fn note_shared_look_up(&mut self) {
        let departure = self.resumption.departure.expect("a look-up may depart");
        if let Reason::Resume(resume) = &mut self.departures[departure].reason {
            resume.shares_look_up = true;
        }
    }

    /// Leaves the operation at hand to its ordinary handler if the host's condition holds. Nothing of it
    /// may be done yet.
    pub fn miss_if(&mut self, condition: u8) {
        let stub = self.resumption_stub();
        if self.unsaved == NO_PARTS {
            self.asm.jump_if_to(condition, stub);
        } else {
            self.detour_if(condition, Goal::Stub(stub));
        }
        self.has_flags = false;
    }

    fn start_operation(&mut self) {
        self.resumption = Resumption {
            progress: self.progress,
            departure: None,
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

    /// Starts a block as [`Entrance`] says. Gives the place of its far entry.
    fn entry(&mut self, header: Header) -> usize {
        let entrance = Entrance {
            is_movable: self.setting.is_movable,
        };
        let start = self.asm.here();
        self.asm.bytes.extend(self.setting.page.to_le_bytes());
        let refusal = self.asm.here();
        let refused = self.departure(header.first(), Reason::Refused);
        self.asm.jump_to(refused);
        if entrance.is_movable {
            let misplacement = self.asm.here();
            let misplaced = self.departure(header.first(), Reason::Misplaced);
            self.asm.jump_to(misplaced);
            // `lea rax, [rdx - offset]`, at the same length for every offset.
            self.asm.bytes.extend([0x48, 0x8d, 0x80 + RDX.0]);
            self.asm
                .bytes
                .extend((header.address() as u32).wrapping_neg().to_le_bytes());
            self.asm.alu(alu::CMP, 8, RAX, self.setting.base());
            self.asm.short_jump_if_to(condition::NOT_ZERO, misplacement);
        }
        let near_entry = self.asm.here();
        assert_eq!(near_entry, start + entrance.len());
        test_gate(&mut self.asm, self.setting.page);
        self.asm.short_jump_if_to(condition::LESS_OR_EQUAL, refusal);
        near_entry - entrance.checks()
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

    /// `starts` is the block, if the stretch is its first.
    pub fn body(mut self, starts: Option<Header>) -> Body {
        let entry = starts.map(|header| self.entry(header));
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
            self.check_loaded_stack();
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
            let next = self.resume_at(last.next(), self.progress);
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
}
