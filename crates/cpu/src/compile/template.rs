//! Which instructions are compiled.

use super::assembler::{alu, condition, shift};
use crate::{
    insn::{self, Decoded},
    op::slot,
};
use iced_x86::{Code, ConditionCode, Mnemonic::*, OpKind};

/// What an operation does. Its operands are in its fields, as its ordinary handler expects them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Template {
    Move,
    Extend {
        signed: bool,
        from: u8,
    },
    /// `cwde` and `cdqe`.
    WidenAccumulator(u8),
    /// `cdq` and `cqo`.
    SpreadSign(u8),
    Lea,
    Swap,
    Binary(u8),
    Test,
    /// `inc` and `dec`, as the addition or subtraction that they are.
    Step(u8),
    Negate,
    Not,
    Shift(u8),
    /// `shlx`, `shrx`, `sarx` and `rorx`.
    ShiftWithoutFlags {
        kind: u8,
        size: u8,
    },
    Multiply {
        by_immediate: bool,
    },
    MoveIf(u8),
    SetIf(u8),
    Push,
    Pop,
    Jump,
    JumpIf(u8),
    JumpIndirect,
    Call,
    CallIndirect,
    Return,
}

impl Template {
    /// For an instruction of the model whose handlers have been selected.
    pub fn of(d: &Decoded) -> Option<Self> {
        let (instruction, op) = (d.instruction, &*d.op);
        let is_plain = |operand| {
            let register = instruction.op_register(operand);
            instruction.op_kind(operand) != OpKind::Register
                || register.is_gpr() && !(iced_x86::Register::AH..=iced_x86::Register::BH).contains(&register)
        };
        if !(0..instruction.op_count().min(3)).all(is_plain) {
            return None;
        }
        let (to_register, wide) = (op.dst < 16, d.size_of(0) >= 4);
        let shift = |kind| {
            let count = op.imm & if op.size() == 8 { 63 } else { 31 };
            (to_register && wide && (op.src != slot::IMMEDIATE || count != 0)).then_some(Self::Shift(kind))
        };
        let without_flags = |kind| Self::ShiftWithoutFlags { kind, size: d.size_of(0) as u8 };
        Some(match d.mnemonic() {
            Mov => Self::Move,
            Movzx | Movsx | Movsxd if wide => {
                Self::Extend { signed: d.mnemonic() != Movzx, from: d.size_of(1) as u8 }
            }
            Cwde => Self::WidenAccumulator(4),
            Cdqe => Self::WidenAccumulator(8),
            Cdq => Self::SpreadSign(4),
            Cqo => Self::SpreadSign(8),
            Lea if wide => Self::Lea,
            Bswap if wide => Self::Swap,
            Add => Self::Binary(alu::ADD),
            Or => Self::Binary(alu::OR),
            Adc => Self::Binary(alu::ADC),
            Sbb => Self::Binary(alu::SBB),
            And => Self::Binary(alu::AND),
            Sub => Self::Binary(alu::SUB),
            Xor => Self::Binary(alu::XOR),
            Cmp => Self::Binary(alu::CMP),
            Test => Self::Test,
            Inc => Self::Step(alu::ADD),
            Dec => Self::Step(alu::SUB),
            Neg if to_register => Self::Negate,
            Not => Self::Not,
            Rol => return shift(shift::ROL),
            Ror => return shift(shift::ROR),
            Shl | Sal => return shift(shift::SHL),
            Shr => return shift(shift::SHR),
            Sar => return shift(shift::SAR),
            Shlx => without_flags(shift::SHL),
            Shrx => without_flags(shift::SHR),
            Sarx => without_flags(shift::SAR),
            Rorx => without_flags(shift::ROR),
            Imul if instruction.op_count() > 1 && wide => {
                Self::Multiply { by_immediate: instruction.op_count() == 3 }
            }
            Push if instruction.stack_pointer_increment() == -8 && op.dst != slot::MEMORY => Self::Push,
            Pop if instruction.stack_pointer_increment() == 8 && to_register => Self::Pop,
            _ => return Self::of_branch_or_condition(d),
        })
    }

    fn of_branch_or_condition(d: &Decoded) -> Option<Self> {
        Some(match d.instruction.code() {
            Code::Jmp_rel8_64 | Code::Jmp_rel32_64 => Self::Jump,
            Code::Jmp_rm64 => Self::JumpIndirect,
            Code::Call_rel32_64 => Self::Call,
            Code::Call_rm64 if d.op.dst != slot::MEMORY => Self::CallIndirect,
            Code::Retnq | Code::Retnq_imm16 => Self::Return,
            _ if d.instruction.condition_code() == ConditionCode::None => return None,
            _ => match insn::condition(d.instruction) {
                number if number & !1 == condition::PARITY => return None,
                number if d.instruction.is_jcc_short_or_near() => Self::JumpIf(number),
                number if d.instruction.op_count() == 2 => Self::MoveIf(number),
                number if d.op.dst != slot::IMMEDIATE => Self::SetIf(number),
                _ => return None,
            },
        })
    }
}
