//! What the end of a block does to the stack.

use iced_x86::{Decoder, DecoderOptions, FlowControl, Mnemonic, OpKind, Register};
use tracefan_trace::{Access, blocks::Block};

/// An interrupt pushes SS, RSP, RFLAGS, CS and RIP.
const INTERRUPT_FRAME_BYTES: u64 = 40;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    Call,
    /// `ret` or `iret`.
    Return,
    /// An indirect jump after the stack pointer was loaded, as at the end of `longjmp` and of an exception's unwinding.
    LongJump,
    SystemReturn,
}

#[derive(Clone, Copy)]
pub struct Ending {
    pub exit: Exit,
    /// The index of the instruction.
    pub index: usize,
}

impl Ending {
    pub fn of(block: Block) -> Option<Self> {
        let mut loads_stack_pointer = false;
        block
            .instructions()
            .enumerate()
            .find_map(|(index, instruction)| {
                let it = Decoder::new(64, instruction.bytes, DecoderOptions::NONE).decode();
                let exit = match it.mnemonic() {
                    Mnemonic::Call => Exit::Call,
                    Mnemonic::Ret | Mnemonic::Iretq => Exit::Return,
                    Mnemonic::Sysretq => Exit::SystemReturn,
                    _ if loads_stack_pointer
                        && it.flow_control() == FlowControl::IndirectBranch =>
                    {
                        Exit::LongJump
                    }
                    Mnemonic::Mov if it.op0_kind() == OpKind::Register => {
                        loads_stack_pointer |= it.op0_register() == Register::RSP;
                        return None;
                    }
                    _ => return None,
                };
                Some(Self { exit, index })
            })
    }

    /// The slot that a call or a return uses, among the accesses of its run.
    #[inline(always)]
    pub fn slot(self, accesses: impl Iterator<Item = (usize, Access)>) -> Option<u64> {
        let mut own = accesses.filter(|&(owner, _)| owner == self.index);
        let (_, access) = match self.exit {
            Exit::Call => own.find(|(_, access)| access.kind.writes())?,
            Exit::Return => own.next()?,
            Exit::LongJump | Exit::SystemReturn => return None,
        };
        Some(access.address)
    }

    /// The slot in which an interrupt with these accesses has saved RIP.
    pub fn slot_of_interrupt(accesses: impl Iterator<Item = Access>) -> Option<u64> {
        let pushes = accesses.filter(|access| access.kind.writes());
        let top = pushes
            .map(|it| it.address.wrapping_add(it.size.into()))
            .max()?;
        Some(top.wrapping_sub(INTERRUPT_FRAME_BYTES))
    }
}
