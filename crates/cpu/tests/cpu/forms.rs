//! The instruction forms of each model, and random instructions of a form.

use crate::{guest::CODE, random::Random};
use iced_x86::{
    Code, CpuidFeature, Decoder, DecoderOptions, Encoder, Instruction, OpCodeOperandKind, OpKind,
    Register,
};
use tracefan_cpu::Model;

/// Where every branch of a case goes.
pub const BRANCH_TARGET: u64 = CODE + 0xa0;
/// Where the instructions of a case start.
pub const START: u64 = CODE + 0x40;

#[derive(Clone, Copy, Debug)]
pub struct Form {
    pub code: Code,
    /// Whether an operand that may be a register or memory is memory.
    pub memory: bool,
}

/// Written down apart from the interpreter's own list, from the psABI.
fn features(model: Model) -> Vec<CpuidFeature> {
    use CpuidFeature::*;
    let base = [
        INTEL8086, INTEL186, INTEL286, INTEL386, INTEL486, X64, CPUID, TSC, RDTSCP, RDPMC, MSR,
        CLFSH,
    ];
    let nops = [MULTIBYTENOP, PAUSE];
    let v1 = [
        CMOV, CX8, FPU, FPU287, FPU387, FXSR, MMX, SYSCALL, SSE, SSE2,
    ];
    let v2 = [CMPXCHG16B, POPCNT, SSE3, SSSE3, SSE4_1, SSE4_2];
    let v3 = [
        AVX, AVX2, BMI1, BMI2, F16C, FMA, LZCNT, MOVBE, XSAVE, AES, PCLMULQDQ, SHA,
    ];
    [
        &base[..],
        &nops,
        &v1,
        &v2,
        if model == Model::V3 { &v3 } else { &[] },
    ]
    .concat()
}

/// All forms of `model` that a decoder can give in 64-bit mode.
pub fn forms(model: Model) -> Vec<Form> {
    let features = features(model);
    let mut random = Random::new(0);
    Code::values()
        .filter(|code| code.op_code().is_instruction() && code.op_code().mode64())
        .filter(|code| {
            code.cpuid_features()
                .iter()
                .all(|feature| features.contains(feature))
        })
        .flat_map(|code| {
            let has_choice = code
                .op_code()
                .op_kinds()
                .iter()
                .any(|kind| format!("{kind:?}").ends_with("_mem"));
            [false, true]
                .into_iter()
                .take(1 + usize::from(has_choice))
                .map(move |memory| Form { code, memory })
        })
        .filter(|form| (0..100).any(|_| encode(&form.instruction(&mut random), START).is_some()))
        .collect()
}

/// The bytes of `instruction`, unless its operands do not go together or it decodes as something else.
pub fn encode(instruction: &Instruction, address: u64) -> Option<Vec<u8>> {
    let mut encoder = Encoder::new(64);
    encoder.encode(instruction, address).ok()?;
    let bytes = encoder.take_buffer();
    (Decoder::new(64, &bytes, DecoderOptions::NONE)
        .decode()
        .code()
        == instruction.code())
    .then_some(bytes)
}

impl Form {
    /// Random registers and immediates. A memory operand is left at a plain address.
    pub fn instruction(self, random: &mut Random) -> Instruction {
        use OpCodeOperandKind as Kind;
        let mut instruction = Instruction::default();
        instruction.set_code(self.code);
        // Few registers make operands alias.
        let few = random.one_in(3);
        let narrow = random.one_in(6);
        let by_address_size = |small, large| if narrow { small } else { large };
        for (operand, &kind) in (0..).zip(self.code.op_code().op_kinds()) {
            let name = format!("{kind:?}");
            let op_kind = match kind {
                Kind::imm8 if operand == 1 && instruction.op0_kind() == OpKind::Immediate16 => {
                    OpKind::Immediate8_2nd
                }
                Kind::imm8 | Kind::imm8_const_1 => OpKind::Immediate8,
                Kind::imm8sex16 => OpKind::Immediate8to16,
                Kind::imm8sex32 => OpKind::Immediate8to32,
                Kind::imm8sex64 => OpKind::Immediate8to64,
                Kind::imm16 => OpKind::Immediate16,
                Kind::imm32 => OpKind::Immediate32,
                Kind::imm32sex64 => OpKind::Immediate32to64,
                Kind::imm64 => OpKind::Immediate64,
                Kind::seg_rSI => by_address_size(OpKind::MemorySegESI, OpKind::MemorySegRSI),
                Kind::seg_rDI => by_address_size(OpKind::MemorySegEDI, OpKind::MemorySegRDI),
                Kind::es_rDI => by_address_size(OpKind::MemoryESEDI, OpKind::MemoryESRDI),
                _ if name.starts_with("br") => OpKind::NearBranch64,
                Kind::seg_rBX_al => OpKind::Memory,
                _ if name.starts_with("mem") || self.memory && name.ends_with("_mem") => {
                    OpKind::Memory
                }
                _ => OpKind::Register,
            };
            instruction.set_op_kind(operand, op_kind);
            match op_kind {
                OpKind::Register => {
                    instruction.set_op_register(operand, register(&name, few, random))
                }
                OpKind::Memory => set_plain_address(&mut instruction, kind, narrow, random),
                OpKind::NearBranch64 => instruction.set_near_branch64(BRANCH_TARGET),
                _ if kind == Kind::imm8_const_1 => instruction.set_immediate8(1),
                // The operands of string instructions have no value to set.
                _ => drop(instruction.try_set_immediate_u64(operand, random.integer())),
            }
        }
        instruction
    }
}

fn set_plain_address(
    instruction: &mut Instruction,
    kind: OpCodeOperandKind,
    narrow: bool,
    random: &mut Random,
) {
    use OpCodeOperandKind::*;
    let rbx = if narrow { Register::EBX } else { Register::RBX };
    let (base, index) = match kind {
        mem_offs => (Register::None, Register::None),
        seg_rBX_al => (rbx, Register::AL),
        mem_vsib32x | mem_vsib64x => (rbx, Register::XMM0 + random.below(16) as u32),
        mem_vsib32y | mem_vsib64y => (rbx, Register::YMM0 + random.below(16) as u32),
        _ => (rbx, Register::None),
    };
    instruction.set_memory_base(base);
    instruction.set_memory_index(index);
    if kind == mem_offs {
        instruction.set_memory_displ_size(if narrow { 4 } else { 8 });
    }
}

/// A register for the operand kind of this name.
fn register(kind: &str, few: bool, random: &mut Random) -> Register {
    use Register::*;
    let (first, count) = match kind.split('_').next().unwrap() {
        "r8" => (AL, 20),
        "r16" => (AX, 16),
        "r32" => (EAX, 16),
        "r64" => (RAX, 16),
        "mm" => (MM0, 8),
        "xmm" => (XMM0, 16),
        "ymm" => (YMM0, 16),
        "sti" => (ST0, 8),
        "seg" => (ES, 6),
        "dr" => (DR0, 8),
        "cr" => return random.pick(&[CR0, CR2, CR3, CR4, CR8]),
        fixed => {
            let is_meant =
                |register: &Register| format!("{register:?}").eq_ignore_ascii_case(fixed);
            return [AL, CL, AX, DX, EAX, RAX, ST0, FS, GS]
                .into_iter()
                .find(is_meant)
                .expect(kind);
        }
    };
    let number = random.below(if few { 3 } else { count }) as u32;
    // Four further on lie AH, CH and DH.
    first
        + number
        + if few && first == AL && random.one_in(2) {
            4
        } else {
            0
        }
}
