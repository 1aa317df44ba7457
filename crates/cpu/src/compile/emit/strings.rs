//! The template for `rep movs` and `rep stos`, with which a kernel copies and fills even a few bytes.

use super::{links::Leap, state::Emitter};
use crate::{
    PAGE_SIZE,
    compile::{
        host::{
            Address,
            assembler::{RAX, RCX, RDI, RDX, RSI, alu, condition, shift, unary},
            trampolines::{field, home},
        },
        template::Repeated,
    },
    context::offset,
    flags::DF,
    gpr,
    op::{OpRef, slot},
};

const COUNT: u8 = gpr::RCX as u8;
const SOURCE: u8 = gpr::RSI as u8;
const TARGET: u8 = gpr::RDI as u8;

const REP: u8 = 0xf3;
const REX_W: u8 = 0x48;
const MOVSB: u8 = 0xa4;
const STOSB: u8 = 0xaa;
const STOSQ: u8 = 0xab;

impl Emitter<'_> {
    /// Puts the number of bytes into RCX.
    fn length(&mut self, size: u8) {
        let count = self.register(COUNT);
        self.asm.load(8, RCX, count);
        if size > 1 {
            self.asm.shift(shift::SHL, 8, RCX, Some(size.ilog2() as u8));
        }
    }

    /// Leaves the operand's host address in RDX and its length in RCX, or exits unless all of it lies in one page.
    fn string_operand(&mut self, register: u8, size: u8, writes: bool) {
        let first = Address::based(register, 0);
        let start = self.look_up(first, 1, writes, false);
        self.allow_refill(start, first, 1, writes, true);
        self.length(size);
        // A host address has the guest's offset in its page.
        self.asm.load(4, RAX, RDX);
        self.asm
            .alu_immediate(alu::AND, 4, RAX, PAGE_SIZE as i32 - 1);
        self.asm.alu(alu::ADD, 4, RAX, RCX);
        self.asm.alu_immediate(alu::CMP, 4, RAX, PAGE_SIZE as i32);
        self.miss_if(condition::ABOVE);
    }

    /// Exits if RCX bytes from RDX overlap as many from the source, whose host address is in a pseudo-register.
    fn check_overlap(&mut self) {
        self.asm.load(8, RAX, home(slot::TARGET));
        self.asm.alu(alu::SUB, 8, RAX, RDX);
        self.asm.alu(alu::CMP, 8, RAX, RCX);
        self.miss_if(condition::CARRY);
        self.asm.sized(8, 0xf6, unary::NEG, RAX);
        self.asm.alu(alu::CMP, 8, RAX, RCX);
        self.miss_if(condition::CARRY);
    }

    /// Lets the host write RCX bytes from RDX on. Its instruction needs two registers that hold other things.
    fn write_string(&mut self, Repeated { copies, size }: Repeated) {
        let from = if copies {
            home(slot::TARGET)
        } else {
            self.register(gpr::RAX as u8)
        };
        self.asm.load(8, RAX, from);
        self.asm.push(RDI);
        self.asm.push(RSI);
        self.asm.load(8, RDI, RDX);
        self.asm.load(8, RSI, RAX);
        match (copies, size) {
            (true, _) => self.asm.bytes.extend([REP, MOVSB]),
            (false, 1) => self.asm.bytes.extend([REP, STOSB]),
            (false, _) => {
                self.asm.shift(shift::SHR, 4, RCX, Some(3));
                self.asm.bytes.extend([REP, REX_W, STOSQ]);
            }
        }
        self.asm.pop(RSI);
        self.asm.pop(RDI);
    }

    /// The instruction is alone in its block, and not traced. Host code runs it only if it ends in one step.
    pub(super) fn repeated(&mut self, op: OpRef, repeated: Repeated) {
        let Repeated { copies, size } = repeated;
        let count = self.register(COUNT);
        self.asm.alu_immediate(alu::CMP, 8, count, 0);
        let nothing = self.asm.jump_if(condition::ZERO);
        self.asm
            .alu_immediate(alu::CMP, 8, count, PAGE_SIZE as i32 / i32::from(size));
        self.miss_if(condition::ABOVE);
        self.asm
            .test_immediate(4, field(offset::CONTROL_FLAGS), DF as i32);
        self.miss_if(condition::NOT_ZERO);
        if copies {
            self.string_operand(SOURCE, size, false);
            self.asm.store(8, home(slot::TARGET), RDX);
        }
        self.string_operand(TARGET, size, true);
        if copies {
            self.check_overlap();
        }
        self.write_string(repeated);

        self.length(size);
        let moved: &[u8] = if copies { &[SOURCE, TARGET] } else { &[TARGET] };
        for &register in moved {
            self.update(register, |e, pointer| e.asm.alu(alu::ADD, 8, pointer, RCX));
        }
        self.write(COUNT, |e, count| e.asm.constant(count, 0));
        self.asm.land(nothing);
        self.close_run(op);
        self.take_branch(op.following(), Leap::Jump);
    }
}
