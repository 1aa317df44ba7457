//! Works out the stack pointer, which a trace does not hold, from the accesses of the instructions that use it.

use iced_x86::{Decoder, DecoderOptions, FlowControl, Mnemonic, OpKind, Register};
use tracefan_replay::{
    Instruction, Privilege,
    blocks::{Block, PerBlock, Record, Records, Run},
};

/// What an instruction does with the stack pointer and the flow of control.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    None,
    /// Adds this to the stack pointer.
    Moves(i64),
    /// Lowers it by at most this much.
    Aligns(u64),
    /// Sets it within the function's own frame, as `leave` does.
    Adjusts,
    /// Sets it to anything, as `longjmp` does.
    Loads,
    Pushes,
    Pops,
    Calls,
    Returns,
    /// Jumps to an address in a register or in memory.
    JumpsIndirectly,
    Branches,
}

impl Effect {
    pub fn of(instruction: Instruction) -> Self {
        let it = Decoder::new(64, instruction.bytes, DecoderOptions::NONE).decode();
        match it.mnemonic() {
            Mnemonic::Call => return Self::Calls,
            Mnemonic::Ret => return Self::Returns,
            Mnemonic::Push | Mnemonic::Pushfq | Mnemonic::Enter => return Self::Pushes,
            Mnemonic::Pop | Mnemonic::Popfq => return Self::Pops,
            Mnemonic::Leave => return Self::Adjusts,
            Mnemonic::Cmp | Mnemonic::Test => return Self::None,
            _ => {}
        }
        match it.flow_control() {
            FlowControl::Next => {}
            FlowControl::IndirectBranch => return Self::JumpsIndirectly,
            _ => return Self::Branches,
        }
        if it.op0_kind() != OpKind::Register || it.op0_register() != Register::RSP {
            return Self::None;
        }
        let constant = it.try_immediate(1).ok().map(|value| value as i64);
        let is_from_stack_pointer =
            it.memory_base() == Register::RSP && it.memory_index() == Register::None;
        match (it.mnemonic(), constant) {
            (Mnemonic::Add, Some(bytes)) => Self::Moves(bytes),
            (Mnemonic::Sub, Some(bytes)) => Self::Moves(-bytes),
            (Mnemonic::And, Some(mask)) => Self::Aligns(!mask as u64),
            (Mnemonic::Lea, _) if is_from_stack_pointer => {
                Self::Moves(it.memory_displacement64() as i64)
            }
            (Mnemonic::Mov | Mnemonic::Xchg, _) if it.op1_register() != Register::RBP => {
                Self::Loads
            }
            _ => Self::Adjusts,
        }
    }

    pub fn ends_straight_code(self) -> bool {
        matches!(
            self,
            Self::Calls | Self::Returns | Self::JumpsIndirectly | Self::Branches
        )
    }
}

/// The stack pointer is at least `lowest`, and at most `slack` more.
#[derive(Clone, Copy, Default)]
pub struct StackPointer {
    pub lowest: u64,
    pub slack: u64,
}

#[derive(Default)]
pub struct Stack(PerBlock<Box<[Effect]>>);

impl Stack {
    /// That of each instruction.
    pub fn effects(&mut self, block: Block) -> &[Effect] {
        let decode = || block.instructions().map(Effect::of).collect();
        self.0.get_or_insert_with(block, decode)
    }

    /// The stack pointer before `records`, which start in `mode`. `last` is the one after them, if it is known.
    ///
    /// If their function sets it before it uses it, this gives what it is set to, which lies in the same frame.
    pub fn pointer_before(
        &mut self,
        records: Records,
        mode: Privilege,
        last: Option<u64>,
    ) -> Option<StackPointer> {
        let mut moved = 0_i64;
        let mut slack = 0_u64;
        let mut later = last;
        'search: for record in records {
            match record {
                Record::Run(run) if run.block().privilege() != mode => return None,
                Record::Run(run) => {
                    let effects = &self.effects(run.block())[..run.completed()];
                    for (index, &effect) in effects.iter().enumerate() {
                        match effect {
                            Effect::Moves(bytes) => moved = moved.wrapping_add(bytes),
                            Effect::Aligns(most) => slack = slack.saturating_add(most),
                            Effect::Adjusts | Effect::Loads => moved = 0,
                            Effect::Pushes | Effect::Calls | Effect::Pops | Effect::Returns => {
                                later = pointer_at(run, index, effect);
                                break 'search;
                            }
                            _ => {}
                        }
                    }
                }
                // In the kernel, the CPU aligns the stack pointer to 16 bytes and pushes there.
                Record::Interrupt(interrupt) if mode == Privilege::Kernel => {
                    let first = interrupt.accesses().find(|it| it.kind.writes());
                    later = first.map(|it| it.address.wrapping_add(8));
                    slack = slack.saturating_add(15);
                    break;
                }
                _ => {}
            }
        }
        let lowest = later?.wrapping_sub(moved as u64);
        Some(StackPointer { lowest, slack })
    }
}

/// The stack pointer before an instruction of `run` that pushes or pops.
fn pointer_at(run: Run, index: usize, effect: Effect) -> Option<u64> {
    let own = run.indexed_accesses().filter(|&(owner, _)| owner == index);
    let mut accesses = own.map(|(_, access)| access);
    if matches!(effect, Effect::Pops | Effect::Returns) {
        return Some(accesses.next()?.address);
    }
    let pushed = accesses.find(|access| access.kind.writes())?;
    Some(pushed.address.wrapping_add(pushed.size.into()))
}
