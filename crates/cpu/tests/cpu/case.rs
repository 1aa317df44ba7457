//! Random cases: an instruction, with registers and memory that keep its accesses near the data area.

use crate::{
    forms::{BRANCH_TARGET, Form, START, encode},
    guest::{AREA_SIZE, CODE, DATA, IF},
    oracle,
    random::Random,
};
use iced_x86::{CpuidFeature, Instruction, Mnemonic::*, OpKind, Register};
use tracefan_cpu::{ARITHMETIC_FLAGS, Fpu, Model, UserState, gpr::*};

pub const GS_BASE: u64 = 0x1_2340;
pub const DF: u64 = 1 << 10;
const INT3: u8 = 0xcc;

#[derive(Clone)]
pub struct Case {
    pub instruction: Instruction,
    /// From `CODE` on.
    pub code: Vec<u8>,
    pub data: Vec<u8>,
    pub state: UserState,
    /// Of the explicit memory operand.
    pub address: Option<u64>,
}

/// The exception that ended a case, and the state at that point.
pub struct Ending {
    pub vector: u8,
    pub state: UserState,
    pub data: Vec<u8>,
}

pub struct Generator {
    pub random: Random,
    model: Model,
    /// Data areas are cut from this, because making each afresh would take most of the time.
    pool: Vec<u8>,
    prelude: Vec<u8>,
}

/// Changes nothing, but fills the TLB and wakes the units, so that what follows takes the fast path.
fn prelude(model: Model) -> Vec<u8> {
    let invert = |page: u64| [&[0xf6, 0x14, 0x25][..], &(page as u32).to_le_bytes()].concat();
    let shufps_in_place = vec![0x0f, 0xc6, 0xc0, 0xe4];
    let vmovaps_in_place = if model == Model::V3 {
        vec![0xc5, 0xfc, 0x28, 0xc0]
    } else {
        Vec::new()
    };
    [
        invert(DATA).repeat(2),
        invert(DATA + 0x1000).repeat(2),
        shufps_in_place,
        vmovaps_in_place,
    ]
    .concat()
}

impl Generator {
    pub fn new(model: Model, stream: u64) -> Self {
        let mut random = Random::new(stream);
        Self {
            pool: random.bytes(1 << 20),
            random,
            model,
            prelude: prelude(model),
        }
    }

    pub fn case(&mut self, form: Form) -> Case {
        loop {
            let start = self.random.below((self.pool.len() - AREA_SIZE) as u64) as usize & !15;
            let data = self.pool[start..][..AREA_SIZE].to_vec();
            let random = &mut self.random;
            let state = UserState {
                gpr: [(); 16].map(|()| random.integer()),
                rip: if random.one_in(3) {
                    START
                } else {
                    START - self.prelude.len() as u64
                },
                rflags: random.bits() & (ARITHMETIC_FLAGS | DF) | IF | 2,
                fs_base: oracle::fs_base(),
                gs_base: GS_BASE,
                fpu: random.fpu(self.model),
            };
            let case = Case {
                instruction: form.instruction(random),
                code: Vec::new(),
                data,
                state,
                address: None,
            };
            let mut draft = Draft {
                case,
                random,
                model: self.model,
                pinned: [false; 16],
            };
            if let Some(bytes) = draft.complete() {
                let mut case = draft.case;
                case.code = vec![INT3; 0x100];
                case.put_code(
                    START - self.prelude.len() as u64,
                    &[&self.prelude[..], &bytes].concat(),
                );
                case.instruction.set_len(bytes.len());
                return case;
            }
        }
    }
}

impl Case {
    pub fn instruction_bytes(&self) -> &[u8] {
        &self.code[(START - CODE) as usize..][..self.instruction.len()]
    }

    pub fn put_code(&mut self, address: u64, bytes: &[u8]) {
        self.code[(address - CODE) as usize..][..bytes.len()].copy_from_slice(bytes);
    }

    /// Writes the bytes that fall into the data area.
    fn plant(&mut self, address: u64, bytes: &[u8]) {
        for (offset, &byte) in (0..).zip(bytes) {
            if let Some(place) = self
                .data
                .get_mut(address.wrapping_add(offset).wrapping_sub(DATA) as usize)
            {
                *place = byte;
            }
        }
    }
}

struct Draft<'a> {
    case: Case,
    random: &'a mut Random,
    model: Model,
    /// The registers whose values the instruction relies on.
    pinned: [bool; 16],
}

pub fn is_masked(instruction: &Instruction) -> bool {
    matches!(
        instruction.mnemonic(),
        Maskmovq | Maskmovdqu | Vmaskmovdqu | Vmaskmovps | Vmaskmovpd | Vpmaskmovd | Vpmaskmovq
    )
}

fn number(register: Register) -> usize {
    register.full_register().number()
}

impl Draft<'_> {
    /// Gives the instruction's bytes, unless the random choices contradict each other.
    fn complete(&mut self) -> Option<Vec<u8>> {
        self.set_implied_registers()?;
        let instruction = &mut self.case.instruction;
        if instruction.op_kinds().any(|kind| kind == OpKind::Memory) {
            instruction.set_has_lock_prefix(
                instruction.op_code().can_use_lock_prefix() && self.random.one_in(4),
            );
            self.case.address = Some(self.set_address()?);
        }
        self.plant_operands();
        encode(&self.case.instruction, START)
    }

    fn pin(&mut self, register: usize, value: u64) -> Option<()> {
        self.case.state.gpr[register] = value;
        (!std::mem::replace(&mut self.pinned[register], true)).then_some(())
    }

    /// Mostly within the data area, often across its middle, and now and then across either end.
    fn place(&mut self) -> u64 {
        let instruction = &self.case.instruction;
        // Hosts differ in how these fault, so behaviour tests pin that down instead.
        let may_miss = !instruction.is_vsib() && !is_masked(instruction);
        let may_misalign = !instruction.cpuid_features().contains(&CpuidFeature::SHA);
        let offset = match self.random.below(32) {
            0 if may_miss => self
                .random
                .pick(&[0, AREA_SIZE as u64])
                .wrapping_sub(self.random.below(40)),
            1..8 => 0x1000 - self.random.below(40),
            _ => 0x400 + self.random.below(0x1800),
        };
        DATA.wrapping_add(offset)
            & if may_misalign {
                self.random.pick(&[!0, !0, !15, !63, !63])
            } else {
                !15
            }
    }

    /// Junk for the half of a register that a 32-bit address ignores.
    fn junk(&mut self, narrow: bool) -> u64 {
        if narrow { self.random.bits() << 32 } else { 0 }
    }

    fn set_implied_registers(&mut self) -> Option<()> {
        let instruction = self.case.instruction;
        let place = self.place();
        let small = self.random.below(8);
        if instruction.is_stack_instruction() || instruction.mnemonic() == Leave {
            self.pin(RSP, place)?;
        }
        match instruction.mnemonic() {
            _ if instruction.is_string_instruction() => self.set_string_registers(),
            Maskmovq | Maskmovdqu | Vmaskmovdqu => self.set_string_registers(),
            Enter | Leave => {
                let frame = self.place();
                self.pin(RBP, frame)
            }
            Bt | Bts | Btr | Btc
                if instruction.op0_kind() == OpKind::Memory
                    && instruction.op1_kind() == OpKind::Register =>
            {
                let bit = self.random.around_zero(3000);
                self.pin(number(instruction.op1_register()), bit)
            }
            Call | Jmp if instruction.op0_kind() == OpKind::Register => {
                self.pin(number(instruction.op0_register()), BRANCH_TARGET)
            }
            // Above 16 the result is undefined.
            Shld | Shrd if instruction.op1_register().is_gpr16() => {
                let count = self.random.below(17) | small << 5;
                self.case.instruction.set_immediate8(count as u8);
                self.pin(RCX, count)
            }
            Xsave | Xsave64 | Xrstor | Xrstor64 => self.pin(RAX, small).and(self.pin(RDX, 0)),
            Div | Idiv if small < 6 => self.pin(RDX, 0_u64.wrapping_sub(small / 4)),
            Loop | Loope | Loopne | Jrcxz | Jecxz if small < 6 => {
                self.pin(RCX, (small % 3) | (small / 3) << 32)
            }
            Pcmpestri | Pcmpestrm | Vpcmpestri | Vpcmpestrm if small < 6 => {
                let lengths = [(); 2].map(|()| self.random.around_zero(18));
                self.pin(RAX, lengths[0]).and(self.pin(RDX, lengths[1]))
            }
            _ => Some(()),
        }
    }

    fn set_string_registers(&mut self) -> Option<()> {
        use OpKind::{MemoryESEDI, MemorySegEDI, MemorySegESI};
        let instruction = &mut self.case.instruction;
        let narrow = instruction
            .op_kinds()
            .any(|kind| matches!(kind, MemorySegESI | MemorySegEDI | MemoryESEDI));
        let repeats = instruction.is_string_instruction();
        let compares = instruction.rflags_modified() != 0;
        match self.random.below(4) {
            0 if compares => instruction.set_has_repne_prefix(true),
            1.. if repeats => instruction.set_has_repe_prefix(!self.random.one_in(4)),
            _ => {}
        }
        let segment = if self.random.one_in(4) { GS_BASE } else { 0 };
        instruction.set_segment_prefix(if segment == 0 {
            Register::None
        } else {
            Register::GS
        });
        let source = self.place();
        let target = if self.random.one_in(2) {
            source.wrapping_add(self.random.around_zero(20))
        } else {
            self.place()
        };
        let limit = self.random.pick(&[3, 40, 600, 5000]);
        let values = [
            source - segment,
            if repeats { target } else { target - segment },
            self.random.below(limit),
        ];
        if compares && self.random.one_in(2) {
            // Long runs of equal elements, with one that differs.
            self.case.data.fill(0x61);
            self.case.data[self.random.below(AREA_SIZE as u64) as usize] = 0xe1;
            self.case.state.gpr[RAX] = u64::from_le_bytes([0x61; 8]);
        }
        [RSI, RDI, RCX]
            .into_iter()
            .zip(values)
            .try_for_each(|(register, value)| {
                let junk = self.junk(narrow);
                self.pin(register, value | junk)
            })
    }

    /// Chooses an addressing mode, and solves it for a random place.
    fn set_address(&mut self) -> Option<u64> {
        let mut instruction = self.case.instruction;
        let place = self.place();
        let narrow = instruction.memory_base().is_gpr32() || instruction.memory_displ_size() == 4;
        let (first, rip) = if narrow {
            (Register::EAX, Register::EIP)
        } else {
            (Register::RAX, Register::RIP)
        };
        let mut base = instruction.memory_base();
        let mut index = instruction.memory_index();
        let is_fixed = base == Register::None || index == Register::AL;
        if !is_fixed {
            let [any, other] = [(); 2].map(|()| first + self.random.below(16) as u32);
            base = self.random.pick(&[any, any, any, any, rip, Register::None]);
            if index == Register::None && base != rip {
                index = self.random.pick(&[other, Register::None]);
            }
            instruction.set_memory_index_scale(if index == Register::None {
                1
            } else {
                1 << self.random.below(4)
            });
            instruction.set_memory_displ_size(if narrow { 4 } else { 8 });
        }
        let solve_base = base.is_gpr() && base != index && !self.pinned[number(base)];
        let (segment, segment_base) = match self.random.below(8) {
            0 => (Register::GS, GS_BASE),
            1 if solve_base && !narrow => (Register::FS, self.case.state.fs_base),
            _ => (Register::None, 0),
        };
        if index.is_vector_register() {
            self.set_gather_indices(index);
        } else if index.is_gpr() && !solve_base && !self.pinned[number(index)] {
            self.case.state.gpr[number(index)] = self.random.around_zero(1000) ^ self.junk(narrow);
        }
        let value = |register: Register| match register {
            Register::AL => self.case.state.gpr[RAX] & 0xff,
            _ if register.is_gpr() => self.case.state.gpr[number(register)],
            _ => 0,
        };
        let scaled = value(index).wrapping_mul(instruction.memory_index_scale().into());
        let rest = place.wrapping_sub(segment_base).wrapping_sub(scaled);
        let mut displacement = rest.wrapping_sub(value(base));
        if solve_base {
            displacement = if is_fixed {
                0
            } else {
                self.random.integer() as i32 as u64
            };
            self.case.state.gpr[number(base)] = rest.wrapping_sub(displacement) ^ self.junk(narrow);
            if !is_fixed || displacement != 0 {
                // The encoder then picks the shortest displacement.
                instruction.set_memory_displ_size((displacement != 0).into());
            }
        }
        instruction.set_memory_displacement64(if narrow {
            displacement & 0xffff_ffff
        } else {
            displacement
        });
        instruction.set_memory_base(base);
        instruction.set_memory_index(index);
        instruction.set_segment_prefix(segment);
        self.case.instruction = instruction;
        Some(place)
    }

    fn set_gather_indices(&mut self, register: Register) {
        let size = if self.case.instruction.is_vsib64() {
            8
        } else {
            4
        };
        let mut area = [0; 4096];
        self.case.state.fpu.to_xsave(self.model, &mut area);
        for half in [160, 576] {
            for index in area[half + 16 * register.number()..][..16].chunks_mut(size) {
                index.copy_from_slice(&self.random.around_zero(100).to_le_bytes()[..size]);
            }
        }
        self.case.state.fpu = Fpu::from_xsave(self.model, &area);
    }

    /// Gives memory the values that random ones would almost never be.
    fn plant_operands(&mut self) {
        let case = &mut self.case;
        let random = &mut *self.random;
        let address = case.address.unwrap_or(0);
        let gpr = case.state.gpr;
        // Hosts differ in the bit of MXCSR above those of the model, so an invalid value sets the top one.
        let invalid = if random.one_in(10) { 0x80 } else { 0 };
        match case.instruction.mnemonic() {
            Ret => case.plant(gpr[RSP], &BRANCH_TARGET.to_le_bytes()),
            Call | Jmp => case.plant(address, &BRANCH_TARGET.to_le_bytes()),
            Popf | Popfq => case.plant(
                gpr[RSP],
                &(random.bits() & (ARITHMETIC_FLAGS | DF | IF)).to_le_bytes(),
            ),
            Cmpxchg | Cmpxchg8b | Cmpxchg16b if random.one_in(2) => {
                let half = if case.instruction.mnemonic() == Cmpxchg8b {
                    4
                } else {
                    8
                };
                case.plant(
                    address,
                    &[RAX, RDX]
                        .map(|register| gpr[register].to_le_bytes()[..half].to_vec())
                        .concat(),
                );
            }
            Ldmxcsr | Vldmxcsr => case.plant(
                address,
                &(random.mxcsr() | u32::from(invalid) << 24).to_le_bytes(),
            ),
            Fxrstor | Fxrstor64 | Xrstor | Xrstor64 => {
                let mut area = random.xsave_area();
                area[512] = random.below(8) as u8;
                area[random.pick(&[27, 519, 521, 530])] |= invalid;
                case.plant(address, &area[..832]);
            }
            _ => {}
        }
    }
}
