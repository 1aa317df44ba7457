//! The way of a started CPU through real and protected mode, which the interpreter lacks.
//!
//! A kernel needs some hundred simple instructions to reach 64-bit mode. They are run here, as firmware, and a
//! recording has only their outcome. Of the arithmetic flags there are just CF and ZF, and protected mode is flat.

use crate::Dma;
use iced_x86::{ConditionCode, Decoder, DecoderOptions, Instruction, Mnemonic, OpKind, Register};
use tracefan_cpu::{
    DescriptorTable, Physical, Start,
    gpr::{RAX, RBX, RCX, RDX, RSP},
};

const MAX_STEPS: usize = 10_000;
const MAX_INSTRUCTION_BYTES: usize = 15;
const CARRY: u32 = 1;
const ZERO: u32 = 1 << 6;
const PROTECTED: u32 = 1;
const PAGING: u32 = 1 << 31;
const EFER: u32 = 0xc000_0080;
const LONG_MODE_ENABLED: u32 = 1 << 8;
const LONG_MODE_ACTIVE: u32 = 1 << 10;
/// In the upper word of a code segment's descriptor.
const IS_64_BIT: u32 = 1 << 21;

/// Why the CPU does not get to 64-bit mode.
pub enum Stall {
    /// It spins, as on a lock that another CPU is still to release.
    Waits,
    Fails(String),
}

struct Starter<'a, 'b> {
    dma: &'a mut Dma<'b>,
    registers: Start,
    flags: u32,
    /// Of the code: 16, 32 or 64.
    bits: u32,
    /// In the order of the selectors.
    bases: [u32; 6],
}

fn mask(bytes: usize) -> u32 {
    u32::MAX >> (32 - 8 * bytes.clamp(1, 4))
}

fn unsupported(instruction: &Instruction) -> Stall {
    Stall::Fails(format!("it uses `{instruction}` before 64-bit mode"))
}

impl Starter<'_, '_> {
    fn read(&mut self, address: u32, into: &mut [u8]) -> Result<(), Stall> {
        let read = self.dma.read(Physical(address.into()), into);
        read.ok_or_else(|| Stall::Fails(format!("it reads {address:#x}, which is not RAM")))
    }

    fn load(&mut self, address: u32, size: usize) -> Result<u32, Stall> {
        let mut bytes = [0; 4];
        self.read(address, &mut bytes[..size.min(4)])?;
        Ok(u32::from_le_bytes(bytes))
    }

    fn store(&mut self, address: u32, size: usize, value: u32) -> Result<(), Stall> {
        let bytes = &value.to_le_bytes()[..size.min(4)];
        let written = self.dma.write(Physical(address.into()), bytes);
        written.ok_or_else(|| Stall::Fails(format!("it writes {address:#x}, which is not RAM")))
    }

    fn base(&self, segment: Register) -> u32 {
        self.bases[segment.number()]
    }

    fn set_segment(&mut self, segment: Register, selector: u16) {
        let is_real_mode = self.registers.cr0 & PROTECTED == 0;
        self.registers.selectors[segment.number()] = selector;
        self.bases[segment.number()] = if is_real_mode {
            u32::from(selector) << 4
        } else {
            0
        };
    }

    /// A general register of 16 or 32 bits, or a control register.
    fn word_of(&mut self, register: Register) -> Option<&mut u32> {
        match register {
            Register::CR0 => Some(&mut self.registers.cr0),
            Register::CR3 => Some(&mut self.registers.cr3),
            Register::CR4 => Some(&mut self.registers.cr4),
            _ if register.is_gpr16() || register.is_gpr32() => {
                self.registers.gpr.get_mut(register.number())
            }
            _ => None,
        }
    }

    fn address(&mut self, instruction: &Instruction, operand: u32) -> Result<u32, Stall> {
        let address = instruction.virtual_address(operand, 0, |register, _, _| {
            if register.is_segment_register() {
                return Some(self.base(register).into());
            }
            Some((*self.word_of(register)? & mask(register.size())).into())
        });
        Ok(address.ok_or_else(|| unsupported(instruction))? as u32)
    }

    fn get(&mut self, instruction: &Instruction, operand: u32) -> Result<u32, Stall> {
        let register = instruction.op_register(operand);
        let value = match instruction.op_kind(operand) {
            OpKind::Register if register.is_segment_register() => {
                Some(self.registers.selectors[register.number()].into())
            }
            OpKind::Register => self.word_of(register).map(|it| *it & mask(register.size())),
            OpKind::Memory => {
                let address = self.address(instruction, operand)?;
                Some(self.load(address, instruction.memory_size().size())?)
            }
            _ => instruction.try_immediate(operand).ok().map(|it| it as u32),
        };
        value.ok_or_else(|| unsupported(instruction))
    }

    /// Sets the first operand.
    fn set(&mut self, instruction: &Instruction, value: u32) -> Result<(), Stall> {
        let register = instruction.op0_register();
        if instruction.op0_kind() == OpKind::Memory {
            let address = self.address(instruction, 0)?;
            return self.store(address, instruction.memory_size().size(), value);
        }
        if register.is_segment_register() {
            self.set_segment(register, value as u16);
            return Ok(());
        }
        let changed = mask(register.size());
        let word = self.word_of(register);
        let word = word.ok_or_else(|| unsupported(instruction))?;
        *word = *word & !changed | value & changed;
        Ok(())
    }

    fn top_of_stack(&self) -> u32 {
        let offset = self.registers.gpr[RSP] & mask(self.bits as usize / 8);
        self.base(Register::SS).wrapping_add(offset)
    }

    fn move_stack(&mut self, instruction: &Instruction) -> usize {
        let increment = instruction.stack_pointer_increment();
        let pointer = &mut self.registers.gpr[RSP];
        *pointer = pointer.wrapping_add_signed(increment);
        increment.unsigned_abs() as usize
    }

    fn push(&mut self, instruction: &Instruction, value: u32) -> Result<(), Stall> {
        let size = self.move_stack(instruction);
        self.store(self.top_of_stack(), size, value)
    }

    fn pop(&mut self, instruction: &Instruction) -> Result<u32, Stall> {
        let top = self.top_of_stack();
        let size = self.move_stack(instruction);
        self.load(top, size)
    }

    /// An instruction with two operands that sets the flags.
    fn compute(&mut self, instruction: &Instruction) -> Result<(), Stall> {
        use Mnemonic::*;
        let size = match instruction.op0_kind() {
            OpKind::Memory => instruction.memory_size().size(),
            _ => instruction.op0_register().size(),
        };
        let left = self.get(instruction, 0)?;
        let right = self.get(instruction, 1)? & mask(size);
        let bit = 1 << (right % 32);
        let (result, carry) = match instruction.mnemonic() {
            Add => (left.wrapping_add(right), right > mask(size) - left),
            Sub | Cmp => (left.wrapping_sub(right), right > left),
            And | Test => (left & right, false),
            Or => (left | right, false),
            Xor => (left ^ right, false),
            Shr => (left >> (right % 32), left & bit >> 1 != 0),
            Bts => (left | bit, left & bit != 0),
            Btr => (left & !bit, left & bit != 0),
            _ => (left, left & bit != 0),
        };
        self.flags &= !(CARRY | ZERO);
        self.flags |= u32::from(carry) * CARRY + u32::from(result & mask(size) == 0) * ZERO;
        match instruction.mnemonic() {
            Cmp | Test | Bt => Ok(()),
            _ => self.set(instruction, result),
        }
    }

    fn condition_holds(&self, instruction: &Instruction) -> Result<bool, Stall> {
        let any = |flags| self.flags & flags != 0;
        Ok(match instruction.condition_code() {
            ConditionCode::b => any(CARRY),
            ConditionCode::ae => !any(CARRY),
            ConditionCode::e => any(ZERO),
            ConditionCode::ne => !any(ZERO),
            ConditionCode::be => any(CARRY | ZERO),
            ConditionCode::a => !any(CARRY | ZERO),
            _ => return Err(unsupported(instruction)),
        })
    }

    fn jump_far(&mut self, instruction: &Instruction) -> Result<(), Stall> {
        let selector = instruction.far_branch_selector();
        self.set_segment(Register::CS, selector);
        self.registers.rip = match instruction.op0_kind() {
            OpKind::FarBranch16 => instruction.far_branch16().into(),
            _ => instruction.far_branch32(),
        };
        if self.registers.cr0 & PROTECTED != 0 {
            let descriptor = (self.registers.gdt.base as u32).wrapping_add((selector & !7).into());
            let is_64_bit = self.load(descriptor.wrapping_add(4), 4)? & IS_64_BIT != 0;
            let is_long_mode =
                self.registers.cr0 & PAGING != 0 && self.registers.efer & LONG_MODE_ENABLED != 0;
            self.bits = if is_64_bit && is_long_mode { 64 } else { 32 };
        }
        Ok(())
    }

    fn load_gdt(&mut self, instruction: &Instruction) -> Result<(), Stall> {
        let address = self.address(instruction, 0)?;
        self.registers.gdt = DescriptorTable {
            limit: self.load(address, 2)?,
            base: self.load(address.wrapping_add(2), 4)?.into(),
            selector: 0,
        };
        Ok(())
    }

    fn execute(&mut self, instruction: &Instruction) -> Result<(), Stall> {
        use Mnemonic::*;
        let target = instruction.near_branch_target() as u32;
        let gpr = &mut self.registers.gpr;
        let names_efer = gpr[RCX] == EFER;
        match instruction.mnemonic() {
            // Interrupts are off, so the IDT is of no use.
            Nop | Cli | Cld | Wbinvd | Lidt => {}
            Pause => return Err(Stall::Waits),
            Lgdt => self.load_gdt(instruction)?,
            Mov => {
                let value = self.get(instruction, 1)?;
                self.set(instruction, value)?;
            }
            Add | Sub | Cmp | And | Test | Or | Xor | Shr | Bt | Bts | Btr => {
                self.compute(instruction)?
            }
            Push => {
                let value = self.get(instruction, 0)?;
                self.push(instruction, value)?;
            }
            Pop => {
                let value = self.pop(instruction)?;
                self.set(instruction, value)?;
            }
            Pushf | Pushfd => self.push(instruction, self.flags)?,
            Popf | Popfd => self.flags = self.pop(instruction)?,
            Call if instruction.is_call_near() => {
                self.push(instruction, self.registers.rip)?;
                self.registers.rip = target;
            }
            Ret => self.registers.rip = self.pop(instruction)?,
            Jmp if instruction.is_jmp_far() => self.jump_far(instruction)?,
            Jmp if instruction.is_jmp_short_or_near() => self.registers.rip = target,
            Cpuid => {
                [gpr[RAX], gpr[RBX], gpr[RCX], gpr[RDX]] = self.dma.cpu.cpuid(gpr[RAX], gpr[RCX])
            }
            Rdmsr => {
                gpr[RAX] = if names_efer { self.registers.efer } else { 0 };
                gpr[RDX] = 0;
            }
            Wrmsr if names_efer => self.registers.efer = gpr[RAX],
            _ if instruction.is_jcc_short_or_near() => {
                if self.condition_holds(instruction)? {
                    self.registers.rip = target;
                }
            }
            _ => return Err(unsupported(instruction)),
        }
        Ok(())
    }

    fn step(&mut self) -> Result<(), Stall> {
        let rip = self.registers.rip;
        let mut bytes = [0; MAX_INSTRUCTION_BYTES];
        self.read(self.base(Register::CS).wrapping_add(rip), &mut bytes)?;
        let mut decoder = Decoder::with_ip(self.bits, &bytes, rip.into(), DecoderOptions::NONE);
        let instruction = decoder.decode();
        self.registers.rip = instruction.next_ip32();
        self.execute(&instruction)
    }
}

/// Runs a CPU from the start of `frame` to its first instruction in 64-bit mode.
pub fn start_up(frame: u8, dma: &mut Dma) -> Result<Start, Stall> {
    let mut starter = Starter {
        dma,
        registers: Start::default(),
        flags: 0,
        bits: 16,
        bases: [0; 6],
    };
    starter.set_segment(Register::CS, u16::from(frame) << 8);
    for _ in 0..MAX_STEPS {
        starter.step()?;
        if starter.bits == 64 {
            starter.registers.efer |= LONG_MODE_ACTIVE;
            return Ok(starter.registers);
        }
    }
    Err(Stall::Fails("it does not reach 64-bit mode".into()))
}
