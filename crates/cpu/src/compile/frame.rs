//! What all host code shares: its use of the host's registers, and the ways in and out.
//!
//! RDI points into the CPU. RAX, RCX and RDX are scratch. R15 holds the budget, and when tracing R14 holds
//! the place of the next access or anchor. The rest hold guest registers. A guest's call is a host's call, so that
//! the host predicts the return. These calls have a stack of their own, and the ways in and out are jumps,
//! so that the predictions outlast a departure.

use super::assembler::{
    Assembler, Place, RAX, RCX, RDI, RDX, RSI, RSP, Reg, alu, at, condition, shift,
};
use super::vectors::offset_of_vector;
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

/// RDI points here, so that the fields around it have short displacements.
pub(super) const BIAS: usize = offset_of!(Cpu, regs);

/// A block's *near entry* checks the budget. An armed block has a call of the same length in its place.
pub(super) const BUDGET_CHECK_BYTES: usize = 5;

/// How the entry of a compiled block is laid out.
///
/// Its *far entry* checks the epoch of its page, and if it is movable that it lies at the address in RDX. It
/// then goes on to the near entry. Before it lies the jump that a failed check of the budget goes to.
#[derive(Clone, Copy)]
pub(super) struct Entrance {
    pub is_movable: bool,
}

impl Entrance {
    /// From the far entry to the near one.
    pub fn checks(self) -> usize {
        if self.is_movable { 29 } else { 13 }
    }

    /// From the jump for a spent budget to the block's first operation.
    fn len(self) -> usize {
        JUMP_BYTES + self.checks() + BUDGET_CHECK_BYTES
    }

    /// `test r15, r15; jle`
    pub fn budget_check(self) -> [u8; BUDGET_CHECK_BYTES] {
        [0x4d, 0x85, 0xff, 0x7e, self.len().wrapping_neg() as u8]
    }
}

const JUMP_BYTES: usize = 5;
pub(super) const STUB_BYTES: usize = 10;

/// The fields of the CPU that are there for host code.
#[repr(C)]
pub(crate) struct Context {
    /// The host address of physical address 0.
    pub ram: u64,
    /// Where the next record of the trace goes, or the next passage of a compact one.
    pub records: usize,
    host_stack: u64,
    /// The top of the stack of calls.
    pub(super) call_stack: usize,
    /// See [`super::flags`].
    pub(super) flags: u16,
}

impl Context {
    pub fn new(ram: &Ram) -> Self {
        Self {
            ram: ram.base().expose_provenance() as u64,
            records: 0,
            host_stack: 0,
            call_stack: 0,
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

/// The element of a table in the CPU whose offset, shifted right by `scale`, is in RCX.
pub(super) fn element(table: usize, scale: u8) -> Place {
    Place::Memory {
        base: Some(RDI),
        index: Some((RCX, scale)),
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

/// The places of the shared code.
#[derive(Clone, Copy)]
pub(super) struct Frame {
    /// Runs the host code at RSI for the CPU at RDI. It leaves by popping the address to jump to, with the
    /// number of its departure in RCX and the target of an indirect branch in RDX, and preserves no register.
    pub enter: usize,
    /// Jumps to the guest address in RDX.
    pub jump: usize,
    /// Where a return leads when the stack of calls has nothing else.
    pub outermost_return: usize,
    /// These stand in for the check of the budget in a block at the breakpoint: a fixed one, and a movable one.
    pub breakpoint: [usize; 2],
    /// Does what `vzeroupper` does.
    pub clear_upper_halves: usize,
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
    asm.alu(alu::CMP, 8, RDX, element(offset_of!(Cpu, tables.jumps), 3));
    asm.jump_if_to(condition::NOT_ZERO, super::arena::stub(0));
    element(offset_of!(Cpu, tables.jumps) + 8, 3)
}

impl Frame {
    pub fn assemble(traced: bool) -> (Self, Vec<u8>) {
        let asm = &mut Assembler::new(0);
        let host_stack = field(offset_of!(Cpu, context.host_stack));
        let call_stack = field(offset_of!(Cpu, context.call_stack));
        let held: Vec<_> = (pinned(traced)
            .iter()
            .map(|&(guest, host)| (host, home(guest as u8))))
        .chain([(BUDGET, field(offset_of!(Cpu, budget)))])
        .chain(traced.then_some((CURSOR, field(trace::CURSOR))))
        .collect();

        for &(host, place) in &held {
            asm.store(8, place, host);
        }
        asm.store(8, call_stack, RSP);
        asm.load(8, RSP, host_stack);
        // Some hosts run SSE code slowly while the upper halves are in use.
        asm.clear_upper_halves();
        asm.pop(RAX);
        asm.jump_through(RAX);

        let jump = asm.here();
        let code = look_up_jump(asm);
        asm.jump_through(code);

        let enter = asm.here();
        asm.lea(8, RDI, at(RDI, BIAS as i32));
        asm.store(8, host_stack, RSP);
        asm.load(8, RSP, call_stack);
        asm.load(8, RAX, RSI);
        for &(host, place) in &held {
            asm.load(8, host, place);
        }
        asm.jump_through(RAX);

        // The guest has returned from a call that host code did not make.
        let returned = asm.here();
        asm.call_to(jump);
        let outermost_return = asm.here();
        asm.jump_to(returned);

        let clear_upper_halves = asm.here();
        asm.clear_upper_halves();
        asm.clear_vector();
        for number in 0..16 {
            asm.store_vector(field(offset_of_vector(number) + 16));
        }
        asm.ret();

        let breakpoint = [false, true].map(|is_movable| {
            let start = asm.here();
            put_breakpoint(asm, traced, Entrance { is_movable });
            start
        });
        let frame = Self {
            enter,
            jump,
            outermost_return,
            breakpoint,
            clear_upper_halves,
        };
        (frame, std::mem::take(&mut asm.bytes))
    }
}

/// Lets the block run if there is budget, and a register or a word differs from what the breakpoint waits for.
fn put_breakpoint(asm: &mut Assembler, traced: bool, entrance: Entrance) {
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
    asm.alu_immediate(alu::SUB, 8, at(RSP, 0), entrance.len() as i32);
    for jump in differences {
        asm.land(jump);
    }
    asm.ret();
}
