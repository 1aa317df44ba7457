//! What all host code shares: its use of the host's registers, and the ways in and out.
//!
//! RDI points into the [context](crate::context). RAX, RCX and RDX are scratch. R15 holds the budget, and when tracing R14 holds
//! the place of the next access or anchor. The rest hold guest registers. A guest's call is a host's call, so that
//! the host predicts the return. These calls have a stack of their own, and the ways in and out are jumps,
//! so that the predictions outlast a side exit.

use super::{
    arena,
    assembler::{Assembler, Place, RAX, RCX, RDI, RDX, RSI, RSP, Reg, alu, at, condition, shift},
};
use crate::{
    PAGE_SIZE,
    code::Jumps,
    context::{StackPage, offset},
    gpr,
    mmu::{Intent, TlbEntry},
};

pub(crate) const BUDGET: Reg = Reg(15);
pub(crate) const CURSOR: Reg = Reg(14);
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

/// The test of a block's gate and budget. An armed block has a call and a `nop` in its place.
pub(crate) const GATE_TEST_BYTES: usize = 7;

/// A loop's test of the budget: `test r15, r15`.
pub(crate) const BUDGET_TEST: [u8; 3] = [0x4d, 0x85, 0xff];
/// `cmp r15, r15` takes its place in an armed block, each round of which must go through its entry.
pub(crate) const FAILING_TEST: [u8; 3] = [0x4d, 0x39, 0xff];

/// The *near entry* of a compiled block tests the gate of its page and the budget. A movable block has a *far entry*
/// before that, which checks that it lies at the address in RDX. For a fixed block the two are one.
pub(crate) fn near_entry(far_entry: usize, is_movable: bool) -> usize {
    far_entry + if is_movable { 20 } else { 0 }
}

/// The host's condition "less or equal" then says that the block must not run.
pub(crate) fn test_gate(asm: &mut Assembler, page: u16) {
    asm.test(4, field(offset::GATE_STATES + 4 * i32::from(page)), BUDGET);
}

pub(crate) fn field(offset: i32) -> Place {
    at(RDI, offset)
}

/// The element of a table whose offset, shifted right by `scale`, is in RCX.
pub(crate) fn element(table: i32, scale: u8) -> Place {
    Place::Memory {
        base: Some(RDI),
        index: Some((RCX, scale)),
        displacement: table,
    }
}

/// The page of the stack that may be read, or the one that may be written.
pub(crate) fn stack_tag(writes: bool) -> Place {
    field(offset::STACK_TAGS + 8 * i32::from(writes))
}

/// Puts the offset of the TLB's entry for the address in RDX into RCX.
pub(crate) fn index_tlb(asm: &mut Assembler) {
    const BYTES: usize = size_of::<TlbEntry>();
    asm.shift_edx_into_ecx((PAGE_SIZE / BYTES).ilog2() as u8);
    asm.alu_immediate(alu::AND, 4, RCX, ((TlbEntry::SLOTS - 1) * BYTES) as i32);
}

/// Where the interpreter keeps a guest register.
pub(crate) fn home(number: u8) -> Place {
    field(8 * i32::from(number))
}

fn pinned(traced: bool) -> &'static [(usize, Reg)] {
    &PINNED[..PINNED.len() - usize::from(traced)]
}

/// Where host code keeps a guest register.
pub(crate) fn place_of(number: u8, traced: bool) -> Place {
    let found = pinned(traced)
        .iter()
        .find(|&&(guest, _)| guest == number.into());
    found.map_or(home(number), |&(_, host)| host.into())
}

/// The places of the shared code.
#[derive(Clone, Copy)]
pub(crate) struct Trampolines {
    /// Runs the host code at RSI for the CPU at RDI, and hands it RDX. It leaves by popping the address to jump to,
    /// with the number of its side exit in RCX and its own RDX, and preserves no register.
    pub enter: usize,
    /// Jumps to the guest address in RDX.
    pub jump: usize,
    /// Where a return leads when the stack of calls has nothing else.
    pub outermost_return: usize,
    /// The same, if the table of jumps does not have that address.
    pub missed_jump: usize,
    /// Stands in for the test of the gate in a block at the breakpoint. RCX holds the number of its code page.
    pub breakpoint: usize,
    /// Does what `vzeroupper` does.
    pub clear_upper_halves: usize,
    /// See [`put_stack_refill`]. By whether it is for user mode, and whether for a write.
    pub refill_stack: [[usize; 2]; 2],
    /// The first place after it all.
    pub end: usize,
}

/// Compares `key` with its slot in the table of jumps, and gives the place of that slot. Uses RCX.
fn compare_jump(asm: &mut Assembler, key: Reg) -> Place {
    asm.encode(4, &[0x69], RCX.0, key);
    asm.bytes.extend(Jumps::FACTOR.to_le_bytes());
    asm.shift(shift::SHR, 4, RCX, Some(32 - Jumps::BITS));
    asm.alu(alu::ADD, 4, RCX, RCX);
    let slot = element(offset::JUMPS, 3);
    asm.alu(alu::CMP, 8, key, slot);
    slot
}

/// Gives the place that holds the host code for the guest address in RDX, if the host's ZF is then set.
pub(crate) fn look_up_jump(asm: &mut Assembler) -> Place {
    compare_jump(asm, RDX).plus(8)
}

/// Each process has its libraries at other addresses, so movable code is also found by where it lies in RAM. That is
/// only a guess, which the far entry checks.
fn put_missed_jump(asm: &mut Assembler) {
    let unknown = arena::stub(0);
    index_tlb(asm);
    asm.load(8, RAX, RDX);
    asm.alu(
        alu::SUB,
        8,
        RAX,
        element(offset::tlb_tag(true, Intent::Fetch), 0),
    );
    asm.alu_immediate(alu::CMP, 8, RAX, PAGE_SIZE as i32);
    asm.jump_if_to(condition::NOT_CARRY, unknown);
    asm.alu(alu::ADD, 8, RAX, element(offset::tlb_host(true), 0));
    asm.bit(super::assembler::bit::SET, 8, RAX, Jumps::HOST_BIT);
    let found = compare_jump(asm, RAX);
    asm.jump_if_to(condition::NOT_ZERO, unknown);
    asm.load(8, RAX, found.plus(8));
    let slot = compare_jump(asm, RDX);
    asm.store(8, slot, RDX);
    asm.store(8, slot.plus(8), RAX);
    asm.jump_through(RAX);
}

impl Trampolines {
    pub fn assemble(traced: bool) -> (Self, Vec<u8>) {
        let asm = &mut Assembler::new(0);
        let host_stack = field(offset::HOST_STACK);
        let call_stack = field(offset::CALL_STACK);
        let held: Vec<_> = (pinned(traced)
            .iter()
            .map(|&(guest, host)| (host, home(guest as u8))))
        .chain([(BUDGET, field(offset::BUDGET))])
        .chain(traced.then_some((CURSOR, field(offset::ACCESSES))))
        .collect();

        // The way out comes first, where the stubs of side exits expect it.
        for &(host, place) in &held {
            asm.store(8, place, host);
        }
        asm.store(8, call_stack, RSP);
        asm.load(8, RSP, host_stack);
        // Some hosts run SSE code slowly while the upper halves are in use.
        asm.clear_upper_halves();
        asm.pop(RAX);
        asm.jump_through(RAX);

        let missed_jump = asm.here();
        put_missed_jump(asm);
        let jump = asm.here();
        let code = look_up_jump(asm);
        asm.jump_if_to(condition::NOT_ZERO, missed_jump);
        asm.jump_through(code);

        let enter = asm.here();
        asm.lea(8, RDI, at(RDI, offset::ORIGIN as i32));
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
            asm.store_vector(field(offset::vector(number) + 16));
        }
        asm.ret();

        let breakpoint = asm.here();
        put_breakpoint(asm, traced);
        let refill_stack = [false, true].map(|user| {
            [false, true].map(|writes| {
                let start = asm.here();
                put_stack_refill(asm, user, writes);
                start
            })
        });
        let places = Self {
            refill_stack,
            enter,
            jump,
            missed_jump,
            end: asm.here(),
            outermost_return,
            breakpoint,
            clear_upper_halves,
        };
        (places, std::mem::take(&mut asm.bytes))
    }
}

/// Does what [`test_gate`] does, and also refuses unless a register or a word differs from what the breakpoint
/// waits for.
fn put_breakpoint(asm: &mut Assembler, traced: bool) {
    asm.test(4, element(offset::GATE_STATES, 2), BUDGET);
    let refused = asm.jump_if(condition::LESS_OR_EQUAL);
    asm.alu_immediate(alu::CMP, 1, field(offset::AWAITED_IS_NARROW), 0);
    let broad = asm.jump_if(condition::ZERO);
    let differences = (0..16).map(|number| {
        asm.load(8, RAX, field(offset::AWAITED_GPR + 8 * i32::from(number)));
        asm.alu(alu::CMP, 8, RAX, place_of(number, traced));
        asm.jump_if(condition::NOT_ZERO)
    });
    let mut differences: Vec<_> = differences.collect();
    let bounds = field(offset::AWAITED_WORDS);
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

/// Makes the stack's page that of an address, if the TLB has it. RDX holds the address less the tag, before and after.
fn put_stack_refill(asm: &mut Assembler, user: bool, writes: bool) {
    let [read_tag, write_tag] = [Intent::Read, Intent::Write].map(|it| offset::tlb_tag(user, it));
    asm.alu(alu::ADD, 8, RDX, stack_tag(writes));
    index_tlb(asm);
    asm.load(8, RAX, RDX);
    asm.alu_immediate(alu::AND, 8, RAX, -(PAGE_SIZE as i32));
    asm.alu(alu::CMP, 8, RAX, element(read_tag, 0));
    let absent = asm.jump_if(condition::NOT_ZERO);

    asm.store(8, stack_tag(false), RAX);
    asm.alu(alu::CMP, 8, RAX, element(write_tag, 0));
    let writable = asm.jump_if(condition::ZERO);
    asm.constant(RAX, StackPage::NO_PAGE);
    asm.land(writable);
    asm.store(8, stack_tag(true), RAX);

    asm.load(8, RAX, element(offset::tlb_host(user), 0));
    asm.store(8, field(offset::STACK_HOST), RAX);
    asm.alu(alu::SUB, 8, RAX, stack_tag(false));
    asm.store(8, field(offset::STACK_DISTANCE), RAX);
    asm.land(absent);
    asm.alu(alu::SUB, 8, RDX, stack_tag(writes));
    asm.ret();
}
