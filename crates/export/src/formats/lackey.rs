//! The output of `valgrind --tool=lackey --trace-mem=yes`, with Valgrind's ways of showing an instruction.

use super::{Writer, line::write_line};
use crate::step::{Step, decode};
use iced_x86::Mnemonic;
use std::io::{self, Write};
use tracefan_replay::{Access, AccessKind, Instruction};

pub struct Lackey<W> {
    pub output: W,
    pub physical: bool,
}

/// Valgrind makes a load and a compare-and-swap of an atomic instruction, unless it is one already.
fn loads_first(instruction: Instruction) -> bool {
    instruction
        .bytes
        .iter()
        .any(|byte| matches!(byte, 0xf0 | 0x86 | 0x87))
        && {
            let decoded = decode(instruction);
            match decoded.mnemonic() {
                Mnemonic::Cmpxchg | Mnemonic::Cmpxchg8b | Mnemonic::Cmpxchg16b => false,
                mnemonic => mnemonic == Mnemonic::Xchg || decoded.has_lock_prefix(),
            }
        }
}

impl<W: Write> Lackey<W> {
    #[inline(always)]
    fn line(&mut self, start: &[u8; 3], address: u64, physical: u64, size: u16) -> io::Result<()> {
        write_line::<10>(
            &mut self.output,
            start,
            if self.physical { physical } else { address },
            b',',
            size,
        )
    }

    fn lines(&mut self, instruction: Option<Instruction>, accesses: &[Access]) -> io::Result<()> {
        if let Some(it) = instruction {
            self.line(b"I  ", it.address, it.physical, it.bytes.len() as u16)?;
        }
        for access in accesses {
            if access.kind == AccessKind::Modify && instruction.is_some_and(loads_first) {
                self.line(b" L ", access.address, access.physical, access.size)?;
            }
            let start = match access.kind {
                AccessKind::Read => b" L ",
                AccessKind::Write => b" S ",
                AccessKind::Modify => b" M ",
            };
            self.line(start, access.address, access.physical, access.size)?;
        }
        Ok(())
    }
}

impl<W: Write> Writer for Lackey<W> {
    fn write(&mut self, step: &Step) -> io::Result<()> {
        let instruction = step.instruction();
        let Some(mut iterations) = step.iterations() else {
            return self.lines(instruction, step.accesses);
        };
        iterations.try_for_each(|accesses| self.lines(instruction, accesses))?;
        // Valgrind runs the instruction once more to find that the count is zero. A comparison is taken to
        // have ended by its condition, since the trace does not have the count.
        let compares = instruction
            .is_some_and(|it| matches!(it.bytes.last(), Some(0xa6 | 0xa7 | 0xae | 0xaf)));
        if step.completes() && (step.accesses.is_empty() || !compares) {
            self.lines(instruction, &[])?;
        }
        Ok(())
    }
}
