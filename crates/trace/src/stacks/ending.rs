//! What the end of a block does to the stack.

use super::effects::Effect;
use crate::{Access, blocks::Block};

/// An interrupt pushes SS, RSP, RFLAGS, CS and RIP.
const INTERRUPT_FRAME_BYTES: u64 = 40;

/// An instruction that starts or ends a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transfer {
    /// `call`.
    Call,
    /// `ret`.
    Return,
    /// `iret`.
    InterruptReturn,
    /// `sysret`.
    SystemReturn,
}

/// The transfer of a block that has one.
#[derive(Clone, Copy)]
pub struct Ending {
    /// What it is.
    pub transfer: Transfer,
    /// The index of the instruction.
    pub index: usize,
}

impl Ending {
    /// Decodes the block.
    pub fn of(block: Block) -> Option<Self> {
        let mut effects = block.instructions().map(Effect::of).enumerate();
        effects.find_map(|(index, effect)| match effect {
            Effect::Transfers(transfer) => Some(Self { transfer, index }),
            _ => None,
        })
    }

    /// The slot that a call or a return uses, among the accesses of its run.
    #[inline(always)]
    pub fn slot(self, accesses: impl Iterator<Item = (usize, Access)>) -> Option<u64> {
        let mut own = accesses.filter(|&(owner, _)| owner == self.index);
        let (_, access) = match self.transfer {
            Transfer::Call => own.find(|(_, access)| access.kind.writes())?,
            Transfer::Return | Transfer::InterruptReturn => own.next()?,
            Transfer::SystemReturn => return None,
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
