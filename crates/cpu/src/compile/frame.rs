//! What all host code shares: its use of the host's registers, and the ways in and out.
//!
//! RDI points into the CPU. RAX, RCX and RDX are scratch. R15 holds the budget, and when tracing R14 holds
//! the place of the next access. The rest hold guest registers. A guest's call is a host's call, so that
//! the host predicts the return. Leaving drops whatever the host's stack has gathered.

use super::assembler::{
    Assembler, Place, RAX, RCX, RDI, RDX, RSI, RSP, Reg, alu, at, condition, shift,
};
use crate::{Cpu, Ram, gpr, trace};
use std::mem::offset_of;

pub(super) const BUDGET: Reg = Reg(15);
pub(super) const CURSOR: Reg = Reg(14);
/// The guest registers that compilers use most, and the host's for each.
const PINNED: [(usize, Reg); 10] = [
    (gpr::RAX, Reg(3)),
    (gpr::RDI, Reg(5)),
    (gpr::RSI, RSI),
    (gpr::RDX, Reg(8)),
    (gpr::RCX, Reg(9)),
    (gpr::RBX, Reg(10)),
    (gpr::RSP, Reg(11)),
    (gpr::RBP, Reg(13)),
    (12, Reg(12)),
    (13, CURSOR),
];
const CALLEE_SAVED: [Reg; 6] = [Reg(3), Reg(5), Reg(12), Reg(13), Reg(14), Reg(15)];
/// RDI points here, so that the fields around it have short displacements.
const BIAS: usize = offset_of!(Cpu, regs);

/// A compiled block's entry checks the epoch of its page, and from this offset on the budget.
pub(super) const NEAR_ENTRY: usize = 13;
/// The check of the budget. An armed block has a call of the same length in its place.
pub(super) const BUDGET_CHECK: [u8; 5] = [
    0x4d,
    0x85,
    0xff,
    0x7e,
    (REFUSAL + BODY).wrapping_neg() as u8,
];
pub(super) const BODY: usize = NEAR_ENTRY + 5;
/// A failed check goes to a jump this far before the entry.
pub(super) const REFUSAL: usize = 5;
pub(super) const STUB_BYTES: usize = 10;

/// The fields of the CPU that are there for host code.
#[repr(C)]
pub(crate) struct Context {
    /// The host address of physical address 0.
    pub ram: u64,
    /// Where the next record of the trace goes.
    pub records: usize,
    host_stack: u64,
    /// See [`super::flags`].
    pub(super) flags: u16,
}

impl Context {
    pub fn new(ram: &Ram) -> Self {
        Self {
            ram: ram.base().expose_provenance() as u64,
            records: 0,
            host_stack: 0,
            flags: 0,
        }
    }
}

const JUMP_BITS: u8 = 14;
const JUMP_HASH: u32 = 0x9e37_79b1;

/// For the targets of indirect branches: a guest address, and the host address of a compiled block there.
#[repr(C)]
pub(crate) struct Jumps([[u64; 2]; 1 << JUMP_BITS]);

impl Jumps {
    pub(super) fn slot(&mut self, target: u64) -> &mut [u64; 2] {
        &mut self.0[((target as u32).wrapping_mul(JUMP_HASH) >> (32 - JUMP_BITS)) as usize]
    }

    /// An empty slot holds an address that belongs into another.
    pub(super) fn forget(&mut self, target: u64) {
        *self.slot(target) = [target ^ 1 << 31, 0];
    }

    pub fn clear(&mut self) {
        self.0.fill([0; 2]);
        self.forget(0);
    }
}

pub(super) fn field(offset: usize) -> Place {
    at(RDI, offset as i32 - BIAS as i32)
}

/// The element of a table in the CPU whose index, in words, is in RCX.
pub(super) fn element(table: usize) -> Place {
    Place::Memory {
        base: Some(RDI),
        index: Some((RCX, 3)),
        displacement: (table - BIAS) as i32,
    }
}

/// Where the interpreter keeps a guest register.
pub(super) fn home(number: u8) -> Place {
    field(BIAS + 8 * usize::from(number))
}

fn pinned(traced: bool) -> &'static [(usize, Reg)] {
    &PINNED[..PINNED.len() - usize::from(traced)]
}

/// Where host code keeps a guest register.
pub(super) fn place_of(number: u8, traced: bool) -> Place {
    let found = pinned(traced)
        .iter()
        .find(|&&(guest, _)| guest == number.into());
    found.map_or(home(number), |&(_, host)| host.into())
}

/// What host code gives back: the number of its departure, and the target of an indirect branch.
#[repr(C)]
pub(super) struct Left(pub usize, pub u64);

pub(super) type Enter = unsafe extern "sysv64" fn(*mut Cpu, *const u8) -> Left;

/// The places of the shared code.
#[derive(Clone, Copy)]
pub(super) struct Frame {
    /// An [`Enter`].
    pub enter: usize,
    /// Jumps to the guest address in RDX.
    pub jump: usize,
    /// Stands in for the [`BUDGET_CHECK`] of a block at the breakpoint.
    pub breakpoint: usize,
}

/// The way out is at the start of the arena.
pub(super) fn put_stub(asm: &mut Assembler, departure: usize) {
    asm.constant(RCX, departure as u64);
    asm.jump_to(0);
}

/// Gives the place that holds the host code for the guest address in RDX, or makes departure 0.
pub(super) fn look_up_jump(asm: &mut Assembler) -> Place {
    asm.encode(4, &[0x69], RCX.0, RDX);
    asm.bytes.extend(JUMP_HASH.to_le_bytes());
    asm.shift(shift::SHR, 4, RCX, Some(32 - JUMP_BITS));
    asm.alu(alu::ADD, 4, RCX, RCX);
    asm.alu(alu::CMP, 8, RDX, element(offset_of!(Cpu, tables.jumps)));
    asm.jump_if_to(condition::NOT_ZERO, super::arena::stub(0));
    element(offset_of!(Cpu, tables.jumps) + 8)
}

impl Frame {
    pub fn assemble(traced: bool) -> (Self, Vec<u8>) {
        let asm = &mut Assembler::new(0);
        let host_stack = field(offset_of!(Cpu, context.host_stack));
        let held: Vec<_> = (pinned(traced)
            .iter()
            .map(|&(guest, host)| (host, home(guest as u8))))
        .chain([(BUDGET, field(offset_of!(Cpu, budget)))])
        .chain(traced.then_some((CURSOR, field(trace::CURSOR))))
        .collect();

        held.iter()
            .for_each(|&(host, place)| asm.store(8, place, host));
        asm.load(8, RSP, host_stack);
        CALLEE_SAVED.iter().rev().for_each(|&saved| asm.pop(saved));
        asm.load(4, RAX, RCX);
        asm.ret();

        let jump = asm.here();
        let code = look_up_jump(asm);
        asm.jump_through(code);

        let enter = asm.here();
        CALLEE_SAVED.iter().for_each(|&saved| asm.push(saved));
        asm.lea(8, RDI, at(RDI, BIAS as i32));
        asm.store(8, host_stack, RSP);
        asm.load(8, RAX, RSI);
        held.iter()
            .for_each(|&(host, place)| asm.load(8, host, place));
        asm.call_through(RAX);
        // The guest has returned from a call that this run of host code did not make.
        let returned = asm.here();
        asm.call_to(jump);
        asm.jump_to(returned);

        let breakpoint = asm.here();
        put_breakpoint(asm, traced);
        (
            Self {
                enter,
                jump,
                breakpoint,
            },
            std::mem::take(&mut asm.bytes),
        )
    }
}

/// Lets the block run if there is budget, and a register or a word differs from what the breakpoint waits for.
fn put_breakpoint(asm: &mut Assembler, traced: bool) {
    asm.test(8, BUDGET, BUDGET);
    let spent = asm.jump_if(condition::LESS_OR_EQUAL);
    asm.alu_immediate(alu::CMP, 1, field(offset_of!(Cpu, breakpoint.is_narrow)), 0);
    let broad = asm.jump_if(condition::ZERO);
    let differences = (0..16).map(|number| {
        asm.load(
            8,
            RAX,
            field(offset_of!(Cpu, breakpoint.gpr) + 8 * usize::from(number)),
        );
        asm.alu(alu::CMP, 8, RAX, place_of(number, traced));
        asm.jump_if(condition::NOT_ZERO)
    });
    let mut differences: Vec<_> = differences.collect();
    let bounds = field(offset_of!(Cpu, breakpoint.bounds));
    asm.load(8, RCX, bounds);
    let next_word = asm.here();
    asm.alu(alu::CMP, 8, RCX, bounds.plus(8));
    let all_equal = asm.jump_if(condition::ZERO);
    asm.load(8, RAX, at(RCX, 0));
    asm.load(8, RAX, at(RAX, 0));
    asm.alu(alu::CMP, 8, RAX, at(RCX, 8));
    differences.push(asm.jump_if(condition::NOT_ZERO));
    asm.alu_immediate(alu::ADD, 8, RCX, 16);
    asm.jump_to(next_word);
    asm.land(all_equal);
    asm.land(spent);
    asm.land(broad);
    asm.alu_immediate(alu::SUB, 8, at(RSP, 0), (REFUSAL + BODY) as i32);
    differences.into_iter().for_each(|jump| asm.land(jump));
    asm.ret();
}
