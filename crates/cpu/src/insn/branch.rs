//! Near branches.

use super::{
    Decoded,
    arithmetic::compute,
    condition,
    operand::{IMMEDIATE, REGISTER, form, register_or_memory},
};
use crate::{
    Cpu,
    gpr::{RCX, RSP},
    op::{
        Branch, Handlers, Op, OpRef, Path, branch, conditional, run_next, slot, specialise,
        transfer,
    },
};
use iced_x86::{
    Code, Instruction,
    Mnemonic::{self, *},
    OpKind,
};

pub(crate) fn jump() -> Handlers {
    Handlers::same(|c, op| c.follow_link(op)).ending_block()
}

/// The operation after a call never runs. It is a direct branch to the return address.
#[inline(always)]
fn return_address(c: &Cpu, op: OpRef) -> u64 {
    c.rebased(Branch::at(op.following()).target())
}

#[inline(always)]
fn jump_if(c: &mut Cpu, op: OpRef, taken: bool) {
    c.code.blocks.profile.count(Branch::at(op).note(), taken);
    if taken {
        c.follow_link(op)
    } else {
        // SAFETY: a conditional branch does not end its block.
        unsafe { run_next(c, op) }
    }
}

/// One handler for a comparison of registers and the conditional branch right after it.
pub(crate) fn fuse(first: &Instruction, first_op: &Op, second: &Instruction) -> Option<Handlers> {
    let fusable = second.is_jcc_short_or_near()
        && !is_short(second)
        && matches!(first.mnemonic(), Cmp | Test)
        && first_op.dst != slot::MEMORY
        && first_op.src != slot::MEMORY
        && first_op.size() != 2;
    fusable.then(|| {
        specialise!(KIND: Mnemonic = first.mnemonic(), [Cmp; Test] =>
            specialise!(S: u8 = form(first_op.src), [REGISTER; IMMEDIATE] =>
                specialise!(N: usize = first_op.size(), [1, 4; 8] => conditional!(C = condition(second) =>
                    Handlers::same(|c, op| {
                        let b = c.read::<S>(op, op.src, N, Path::Fast).unwrap_or(0);
                        let a = c.register(op.dst, N);
                        compute(KIND, &mut c.flags, a, b, N);
                        // SAFETY: the branch follows.
                        jump_if(c, unsafe { op.next() }, c.flags.test(C))
                    })
                ))
            )
        )
    })
}

pub(super) fn select(d: &mut Decoded) -> Option<Handlers> {
    let instruction = d.instruction;
    Some(match instruction.code() {
        _ if is_short(instruction) => short(d),
        _ if instruction.is_jcc_short_or_near() => {
            conditional!(C = condition(instruction) => Handlers::same(|c, op| jump_if(c, op, c.flags.test(C))))
        }
        Code::Jmp_rel8_64 | Code::Jmp_rel32_64 => jump(),
        Code::Jmp_rm64 => register_or_memory!(S, M = d.op.dst =>
            branch::<false, _>(#[inline(always)] |c, op, path| {
                let target = c.read::<S>(op, op.dst, 8, path)?;
                c.check_target(target, path)
            })
        ),
        Code::Call_rel32_64 => branch::<true, _>(
            #[inline(always)]
            |c, op, path| {
                c.push(return_address(c, op), 8, path)?;
                Ok(c.rebased(Branch::at(op).target()))
            },
        ),
        Code::Call_rm64 => {
            register_or_memory!(S, M = d.op.dst => branch::<false, _>(#[inline(always)] |c, op, path| {
                let target = c.read::<S>(op, op.dst, 8, path)?;
                c.check_target(target, path)?;
                c.push(return_address(c, op), 8, path)?;
                Ok(target)
            }))
        }
        Code::Retnq | Code::Retnq_imm16 => branch::<false, _>(
            #[inline(always)]
            |c, op, path| {
                let target = c.load(c.context.regs[RSP], 8, path)?;
                c.check_target(target, path)?;
                c.context.regs[RSP] = c.context.regs[RSP].wrapping_add(8 + op.imm);
                Ok(target)
            },
        ),
        Code::Jrcxz_rel8_64 => Handlers::same(|c, op| jump_if(c, op, c.context.regs[RCX] == 0)),
        Code::Jecxz_rel8_64 => {
            Handlers::same(|c, op| jump_if(c, op, c.context.regs[RCX] as u32 == 0))
        }
        Code::Loop_rel8_64_RCX | Code::Loope_rel8_64_RCX | Code::Loopne_rel8_64_RCX => {
            count_down::<8>(d)
        }
        Code::Loop_rel8_64_ECX | Code::Loope_rel8_64_ECX | Code::Loopne_rel8_64_ECX => {
            count_down::<4>(d)
        }
        _ => return None,
    })
}

fn count_down<const N: usize>(d: &Decoded) -> Handlers {
    specialise!(KIND: Mnemonic = d.mnemonic(), [Loope, Loopne; Loop] => Handlers::same(|c, op| {
        c.set_register(RCX as u8, N, c.context.regs[RCX].wrapping_sub(1));
        jump_if(c, op, c.context.regs[RCX] != 0 && (KIND == Loop || c.flags.zero() == (KIND == Loope)))
    }))
}

/// Whether it is a near branch to a 16-bit address, which only some dialects have.
pub(crate) fn is_short(instruction: &Instruction) -> bool {
    use Code::*;
    instruction.op0_kind() == OpKind::NearBranch16
        || matches!(
            instruction.code(),
            Jmp_rm16 | Call_rm16 | Retnw | Retnw_imm16
        )
}

/// The fields hold the target or what `ret` releases (`imm`), the size of a counter (`aux`) and the condition (`src`).
fn short(d: &mut Decoded) -> Handlers {
    use Code::*;
    const ALWAYS: u8 = 16;
    let instruction = d.instruction;
    if instruction.op0_kind() == OpKind::NearBranch16 {
        d.op.imm = instruction.near_branch16().into();
    }
    d.op.src = match instruction.condition_code() {
        iced_x86::ConditionCode::None => ALWAYS,
        _ => condition(instruction),
    };
    d.op.aux = match instruction.code() {
        Loop_rel8_16_ECX | Loope_rel8_16_ECX | Loopne_rel8_16_ECX | Jecxz_rel8_16 => 4,
        _ => 8,
    };
    fn holds(c: &Cpu, op: OpRef) -> bool {
        op.src == ALWAYS || c.flags.test(op.src)
    }
    fn target_if(c: &mut Cpu, op: OpRef, is_taken: bool) -> crate::exit::Outcome<u64> {
        match is_taken {
            true => c.read_any(op, op.dst, 2),
            false => Ok(c.rip_after(op)),
        }
    }
    match d.mnemonic() {
        Ret => transfer(|c, op| {
            let target = c.load(c.context.regs[RSP], 2, Path::Full)?;
            c.context.regs[RSP] = c.context.regs[RSP].wrapping_add(2 + op.imm);
            Ok(target)
        }),
        Call => transfer(|c, op| {
            let target = c.read_any(op, op.dst, 2)?;
            c.push(c.rip_after(op), 2, Path::Full).map(|()| target)
        }),
        Loop | Loope | Loopne => transfer(|c, op| {
            c.set_register(RCX as u8, op.size(), c.context.regs[RCX].wrapping_sub(1));
            target_if(c, op, c.context.regs[RCX] != 0 && holds(c, op))
        }),
        Jecxz | Jrcxz => transfer(|c, op| target_if(c, op, c.register(RCX as u8, op.size()) == 0)),
        _ => transfer(|c, op| target_if(c, op, holds(c, op))),
    }
}
