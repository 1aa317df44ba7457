//! What is known between the operations of a fragment, and the side exits that depend on it.

use super::knowledge::Knowledge;
use crate::{
    compile::{
        Template,
        host::{
            Address, HostCode, LookUp, Reason, Resume, STACK, SideExit, arena,
            assembler::{Assembler, Jump, Place},
            flags::Recipe,
            trampolines::{Trampolines, field},
        },
    },
    context::{KEPT_WINDOWS, offset},
    fpu::Unit,
    op::OpRef,
    trace::{
        Code, Draft, NO_PASSAGE,
        compact::{Derived, Origin, Passage},
    },
};
use iced_x86::{Decoder, DecoderOptions, Encoder, Instruction, InstructionInfoFactory};
use std::ops::Range;

/// Compiled operations that follow one another in a block.
pub(crate) type Fragment = [(OpRef, Template)];

#[derive(Clone, Copy)]
pub(crate) struct Setting {
    pub user: bool,
    pub traced: bool,
    pub is_movable: bool,
    /// The number of the block's code page.
    pub page: u16,
    pub trampolines: Trampolines,
}

impl Setting {
    /// Where the base of the block's code page is kept.
    pub(super) fn base(self) -> Place {
        field(offset::GATE_BASES + 8 * i32::from(self.page))
    }
}

/// Kept between blocks, for the sake of their buffers.
pub(crate) struct Tools {
    encoder: Encoder,
    pub(super) info: InstructionInfoFactory,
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
pub(crate) struct Progress {
    /// The instructions taken from the budget.
    pub charged: u8,
    /// What pushes and pops have yet to add to the stack pointer.
    pub stack_lag: i16,
    /// The accesses traced, and how many of them the cursor has yet to pass.
    pub accesses: u8,
    pub pending: u8,
    /// Of a compact trace: the anchors, which all lie beyond the cursor, and the stack pointer.
    pub anchors: u8,
    pub stack: Derived,
    /// Gives the flags, if those that are stored are out of date.
    pub recipe: Option<Recipe>,
}

/// Where the interpreter takes over if the operation at hand cannot go on.
#[derive(Clone, Copy, Default)]
pub(super) struct Resumption {
    /// That before the operation.
    pub progress: Progress,
    /// The number of the side exit, once there is one.
    pub exit: Option<usize>,
}

/// Guest memory that has been looked up. Accesses with the same registers, as pushes and the fields of a structure
/// have, share one.
#[derive(Clone, Copy)]
pub(super) struct Window {
    /// That of the byte whose host address is known.
    pub start: Address,
    pub len: i64,
    pub writable: bool,
    /// That address is known to be a multiple of this.
    pub alignment: i64,
}

/// Bytes that are known to lie in the stack's page, counted from the stack pointer.
#[derive(Clone)]
pub(super) struct Checked {
    pub bytes: Range<i64>,
    pub writable: bool,
}

/// So much of a vector register.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    #[default]
    Nothing,
    LowerHalf,
    All,
}

/// By the register's number.
pub(super) type Parts = [Part; 16];
pub(super) const NO_PARTS: Parts = [Part::Nothing; 16];

#[derive(Clone, Copy)]
pub(super) struct Loop {
    /// The branch that closes it.
    pub branch: OpRef,
    /// The place at which each round starts.
    pub head: usize,
    /// Whether a round can do without the stored flags of the one before.
    pub carries_flags: bool,
    /// The place of its test of the budget, once there is one.
    pub budget_test: Option<usize>,
}

/// Code that a conditional jump leads to.
pub(super) struct Detour {
    pub jump: Jump,
    /// The place after the jump.
    pub back: usize,
    pub unsaved: Parts,
    pub goal: Goal,
}

pub(super) enum Goal {
    /// The guest's branch is taken. The host's flags are the guest's.
    Branch(OpRef, Progress),
    /// A guard has failed.
    Guard(OpRef, Progress),
    /// The place of a side exit's stub.
    Stub(usize),
    /// A look-up of the stack is tried again with another page, and leaves by `stub` if it still fails.
    RefillStack {
        writes: bool,
        last_offset: i32,
        stub: usize,
    },
}

pub(crate) struct Emitter<'a> {
    pub(super) asm: Assembler,
    pub(super) setting: Setting,
    exits: &'a mut Vec<SideExit>,
    pub(super) tools: &'a mut Tools,
    code: &'a Code,
    /// The operation at hand, and those after it.
    pub(super) rest: &'a Fragment,
    pub(super) progress: Progress,
    pub(super) resumption: Resumption,
    /// `None` unless the trace is compact.
    pub(super) knowledge: Option<Knowledge>,
    /// Whether the host's flags are the guest's.
    pub(super) has_flags: bool,
    /// The window that RDX points to, and those that the context points to.
    pub(super) window: Option<Window>,
    pub(super) kept_windows: [Option<Window>; KEPT_WINDOWS],
    /// Whether this is a bypass, whose accesses share no look-ups.
    pub(super) is_bypass: bool,
    pub(super) checked_stack: Option<Checked>,
    /// Whether the operation at hand has written the stack pointer.
    pub(super) stack_was_written: bool,
    /// Whether the last operation has loaded it with a value that is not checked yet.
    pub(super) stack_may_be_wild: bool,
    /// The vector units that are known to be ready.
    pub(super) units: Unit,
    /// What the host's vector registers hold of the guest's, and what of that is nowhere else.
    pub(super) loaded: Parts,
    pub(super) unsaved: Parts,
    pub(super) own_loop: Option<Loop>,
    pub(super) detours: Vec<Detour>,
    /// The place of the code that lies aside.
    pub(super) aside: usize,
}

impl<'a> Emitter<'a> {
    pub fn new(
        setting: Setting,
        host: &'a mut HostCode,
        tools: &'a mut Tools,
        code: &'a Code,
        fragment: &'a Fragment,
        draft: Option<Draft>,
    ) -> Self {
        Self {
            asm: Assembler::new(host.arena.used()),
            aside: host.arena.aside(),
            exits: &mut host.exits,
            setting,
            tools,
            code,
            rest: fragment,
            progress: Progress::default(),
            resumption: Resumption::default(),
            knowledge: draft.map(Knowledge::new),
            has_flags: false,
            window: None,
            kept_windows: [None; KEPT_WINDOWS],
            is_bypass: false,
            checked_stack: None,
            stack_was_written: false,
            stack_may_be_wild: false,
            units: 0,
            loaded: NO_PARTS,
            unsaved: NO_PARTS,
            own_loop: None,
            detours: Vec::new(),
        }
    }

    /// Gives the place of the side exit's stub.
    pub(super) fn side_exit(&mut self, op: OpRef, reason: Reason) -> usize {
        self.exits.push(SideExit {
            block: op.header().block_id(),
            position: op.position(),
            page: self.setting.page,
            reason,
        });
        arena::stub(self.exits.len() - 1)
    }

    /// Gives the number of the passage that has come as far as `progress`. It ends a run of `instructions`, or none.
    pub(super) fn passage(&mut self, progress: Progress, instructions: u8) -> u32 {
        let Some(knowledge) = &mut self.knowledge else {
            return NO_PASSAGE;
        };
        let has_news = instructions > 0
            || progress.anchors > 0
            || progress.accesses > 0
            || progress.stack != Derived::at(Origin::STACK);
        if !has_news {
            return NO_PASSAGE;
        }
        knowledge.draft.add_passage(Passage {
            anchors: progress.anchors,
            accesses: progress.accesses,
            instructions,
            stack: progress.stack,
            ..Passage::default()
        })
    }

    pub(super) fn resume_at(&mut self, op: OpRef, progress: Progress) -> usize {
        let reason = Reason::Resume(Resume {
            charged: progress.charged,
            stack_lag: progress.stack_lag,
            accesses: progress.accesses,
            pending: progress.pending,
            passage: self.passage(progress, 0),
            recipe: progress.recipe,
            shares_look_up: false,
            is_transfer: false,
            look_up: None,
        });
        self.side_exit(op, reason)
    }

    /// The place of the stub that leaves the operation at hand to its ordinary handler.
    pub(super) fn resumption_stub(&mut self) -> usize {
        if let Some(exit) = self.resumption.exit {
            return arena::stub(exit);
        }
        self.resumption.exit = Some(self.exits.len());
        self.resume_at(self.rest[0].0, self.resumption.progress)
    }

    /// What the side exit of [`Self::resumption_stub`] says.
    pub(super) fn resume(&mut self) -> &mut Resume {
        let exit = self.resumption.exit.expect("there is a stub");
        match &mut self.exits[exit].reason {
            Reason::Resume(resume) => resume,
            _ => unreachable!("it resumes"),
        }
    }

    /// Starts a look-up, which has a side exit of its own.
    pub(super) fn start_look_up(&mut self) -> usize {
        if !self.setting.traced {
            self.resumption.exit = None;
        }
        self.asm.here()
    }

    /// Lets host code try the look-up at `start` again after a refill of the TLB. That keeps no vector register, and
    /// would come in the middle of what a trace has been lent.
    pub(super) fn allow_refill(
        &mut self,
        start: usize,
        first: Address,
        len: i64,
        writes: bool,
        has_own_intent: bool,
    ) -> Option<&mut LookUp> {
        let displacement = first.displacement.try_into().ok()?;
        if self.setting.traced || self.loaded != NO_PARTS {
            return None;
        }
        let look_up = LookUp {
            base: first.base,
            index: first.index,
            scale: first.scale,
            displacement,
            len: len as u16,
            writes,
            has_own_intent,
            start: start as u32,
            sole_write: None,
            keeps_others: self.kept_windows.iter().any(Option::is_some),
        };
        Some(self.resume().look_up.insert(look_up))
    }

    pub(super) fn detour_if(&mut self, condition: u8, goal: Goal) {
        let jump = self.asm.jump_if(condition);
        self.detours.push(Detour {
            jump,
            back: self.asm.here(),
            unsaved: self.unsaved,
            goal,
        });
    }

    /// Leaves the operation at hand to its ordinary handler if the host's condition holds. Nothing of it
    /// may be done yet.
    pub(super) fn miss_if(&mut self, condition: u8) {
        let stub = self.resumption_stub();
        if self.unsaved == NO_PARTS {
            self.asm.jump_if_to(condition, stub);
        } else {
            self.detour_if(condition, Goal::Stub(stub));
        }
        self.has_flags = false;
    }

    pub(super) fn start_operation(&mut self) {
        self.resumption = Resumption {
            progress: self.progress,
            exit: None,
        };
    }

    pub(super) fn instruction_of(&self, op: OpRef) -> Instruction {
        let bytes = self.code.instruction(usize::from(op.count) - 1);
        Decoder::new(64, bytes, DecoderOptions::NONE).decode()
    }

    /// Assembles an instruction that has no address of its own.
    pub(super) fn put(&mut self, instruction: &Instruction) {
        let encoder = &mut self.tools.encoder;
        encoder.set_buffer(std::mem::take(&mut self.asm.bytes));
        encoder
            .encode(instruction, 0)
            .expect("the operands suit the form");
        self.asm.bytes = encoder.take_buffer();
    }

    /// Drops what was known of a guest register, which has been written.
    pub(super) fn forget(&mut self, number: u8) {
        for window in self.kept_windows.iter_mut().chain([&mut self.window]) {
            window.take_if(|window| window.start.uses(number));
        }
        self.stack_was_written |= number == STACK;
        if let Some(knowledge) = &mut self.knowledge {
            knowledge.forget(number);
        }
    }
}
