//! The frame of a stretch of host code: guest registers, memory accesses, moves, and the ways out.
//!
//! RDI holds the CPU throughout. RAX, RCX and RDX are scratch. The other registers that a function may
//! change hold copies of guest registers, and every change is written through at once.

use super::{
    Template,
    assembler::{Assembler, Jump, Place, RAX, RCX, RDI, RDX, RSI, Reg, alu, at, condition, shift},
};
use crate::{
    Cpu, gpr,
    mmu::{Intent, layout},
    op::{OpRef, slot},
    trace::{self, Access, AccessKind, Shape},
};
use std::mem::offset_of;

/// Machine code that may be called as a [`crate::op::Handler`] of the CPU that it was made for.
pub(super) struct HandlerCode(Vec<u8>);

impl HandlerCode {
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

/// What the host's flags say of the guest's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum HostFlags {
    Nothing,
    AllButCarry,
    All,
}

/// Code for the end of the stretch, off the straight path.
pub(super) enum Detour {
    /// Start the operation again in its ordinary handler.
    Miss,
    TakenBranch,
}

pub(super) struct Emitter {
    pub asm: Assembler,
    pub host_flags: HostFlags,
    pub detours: Vec<(Jump, OpRef, Detour)>,
    pub jump_cache: u64,
    /// Host registers and the guest register that each holds, the least recently used first. No operation
    /// uses more than four.
    copies: [(Reg, Option<u8>); 5],
    user: bool,
    traced: bool,
}

pub(super) fn field(offset: usize) -> Place {
    at(RDI, offset)
}

fn guest_register(number: u8) -> Place {
    field(offset_of!(Cpu, regs) + 8 * usize::from(number))
}

impl Emitter {
    pub fn new(user: bool, traced: bool, jump_cache: u64) -> Self {
        let copies = [RSI, Reg(8), Reg(9), Reg(10), Reg(11)].map(|host| (host, None));
        let asm = Assembler { bytes: Vec::with_capacity(1024) };
        Self { asm, host_flags: HostFlags::Nothing, detours: Vec::new(), jump_cache, copies, user, traced }
    }

    pub fn stretch(mut self, stretch: &[(OpRef, Template)]) -> HandlerCode {
        for (index, &(op, template)) in stretch.iter().enumerate() {
            self.operation(op, template, super::arithmetic::flags_are_needed(&stretch[index + 1..]));
        }
        let &(last, template) = stretch.last().expect("a stretch is not empty");
        if !template.always_leaves() {
            self.asm.constant(RSI, last.next().as_link());
            self.asm.jump_through(at(RSI, 0));
        }
        for (jump, op, detour) in std::mem::take(&mut self.detours) {
            self.asm.land(jump);
            match detour {
                Detour::Miss => {
                    self.asm.constant(RSI, op.as_link());
                    self.asm.constant(RAX, op.handler.get() as usize as u64);
                    self.asm.jump_through(RAX);
                }
                Detour::TakenBranch => self.follow_link(op),
            }
        }
        HandlerCode(self.asm.bytes)
    }

    /// The host register for a guest register, and whether it holds its value already.
    fn copy_of(&mut self, number: u8) -> (Reg, bool) {
        let found = self.copies.iter().position(|&(_, held)| held == Some(number));
        self.copies[found.unwrap_or(0)..].rotate_left(1);
        let [.., (host, held)] = &mut self.copies;
        *held = Some(number);
        (*host, found.is_some())
    }

    pub fn read(&mut self, number: u8) -> Reg {
        let (host, loaded) = self.copy_of(number);
        if !loaded {
            self.asm.load(8, host, guest_register(number));
        }
        host
    }

    /// Writes `size` bytes of a guest register with what `emit` puts into its copy.
    pub fn write(&mut self, number: u8, size: usize, emit: impl FnOnce(&mut Self, Reg)) {
        let host = if size < 4 { self.read(number) } else { self.copy_of(number).0 };
        emit(self, host);
        self.asm.store(8, guest_register(number), host);
    }

    pub fn update(&mut self, number: u8, emit: impl FnOnce(&mut Self, Reg)) {
        self.write(number, 1, emit);
    }

    /// The memory operand's virtual address, as a host address expression. May use RAX.
    fn address(&mut self, op: OpRef) -> Place {
        let [base, index] =
            [op.base, op.index].map(|number| (number != slot::ZERO).then(|| self.read(number)));
        let index = index.map(|index| (index, op.scale));
        if let Ok(displacement) = i32::try_from(op.disp.get() as i64) {
            return Place::Memory { base, index, displacement };
        }
        self.asm.constant(RAX, op.disp.get());
        if let Some(base) = base {
            self.asm.lea(8, RAX, Place::Memory { base: Some(RAX), index: Some((base, 0)), displacement: 0 });
        }
        Place::Memory { base: Some(RAX), index, displacement: 0 }
    }

    /// Looks `address` up in the TLB, as `Tlb::lookup` does, and gives the bytes' place. Uses all scratch.
    pub fn access(&mut self, op: OpRef, address: Place, size: usize, kind: AccessKind) -> Place {
        let intent = if kind == AccessKind::Read { Intent::Read } else { Intent::Write };
        let asm = &mut self.asm;
        asm.lea(8, RAX, address);
        asm.load(4, RCX, RAX);
        asm.shift(shift::SHR, 4, RCX, Some(12 - layout::ENTRY_SHIFT));
        asm.alu_immediate(alu::AND, 4, RCX, (layout::SLOTS as i32 - 1) << layout::ENTRY_SHIFT);
        asm.alu(alu::ADD, 8, RCX, field(layout::ENTRIES));
        asm.lea(8, RDX, at(RAX, size - 1));
        asm.alu_immediate(alu::AND, 8, RDX, -4096);
        asm.alu_immediate(alu::OR, 8, RDX, layout::privilege_tag(self.user) as i32);
        asm.alu(alu::CMP, 8, RDX, at(RCX, layout::TAGS + 8 * intent as usize));
        self.detours.push((asm.jump_if(condition::NOT_ZERO), op, Detour::Miss));
        if self.traced {
            asm.load(8, RDX, field(trace::CURSOR));
            asm.store(8, at(RDX, offset_of!(Access, address)), RAX);
        }
        asm.alu(alu::ADD, 8, RAX, at(RCX, layout::OFFSET));
        if self.traced {
            asm.load(8, RCX, RAX);
            asm.alu(alu::SUB, 8, RCX, field(layout::BASE));
            asm.store(8, at(RDX, offset_of!(Access, physical)), RCX);
            asm.constant(RCX, Shape { size: size as u16, kind, instruction: op.count }.bits().into());
            asm.store(4, at(RDX, offset_of!(Access, shape)), RCX);
            asm.alu_immediate(alu::ADD, 8, RDX, size_of::<Access>() as i32);
            asm.store(8, field(trace::CURSOR), RDX);
        }
        self.host_flags = HostFlags::Nothing;
        at(RAX, 0)
    }

    pub fn memory(&mut self, op: OpRef, size: usize, kind: AccessKind) -> Place {
        let address = self.address(op);
        self.access(op, address, size, kind)
    }

    /// Where the operand `place` can be read. Memory uses all scratch, and an immediate RDX.
    pub fn source(&mut self, op: OpRef, place: u8, size: usize) -> Place {
        match place {
            slot::MEMORY => self.memory(op, size, AccessKind::Read),
            _ => self.value(op, place).into(),
        }
    }

    /// A register that holds the operand `place`, which is not memory.
    pub fn value(&mut self, op: OpRef, place: u8) -> Reg {
        if place == slot::IMMEDIATE {
            self.asm.constant(RDX, op.imm);
            return RDX;
        }
        self.read(place)
    }

    fn operation(&mut self, op: OpRef, template: Template, flags_are_needed: bool) {
        let size = op.size();
        match template {
            Template::Move if op.dst == slot::MEMORY => {
                let target = self.memory(op, size, AccessKind::Write);
                let value = self.value(op, op.src);
                self.asm.store(size, target, value);
            }
            Template::Move if op.src == slot::IMMEDIATE && size >= 4 => {
                self.write(op.dst, size, |e, to| e.asm.constant(to, crate::flags::truncate(op.imm, size)));
            }
            Template::Move => {
                let from = self.source(op, op.src, size);
                self.write(op.dst, size, |e, to| e.asm.load(size, to, from));
            }
            Template::Extend { signed, from: from_size } => {
                let from = self.source(op, op.src, from_size.into());
                self.write(op.dst, size, |e, to| e.asm.extend(signed, size, to, from_size.into(), from));
            }
            Template::WidenAccumulator(size) => {
                self.update(gpr::RAX as u8, |e, to| {
                    e.asm.extend(true, size.into(), to, usize::from(size) / 2, to)
                });
            }
            Template::SpreadSign(size) => {
                let from = self.read(gpr::RAX as u8);
                self.write(gpr::RDX as u8, size.into(), |e, to| {
                    e.asm.load(8, to, from);
                    e.asm.shift(shift::SAR, size.into(), to, Some(8 * size - 1));
                });
                self.host_flags = HostFlags::Nothing;
            }
            Template::Lea => {
                let address = self.address(op);
                self.write(op.dst, size, |e, to| e.asm.lea(size, to, address));
            }
            Template::Swap => self.update(op.dst, |e, to| {
                e.asm.bytes.extend([0x40 | u8::from(size == 8) << 3 | to.0 >> 3, 0x0f, 0xc8 + (to.0 & 7)]);
            }),
            Template::MoveIf(number) => {
                let from = self.source(op, op.src, size);
                self.asm.extend(false, 8, RDX, size, from);
                let holds = self.condition(number);
                self.update(op.dst, |e, to| e.asm.encode(size, &[0x0f, 0x40 + holds], to.0, RDX));
            }
            Template::SetIf(number) if op.dst == slot::MEMORY => {
                let target = self.memory(op, 1, AccessKind::Write);
                let holds = self.condition(number);
                self.asm.set_if(holds, target);
            }
            Template::SetIf(number) => {
                let holds = self.condition(number);
                self.update(op.dst, |e, to| e.asm.set_if(holds, to));
            }
            _ if template.moves_stack_or_branches() => self.control(op, template),
            _ => self.arithmetic(op, template, flags_are_needed),
        }
    }
}
