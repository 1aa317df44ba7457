//! Templates that move data and set no flag.

use super::{operands::Value, state::Emitter};
use crate::{
    compile::{
        Template,
        host::{
            Address, STACK,
            assembler::{Place, RAX, RCX, Reg, at, shift},
            trampolines::place_of,
        },
    },
    flags::truncate,
    gpr,
    op::{OpRef, slot},
    trace::AccessKind,
};

impl Emitter<'_> {
    /// Keeps a window on the stack open.
    pub(super) fn move_stack(&mut self, bytes: i32) {
        let mut window = self.window;
        let moved = self.derive(Address::based(STACK, bytes.into()));
        match i8::try_from(bytes) {
            Ok(bytes) => {
                self.progress.stack_lag += i16::from(bytes);
                self.forget(STACK);
            }
            Err(_) => self.update(STACK, |e, top| e.asm.lea(8, top, at(top, bytes))),
        }
        if let Some(window) = &mut window
            && window.start.base == STACK
        {
            window.start.displacement -= i64::from(bytes);
        }
        self.window = window;
        self.learn(STACK, moved);
        self.note_stack();
    }

    /// Pushes the register that `value` gives, which may use RAX and RCX.
    pub(super) fn push(&mut self, op: OpRef, value: impl FnOnce(&mut Self) -> Reg) {
        let target = self.access(op, Address::based(STACK, -8), 8, AccessKind::Write);
        let value = value(self);
        self.asm.store(8, target, value);
        self.move_stack(-8);
    }

    pub(super) fn push_immediate(&mut self, op: OpRef, value: i32) {
        let target = self.access(op, Address::based(STACK, -8), 8, AccessKind::Write);
        self.asm.store_immediate(8, target, value);
        self.move_stack(-8);
    }

    /// Gives the place of the value that is popped.
    fn pop(&mut self, op: OpRef) -> Place {
        let source = self.access(op, Address::based(STACK, 0), 8, AccessKind::Read);
        self.move_stack(8);
        source
    }

    fn plain_move(&mut self, op: OpRef) {
        let size = op.size();
        if op.dst == slot::MEMORY || size < 4 {
            self.with_operands(op, AccessKind::Write, op.src, |e, target, value| {
                match (target, value) {
                    (_, Value::Immediate(value)) => e.asm.store_immediate(size, target, value),
                    (_, Value::Place(Place::Reg(value))) => e.asm.store(size, target, value),
                    (Place::Reg(target), Value::Place(value)) => e.asm.load(size, target, value),
                    _ => unreachable!("one operand is a register"),
                }
            });
        } else if op.src == slot::IMMEDIATE {
            self.write(op.dst, |e, to| e.asm.constant(to, truncate(op.imm, size)));
        } else {
            let from = self.source(op, op.src, size);
            self.assign(op.dst, size, from);
        }
    }

    /// The offset, at the size of the address, plus the base of the segment.
    fn compute_address(&mut self, op: OpRef) {
        let offset = self.expression(Address::of(op));
        self.asm.lea(op.size(), RAX, offset);
        self.add_to_rax(op.src);
        self.assign(slot::ADDRESS, 8, RAX);
    }

    pub(super) fn transfer(&mut self, op: OpRef, template: Template) {
        let size = op.size();
        match template {
            Template::Move => self.plain_move(op),
            Template::Extend {
                signed,
                from: from_size,
            } => {
                let from = self.source(op, op.src, from_size.into());
                self.write(op.dst, |e, to| {
                    e.asm.extend(signed, size, to, from_size.into(), from)
                });
            }
            Template::WidenAccumulator(size) => {
                self.update(gpr::RAX as u8, |e, to| {
                    e.asm
                        .extend(true, size.into(), to, usize::from(size) / 2, to)
                });
            }
            Template::SpreadSign(size) => {
                self.assign(
                    gpr::RDX as u8,
                    8,
                    place_of(gpr::RAX as u8, self.setting.traced),
                );
                self.update(gpr::RDX as u8, |e, to| {
                    e.asm.shift(shift::SAR, size.into(), to, Some(8 * size - 1))
                });
                self.has_flags = false;
            }
            Template::Lea => {
                let address = self.expression(Address::of(op));
                self.write(op.dst, |e, to| e.asm.lea(size, to, address));
            }
            Template::Swap => self.update(op.dst, |e, to| e.asm.swap_bytes(size, to)),
            Template::MoveIf(number) => {
                let from = self.source(op, op.src, size);
                self.load_flags();
                self.update(op.dst, |e, to| e.asm.move_if(number, size, to, from));
            }
            Template::SetIf(number) if op.dst == slot::MEMORY => {
                let target = self.memory(op, 1, AccessKind::Write);
                self.load_flags();
                self.asm.set_if(number, target);
            }
            Template::SetIf(number) => {
                self.load_flags();
                self.change(op.dst, 1, |e, target| e.asm.set_if(number, target));
            }
            Template::Push if op.dst == slot::IMMEDIATE => self.push_immediate(op, op.imm as i32),
            Template::Push if op.dst == slot::MEMORY => {
                let value = self.memory(op, 8, AccessKind::Read);
                self.assign(slot::TARGET, 8, value);
                self.push(op, |e| e.read(slot::TARGET, RCX));
            }
            Template::Address => self.compute_address(op),
            Template::Push => self.push(op, |e| e.read(op.dst, RCX)),
            Template::Pop => {
                let value = self.pop(op);
                self.assign(op.dst, 8, value);
            }
            Template::Leave => {
                let saved = self.access(op, Address::based(gpr::RBP as u8, 0), 8, AccessKind::Read);
                let frame = self.read(gpr::RBP as u8, RCX);
                let top = self.derive(Address::based(gpr::RBP as u8, 8));
                self.write(STACK, |e, top| e.asm.lea(8, top, at(frame, 8)));
                self.learn(STACK, top);
                self.assign(gpr::RBP as u8, 8, saved);
            }
            _ => unreachable!("{template:?} does more than move"),
        }
    }
}
