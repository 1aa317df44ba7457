//! What all host code shares: its use of the host's registers, and the ways in and out.
//!
//! RDI points into the CPU. RAX, RCX and RDX are scratch. R15 holds the budget, and when tracing R14 holds
//! the place of the next access or anchor. The rest hold guest registers. A guest's call is a host's call, so that
//! the host predicts the return. These calls have a stack of their own, and the ways in and out are jumps,
//! so that the predictions outlast a departure.

use super::assembler::{
    Assembler, Place, RAX, RCX, RDI, RDX, RSI, RSP, Reg, alu, at, condition, shift,
};
use super::stack::{self, StackPage};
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

/// The test of a block's gate and budget. An armed block has a call and a `nop` in its place.
pub(super) const GATE_TEST_BYTES: usize = 7;

/// How the entry of a compiled block is laid out.
///
/// Its *near entry* tests the gate of its page and the budget. A movable block has a *far entry* before that, which
/// checks that it lies at the address in RDX. For a fixed block the two are one. Before them lie the number of the
/// page, and the jumps that failed checks go to.
#[derive(Clone, Copy)]
pub(super) struct Entrance {
    pub is_movable: bool,
}

impl Entrance {
    /// From the far entry to the near one.
    pub fn checks(self) -> usize {
        if self.is_movable { 16 } else { 0 }
    }

    /// From the number of the page to the near entry.
    pub fn len(self) -> usize {
        let jumps = 1 + usize::from(self.is_movable);
        size_of::<u16>() + jumps * JUMP_BYTES + self.checks()
    }
}

/// The host's condition "less or equal" then says that the block must not run.
pub(super) fn test_gate(asm: &mut Assembler, page: u16) {
    let gate = field(offset_of!(Cpu, tables.gates.states) + 4 * usize::from(page));
    asm.test(4, gate, BUDGET);
}

const JUMP_BYTES: usize = 5;
pub(super) const STUB_BYTES: usize = 10;

/// The fields of the CPU that are there for host code.
#[repr(C)]
pub(crate) struct Context {
    /// The budget at the start of the running [loop](super::loops).
    pub(super) budget_before_loop: i64,
    /// The host address of physical address 0.
    pub ram: u64,
    /// Where the next record of the trace goes, or the next passage of a compact one.
    pub records: usize,
    host_stack: u64,
    /// The top of the stack of calls.
    pub(super) call_stack: usize,
    pub(super) stack: StackPage,
    /// Where the lower half of the address space ends, and where the upper one starts.
    pub(super) halves: [u64; 2],
    /// See [`super::flags`].
    pub(super) flags: u16,
}

impl Context {
    pub fn new(ram: &Ram) -> Self {
        Self {
            ram: ram.base().expose_provenance() as u64,
            budget_before_loop: 0,
            records: 0,
            host_stack: 0,
            call_stack: 0,
            stack: StackPage::NONE,
            halves: [LOWER_HALF_END, LOWER_HALF_END.wrapping_neg()],
            flags: 0,
        }
    }
}

pub(super) const LOWER_HALF_END: u64 = 1 << 47;

const JUMP_BITS: u8 = 15;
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
    /// These stand in for the test of the gate in a block at the breakpoint: a fixed one, and a movable one.
    pub breakpoint: [usize; 2],
    /// Does what `vzeroupper` does.
    pub clear_upper_halves: usize,
    /// See [`stack::put_refill`]. By whether it is for user mode, and whether for a write.
    pub refill_stack: [[usize; 2]; 2],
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
        let refill_stack = [false, true].map(|user| {
            [false, true].map(|writes| {
                let start = asm.here();
                stack::put_refill(asm, user, writes);
                start
            })
        });
        let frame = Self {
            refill_stack,
            enter,
            jump,
            outermost_return,
            breakpoint,
            clear_upper_halves,
        };
        (frame, std::mem::take(&mut asm.bytes))
    }
}

/// Does what [`test_gate`] does, and also refuses unless a register or a word differs from what the breakpoint
/// waits for.
fn put_breakpoint(asm: &mut Assembler, traced: bool, entrance: Entrance) {
    asm.load(8, RCX, at(RSP, 0));
    let page = at(RCX, -((JUMP_BYTES + entrance.len()) as i32));
    asm.extend(false, 4, RCX, 2, page);
    asm.test(4, element(offset_of!(Cpu, tables.gates.states), 2), BUDGET);
    let refused = asm.jump_if(condition::LESS_OR_EQUAL);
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
    asm.land(refused);
    asm.land(broad);
    asm.ret();
    for jump in differences {
        asm.land(jump);
    }
    asm.test(4, BUDGET, BUDGET);
    asm.ret();
}
