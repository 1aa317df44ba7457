//! The copy of a page with hazards that runs in its place, where the host has execute-only pages.
//!
//! The copy holds only instructions that are known to be such: those that follow from a place at which the guest
//! has been. All else in it is a trap, and so is each hazard. A trap at an unknown place makes that place known.
//!
//! A copy also keeps its first few bytes, for an instruction that reaches in from the page before. If a hazard lies among
//! them, that page gets a copy too, in which the instruction faults. A page whose hazard lies within another instruction
//! gets none, and is interpreted.

use crate::scan::{MAX_INSTRUCTION, Rules};
use iced_x86::{Decoder, FlowControl, Instruction};
use tracefan_cpu::{PAGE_SIZE, Page};

/// `hlt`, which faults in user mode before it does anything.
const TRAP: u8 = 0xf4;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Byte {
    Unknown,
    /// It is in an instruction, but none is known to start here.
    Inside,
    Start,
    Trap,
}

pub struct Patch {
    /// The page, and the start of the next if that is code.
    original: Vec<u8>,
    bytes: Box<[Byte; PAGE_SIZE]>,
    has_head: bool,
}

/// A hazard starts within another instruction, so it cannot be replaced.
pub struct Overlap;

impl Patch {
    /// The first `head` bytes are kept, for the sake of an instruction from the page before. Without them the patch is
    /// *closed at the start*: no such instruction may run natively. Without `next` it is closed at the end.
    pub fn new(page: &Page, next: Option<[u8; MAX_INSTRUCTION]>, head: Option<usize>) -> Self {
        let mut bytes = Box::new([Byte::Unknown; PAGE_SIZE]);
        bytes[..head.unwrap_or(0)].fill(Byte::Inside);
        Self {
            original: [&page[..], next.as_ref().map_or(&[][..], |it| it)].concat(),
            bytes,
            has_head: head.is_some(),
        }
    }

    pub fn is_closed_at_start(&self) -> bool {
        !self.has_head
    }

    /// Whether each instruction that reaches into the next page is a trap.
    pub fn is_closed_at_end(&self) -> bool {
        self.original.len() == PAGE_SIZE
    }

    pub fn knows(&self, offset: usize) -> bool {
        matches!(self.bytes[offset], Byte::Start | Byte::Trap)
    }

    pub fn traps_at(&self, offset: usize) -> bool {
        self.bytes[offset] == Byte::Trap
    }

    /// An instruction starts at `start`. What follows a call is left unknown, since it may be data.
    pub fn learn(&mut self, start: usize, rules: &Rules) -> Result<(), Overlap> {
        let mut decoder = Decoder::new(64, &self.original, rules.decoder_options());
        let mut instruction = Instruction::default();
        let mut starts = vec![start as u64];
        while let Some(start) = starts.pop() {
            let offset = start as usize;
            if offset >= PAGE_SIZE || self.knows(offset) {
                continue;
            }
            decoder.set_position(offset).expect("within the page");
            decoder.set_ip(start);
            decoder.decode_out(&mut instruction);
            let page = &self.original[..PAGE_SIZE];
            let is_trap = instruction.is_invalid() || rules.forbid(&instruction, Some(page));
            let end = PAGE_SIZE.min(offset + instruction.len());
            if is_trap && self.bytes[offset] == Byte::Unknown {
                self.bytes[offset] = Byte::Trap;
                continue;
            } else if is_trap || self.bytes[offset..end].contains(&Byte::Trap) {
                return Err(Overlap);
            }
            for byte in &mut self.bytes[offset..end] {
                *byte = if *byte == Byte::Start {
                    Byte::Start
                } else {
                    Byte::Inside
                };
            }
            self.bytes[offset] = Byte::Start;
            let (next, target) = (instruction.next_ip(), instruction.near_branch_target());
            match instruction.flow_control() {
                FlowControl::Next => starts.push(next),
                FlowControl::ConditionalBranch => starts.extend([target, next]),
                FlowControl::UnconditionalBranch => starts.push(target),
                FlowControl::Call if instruction.is_call_near() => starts.push(target),
                _ => {}
            }
        }
        Ok(())
    }

    pub fn code(&self) -> Page {
        let mut code = [TRAP; PAGE_SIZE];
        for ((to, &original), &byte) in code.iter_mut().zip(&self.original).zip(&*self.bytes) {
            let is_kept = byte == Byte::Start || byte == Byte::Inside;
            *to = if is_kept { original } else { TRAP };
        }
        code
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tracefan_cpu::Model;

    fn patched(code: &[u8], starts: &[usize]) -> Result<Vec<u8>, Overlap> {
        let mut page = [0x90; PAGE_SIZE];
        page[..code.len()].copy_from_slice(code);
        let mut patch = Patch::new(&page, None, None);
        for &start in starts {
            patch.learn(start, &Rules::plain(Model::V2))?;
        }
        Ok(patch.code()[..code.len()].to_vec())
    }

    #[test]
    fn only_what_is_reached_and_no_hazard_is_kept() {
        // jz 4; cpuid; 4: jmp 8; two bytes of data; 8: ret
        let code = [0x74, 2, 0x0f, 0xa2, 0xeb, 2, 0x48, 0xb8, 0xc3];
        let expected = [0x74, 2, TRAP, TRAP, 0xeb, 2, TRAP, TRAP, 0xc3];
        assert_eq!(patched(&code, &[0]).ok().unwrap(), expected);
    }

    #[test]
    fn what_follows_a_call_is_kept_once_the_guest_has_been_there() {
        let code = [0xff, 0xd0, 0x90, 0xc3];
        assert_eq!(patched(&code, &[0]).ok().unwrap(), [0xff, 0xd0, TRAP, TRAP]);
        assert_eq!(patched(&code, &[0, 2]).ok().unwrap(), code);
    }

    #[test]
    fn a_hazard_within_another_instruction_cannot_be_replaced() {
        let code = [0xb8, 0x0f, 0xa2, 0xc3, 0, 0xc3];
        assert!(patched(&code, &[0]).is_ok() && patched(&code, &[1]).is_ok());
        assert!(patched(&code, &[0, 1]).is_err() && patched(&code, &[1, 0]).is_err());
    }
}
