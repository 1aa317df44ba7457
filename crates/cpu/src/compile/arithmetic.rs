//! Templates that compute, and the lazy flags that they leave: exactly those of the ordinary handlers.

use super::{
    Template,
    assembler::{Place, RAX, RCX, RDX, Reg, alu, condition, shift},
    emitter::{Emitter, HostFlags, field},
};
use crate::{
    Cpu,
    flags::{AF, layout},
    gpr,
    op::{OpRef, slot},
    trace::AccessKind,
};

fn flag(offset: usize) -> Place {
    field(std::mem::offset_of!(Cpu, flags) + offset)
}

/// Whether anything could see the flags before one of the `following` operations replaces them all. Any
/// memory access could: it may fault, or end the block.
pub(super) fn flags_are_needed(following: &[(OpRef, Template)]) -> bool {
    for &(op, template) in following {
        match template {
            Template::Lea => {}
            _ if op.dst == slot::MEMORY || op.src == slot::MEMORY => return true,
            Template::Binary(alu::ADC | alu::SBB) | Template::MoveIf(_) | Template::SetIf(_) => return true,
            _ if template.moves_stack_or_branches() => return true,
            Template::Binary(_) | Template::Test | Template::Negate | Template::Multiply { .. } => {
                return false;
            }
            Template::Shift(shift::SHL | shift::SHR | shift::SAR) if op.src == slot::IMMEDIATE => {
                return false;
            }
            _ => {}
        }
    }
    true
}

impl Emitter {
    /// Gives a host condition that holds when the guest's condition `number` does. May use RCX.
    pub(super) fn condition(&mut self, number: u8) -> u8 {
        let (positive, opposite) = (number & !1, number & 1);
        let needs_carry = matches!(positive, condition::CARRY | condition::CARRY_OR_ZERO);
        if self.host_flags == HostFlags::All || self.host_flags == HostFlags::AllButCarry && !needs_carry {
            return number;
        }
        self.host_flags = HostFlags::Nothing;
        let asm = &mut self.asm;
        if positive == condition::ZERO {
            asm.alu_immediate(alu::CMP, 8, flag(layout::RESULT), 0);
            return number;
        }
        if positive >= condition::SIGN {
            asm.extend(false, 4, RCX, 1, flag(layout::FLIPS));
            asm.alu(alu::XOR, 1, RCX, flag(layout::RESULT + 7));
            asm.shift(shift::SHR, 4, RCX, Some(7));
            if positive >= condition::LESS {
                asm.alu(alu::XOR, 1, RCX, flag(layout::OVERFLOW));
            }
        } else {
            asm.extend(false, 4, RCX, 1, flag(if needs_carry { layout::CARRY } else { layout::OVERFLOW }));
        }
        if matches!(positive, condition::CARRY_OR_ZERO | condition::LESS_OR_EQUAL) {
            // Only a result of zero is below one.
            asm.alu_immediate(alu::CMP, 8, flag(layout::RESULT), 1);
            asm.alu_immediate(alu::ADC, 4, RCX, 0);
        }
        asm.test(4, RCX);
        condition::NOT_ZERO ^ opposite
    }

    /// Stores the result, sign-extended, by way of RCX. Leaves the host's flags alone.
    fn store_result(&mut self, size: usize, result: Reg) {
        self.asm.extend(true, 8, RCX, size, result);
        self.asm.store(8, flag(layout::RESULT), RCX);
    }

    /// Stores the flips for the bits in RCX.
    fn store_flips(&mut self) {
        self.asm.alu_immediate(alu::AND, 4, RCX, AF as i32);
        self.asm.store(1, flag(layout::FLIPS), RCX);
    }

    fn store_carry_and_overflow(&mut self, with_carry: bool) {
        if with_carry {
            self.asm.set_if(condition::CARRY, flag(layout::CARRY));
        }
        self.asm.set_if(condition::OVERFLOW, flag(layout::OVERFLOW));
    }

    /// Computes `target (operation) source`, and writes that to `target` if `writes`.
    fn binary(
        &mut self,
        operation: u8,
        size: usize,
        (target, source): (Place, Reg),
        writes: bool,
        flags: HostFlags,
    ) {
        let logic = matches!(operation, alu::AND | alu::OR | alu::XOR);
        if flags != HostFlags::Nothing && !logic {
            self.asm.extend(false, 8, RCX, size, target);
            self.asm.alu(alu::XOR, 4, RCX, source);
            self.store_flips();
        }
        if matches!(operation, alu::ADC | alu::SBB) {
            self.asm.extend(false, 4, RCX, 1, flag(layout::CARRY));
            self.asm.shift(shift::SHR, 4, RCX, Some(1));
        }
        let result = match target {
            Place::Reg(target) if writes => target,
            _ => {
                self.asm.extend(false, 8, RCX, size, target);
                RCX
            }
        };
        self.asm.alu(operation, size, result, source);
        if writes && result == RCX {
            self.asm.store(size, target, RCX);
        }
        self.host_flags = flags;
        if flags != HostFlags::Nothing {
            self.store_carry_and_overflow(flags == HostFlags::All);
            self.store_result(size, result);
            if logic {
                self.asm.load(8, RAX, RCX);
                self.store_flips();
                self.asm.test(8, RAX);
            }
        }
    }

    /// Runs `emit` on the first operand and on a register that holds the second.
    fn with_operands(
        &mut self,
        op: OpRef,
        writes: bool,
        second: Option<u64>,
        emit: impl FnOnce(&mut Self, (Place, Reg)),
    ) {
        let kind = if writes { AccessKind::Modify } else { AccessKind::Read };
        let memory = (op.dst == slot::MEMORY).then(|| self.memory(op, op.size(), kind));
        let source = match second {
            Some(constant) => {
                self.asm.constant(RDX, constant);
                RDX
            }
            None if op.src == slot::MEMORY => {
                let from = self.source(op, op.src, op.size());
                self.asm.extend(false, 8, RDX, op.size(), from);
                RDX
            }
            None => self.value(op, op.src),
        };
        match memory {
            Some(target) => emit(self, (target, source)),
            None if writes => self.update(op.dst, |e, target| emit(e, (target.into(), source))),
            None => {
                let target = self.read(op.dst);
                emit(self, (target.into(), source));
            }
        }
    }

    fn shift_with_flags(&mut self, kind: u8, size: usize, value: Reg, count: Option<u8>) {
        if kind == shift::SHR {
            self.asm.test(size, value);
            self.asm.set_if(condition::SIGN, flag(layout::OVERFLOW));
        }
        self.asm.shift(kind, size, value, count);
        self.asm.set_if(condition::CARRY, RAX);
        self.asm.store(1, flag(layout::CARRY), RAX);
        // OF is that of a shift by one, whatever the count.
        match kind {
            shift::SHL | shift::ROL => {
                self.asm.test(size, value);
                self.asm.set_if(condition::SIGN, RDX);
                self.asm.alu(alu::XOR, 1, RAX, RDX);
                self.asm.store(1, flag(layout::OVERFLOW), RAX);
            }
            shift::ROR | shift::SAR => {
                self.asm.load(8, RAX, value);
                self.asm.alu(alu::ADD, size, RAX, RAX);
                self.store_carry_and_overflow(false);
            }
            _ => {}
        }
        if kind >= shift::SHL {
            self.store_result(size, value);
            self.store_flips();
        }
    }

    fn shift(&mut self, op: OpRef, kind: u8, flags_are_needed: bool) {
        let (size, mask) = (op.size(), 8 * op.aux - 1);
        let count = (op.src == slot::IMMEDIATE).then_some(op.imm as u8 & mask);
        if count.is_none() {
            let count = self.read(gpr::RCX as u8);
            self.asm.load(4, RCX, count);
            self.asm.alu_immediate(alu::AND, 4, RCX, mask.into());
        }
        self.update(op.dst, |e, value| {
            // A count of zero changes no flag, but still clears the upper half of a 32-bit register.
            let nothing = count.is_none().then(|| {
                e.asm.load(size, value, value);
                e.asm.jump_if(condition::ZERO)
            });
            if flags_are_needed {
                e.shift_with_flags(kind, size, value, count);
            } else {
                e.asm.shift(kind, size, value, count);
            }
            nothing.into_iter().for_each(|jump| e.asm.land(jump));
        });
    }

    pub(super) fn arithmetic(&mut self, op: OpRef, template: Template, flags_are_needed: bool) {
        let size = op.size();
        let needed = |flags| if flags_are_needed { flags } else { HostFlags::Nothing };
        let (operation, writes, second, flags) = match template {
            Template::Binary(alu::CMP) => (alu::SUB, false, None, needed(HostFlags::All)),
            Template::Binary(operation) => (operation, true, None, needed(HostFlags::All)),
            Template::Test => (alu::AND, false, None, needed(HostFlags::All)),
            Template::Step(operation) => (operation, true, Some(1), needed(HostFlags::AllButCarry)),
            Template::Not => (alu::XOR, true, Some(u64::MAX), HostFlags::Nothing),
            _ => {
                self.other_arithmetic(op, template, flags_are_needed);
                self.host_flags = HostFlags::Nothing;
                return;
            }
        };
        self.with_operands(op, writes, second, |e, operands| {
            e.binary(operation, size, operands, writes, flags)
        });
    }

    fn other_arithmetic(&mut self, op: OpRef, template: Template, flags_are_needed: bool) {
        match template {
            Template::Negate => self.with_operands(op, true, Some(0), |e, (value, zero)| {
                let Place::Reg(value) = value else { unreachable!("only registers are negated here") };
                e.binary(alu::SUB, op.size(), (zero.into(), value), true, HostFlags::All);
                e.asm.load(op.size(), value, zero);
            }),
            Template::Shift(kind) => self.shift(op, kind, flags_are_needed),
            Template::ShiftWithoutFlags { kind, size } => {
                let from = self.source(op, op.src, size.into());
                self.asm.load(size.into(), RDX, from);
                if kind != shift::ROR {
                    let count = self.read(op.aux);
                    self.asm.load(4, RCX, count);
                }
                self.asm.shift(kind, size.into(), RDX, (kind == shift::ROR).then_some(op.imm as u8));
                self.write(op.dst, size.into(), |e, to| e.asm.load(size.into(), to, RDX));
            }
            Template::Multiply { by_immediate } => {
                self.with_operands(op, true, None, |e, (product, factor)| {
                    let Place::Reg(product) = product else { unreachable!("a product goes to a register") };
                    e.asm.load(8, RCX, factor);
                    if by_immediate {
                        e.asm.constant(product, op.imm);
                    }
                    e.asm.encode(op.size(), &[0x0f, 0xaf], product.0, RCX);
                    if flags_are_needed {
                        e.store_carry_and_overflow(true);
                        e.store_result(op.size(), product);
                        e.store_flips();
                    }
                })
            }
            _ => unreachable!("{template:?} is not arithmetic"),
        }
    }
}
