//! Works out the stack pointer, which a trace does not hold, from the accesses of the instructions that use it.

use super::Transfer::{self, Call, InterruptReturn, Return, SystemReturn};
use crate::{
    Instruction, Privilege,
    blocks::{Block, PerBlock, Record, Records, Run},
};
use iced_x86::{Decoder, DecoderOptions, FlowControl, Mnemonic, OpKind, Register};

/// What an instruction does with the stack pointer and the flow of control.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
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
    Transfers(Transfer),
    /// Jumps to an address in a register or in memory.
    JumpsIndirectly,
    Branches,
}

impl Effect {
    pub fn of(instruction: Instruction) -> Self {
        let it = Decoder::new(64, instruction.bytes, DecoderOptions::NONE).decode();
        match it.mnemonic() {
            Mnemonic::Call => return Self::Transfers(Call),
            Mnemonic::Ret => return Self::Transfers(Return),
            Mnemonic::Iretq => return Self::Transfers(InterruptReturn),
            Mnemonic::Sysretq => return Self::Transfers(SystemReturn),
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
}

/// What is known of the stack pointer.
#[derive(Clone, Copy, Default)]
pub struct StackPointer {
    /// It is at least this,
    pub lowest: u64,
    /// and at most so much more.
    pub slack: u64,
}

/// Finds a thread's jumps onto another frame, as at the end of `longjmp` and of an exception's unwinding.
#[derive(Default)]
pub struct LongJumps {
    /// Whether it has loaded the stack pointer since its last branch. `None` until the interval shows it.
    has_loaded: Option<bool>,
}

impl LongJumps {
    /// Whether the thread's next `run` in user mode ends in one. `loads` is [`Effects::loads_stack_pointer`] of its block.
    #[inline(always)]
    pub fn ends(&mut self, run: Run, loads: bool, effects: &mut Effects) -> bool {
        (loads || self.has_loaded != Some(false))
            && self.follow(&effects.of(run.block())[..run.completed()])
    }

    #[cold]
    fn follow(&mut self, effects: &[Effect]) -> bool {
        let mut is_long = false;
        for &effect in effects {
            is_long = match effect {
                // The interval may have started between the load and the jump.
                Effect::JumpsIndirectly => self.has_loaded != Some(false),
                Effect::Transfers(Return) => self.has_loaded == Some(true),
                _ => false,
            };
            match effect {
                Effect::Loads => self.has_loaded = Some(true),
                Effect::Transfers(_) | Effect::JumpsIndirectly | Effect::Branches => {
                    self.has_loaded = Some(false)
                }
                _ => {}
            }
        }
        is_long
    }
}

/// What the instructions of an interval's blocks do to the stack pointer.
#[derive(Default)]
pub struct Effects(PerBlock<Box<[Effect]>>);

impl Effects {
    fn of(&mut self, block: Block) -> &[Effect] {
        let decode = || block.instructions().map(Effect::of).collect();
        self.0.get_or_insert_with(block, decode)
    }

    /// Whether the block sets it to something that may lie in another frame.
    pub fn loads_stack_pointer(block: Block) -> bool {
        block
            .instructions()
            .any(|it| Effect::of(it) == Effect::Loads)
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
                    let effects = &self.of(run.block())[..run.completed()];
                    for (index, &effect) in effects.iter().enumerate() {
                        match effect {
                            Effect::Moves(bytes) => moved = moved.wrapping_add(bytes),
                            Effect::Aligns(most) => slack = slack.saturating_add(most),
                            Effect::Adjusts | Effect::Loads => moved = 0,
                            Effect::Pushes | Effect::Pops | Effect::Transfers(Call | Return) => {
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
    if matches!(effect, Effect::Pops | Effect::Transfers(Return)) {
        return Some(accesses.next()?.address);
    }
    let pushed = accesses.find(|access| access.kind.writes())?;
    Some(pushed.address.wrapping_add(pushed.size.into()))
}
