//! Makes the operations of a block, one instruction after the other.

use super::operands::operands;
use crate::{
    Cpu, Model,
    behaviour::Borrowed,
    code::Profile,
    compile::{self, Template},
    dialect,
    exit::Exception,
    insn::{self, Decoded},
    op::{Branch, Handlers, Header, Op, slow},
};
use iced_x86::{Decoder, DecoderOptions, Instruction, Mnemonic, OpKind};

/// What a block's operations depend on, beside its bytes.
#[derive(Clone, Copy)]
pub(crate) struct Rules<'a> {
    pub model: Model,
    pub borrowed: &'a Borrowed,
    pub has_several_cpus: bool,
    pub user: bool,
    pub is_movable: bool,
    /// What a branch is linked to at first.
    pub nowhere: Header,
}

/// What an instruction becomes.
pub(crate) struct Operation {
    /// The one that must compute its address first.
    pub address: Option<(Op, Handlers)>,
    pub op: Op,
    pub handlers: Handlers,
    pub template: Option<Template>,
}

impl Rules<'_> {
    /// `None` for an instruction that does nothing. `shows` says whether what follows could see the host's dialect.
    pub fn operation(
        self,
        instruction: &Instruction,
        shows: impl FnOnce() -> bool,
    ) -> Option<Operation> {
        let offers_turn = instruction.mnemonic() == Mnemonic::Pause && self.has_several_cpus;
        if insn::is_nop(instruction) && !offers_turn {
            return None;
        }
        let (mut op, address) = operands(instruction, self.is_movable);
        if instruction.op0_kind() == OpKind::NearBranch64 {
            op = Branch::op(op, instruction.near_branch64(), self.nowhere);
            if !self.user {
                op = Branch::with_note(op, Profile::slot(instruction.ip()));
            }
        }
        let mut decoded = Decoded {
            instruction,
            op: &mut op,
            model: self.model,
            user: self.user,
            borrowed: self.borrowed,
        };
        let mut template = None;
        let handlers = if !crate::features::model_has(self.model, instruction) {
            slow(|c, _| Err(c.raise(Exception::InvalidOpcode))).ending_block()
        } else if self.user && shows() {
            dialect::handlers_for(&mut decoded).unwrap_or_else(unimplemented)
        } else {
            insn::select(&mut decoded)
                .inspect(|_| template = Template::of(&decoded))
                .unwrap_or_else(unimplemented)
        };
        Some(Operation {
            address,
            op,
            handlers,
            template,
        })
    }

    pub fn branch_to(self, target: u64) -> Op {
        Branch::op(Op::blank(), target, self.nowhere)
    }
}

/// A block on its way into the cache.
#[derive(Default)]
pub(crate) struct Builder {
    /// Without the header and the counters.
    ops: Vec<(Op, Option<Template>)>,
    /// Where each instruction ends in the block's bytes.
    pub ends: Vec<u16>,
    /// The instruction of the last operation, if the next follows it at once.
    previous: Instruction,
    traced: bool,
    finished: Vec<Op>,
}

impl Builder {
    pub fn start(&mut self, traced: bool) {
        self.ops.clear();
        self.ends.clear();
        self.traced = traced;
    }

    fn handler(&self, handlers: Handlers) -> crate::op::Handler {
        if self.traced {
            handlers.traced
        } else {
            handlers.plain
        }
    }

    /// Adds an operation that comes with or after the last instruction.
    pub fn push(&mut self, op: Op, handlers: Handlers, template: Option<Template>) {
        let op = op.with(self.handler(handlers), self.ends.len() as u8);
        self.ops.push((op, template));
        self.previous = Instruction::default();
    }

    /// Counts an instruction of `len` bytes.
    pub fn count(&mut self, len: usize) {
        let start = self.ends.last().copied().unwrap_or(0);
        self.ends.push(start + len as u16);
    }

    /// Adds an instruction. Says whether it has ended the block.
    pub fn add(
        &mut self,
        rules: Rules,
        instruction: &Instruction,
        operation: Option<Operation>,
    ) -> bool {
        self.count(instruction.len());
        let Some(Operation {
            address,
            op,
            handlers,
            mut template,
        }) = operation
        else {
            self.previous = Instruction::default();
            return false;
        };
        if let Some((op, handlers)) = address {
            let template = (op.imm == u64::MAX).then_some(Template::Address);
            self.push(op, handlers, template);
        }
        template.take_if(|template| self.traced && !template.can_be_traced());
        // Both have templates, so no counter comes between them.
        if let Some((last, Some(_))) = self.ops.last()
            && template.is_some()
            && let Some(fused) = insn::fuse(&self.previous, last, instruction)
        {
            last.handler.set(self.handler(fused));
        }
        self.push(op, handlers, template);
        self.previous = *instruction;
        if handlers.ends_block {
            // Reached by an instruction that ends its block only because it changes what is decoded
            // next. After a call, it holds the return address and the link to that.
            let next = rules.branch_to(instruction.next_ip());
            self.push(next, Handlers::same(Cpu::leave_after), None);
        }
        handlers.ends_block
    }

    /// Ends the block before the instruction at `address`.
    pub fn end_before(&mut self, rules: Rules, address: u64) {
        self.push(rules.branch_to(address), insn::jump(), Some(Template::Jump));
    }

    /// Lays the block out, with a counter before each fragment that is to be compiled.
    pub fn finish(&mut self, header: Op, hot: u64, templates: &mut Vec<Template>) -> &mut Vec<Op> {
        self.finished.push(header);
        for (index, fragment) in self
            .ops
            .chunk_by(|(_, a), (_, b)| a.is_some() == b.is_some())
            .enumerate()
        {
            let first = templates.len();
            templates.extend(fragment.iter().filter_map(|&(_, template)| template));
            if templates.len() > first
                && (index == 0 || compile::is_worthwhile(&templates[first..]))
            {
                self.finished
                    .push(compile::counter(hot, first..templates.len()));
            } else {
                templates.truncate(first);
            }
            self.finished
                .extend(fragment.iter().map(|(op, _)| op.clone()));
        }
        &mut self.finished
    }
}

fn unimplemented() -> Handlers {
    slow(|c, op| {
        let code = &c.code.blocks.code[op.header().block_id() as usize];
        let bytes = code.instruction(usize::from(op.count) - 1);
        let mnemonic = Decoder::new(64, bytes, DecoderOptions::NONE)
            .decode()
            .mnemonic();
        let what = format!("the instruction {mnemonic:?} (bytes {bytes:02x?})").to_lowercase();
        Err(c.unsupported(&what))
    })
    .ending_block()
}
