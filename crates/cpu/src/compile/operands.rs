//! Where host code finds an operation's operands.

use super::{
    assembler::{Place, RAX, RCX, Reg},
    emitter::Emitter,
    frame::{home, place_of},
    memory::STACK,
};
use crate::{
    op::{OpRef, slot},
    trace::AccessKind,
};

/// The second operand of an instruction.
#[derive(Clone, Copy)]
pub(super) enum Value {
    Immediate(i32),
    Place(Place),
}

fn is_high_byte(number: u8) -> bool {
    (slot::HIGH_BYTE..slot::HIGH_BYTE + 4).contains(&number)
}

impl Emitter<'_> {
    /// Where a guest register can be read. AH and its like are read from their register's home.
    pub(super) fn register(&mut self, number: u8) -> Place {
        if number == slot::PAGE {
            return self.setting.base();
        } else if !is_high_byte(number) {
            return place_of(number, self.setting.traced);
        }
        let whole = number - slot::HIGH_BYTE;
        let host = self.read(whole, RAX);
        self.asm.store(8, home(whole), host);
        home(whole).plus(1)
    }

    /// A host register that holds a guest register: its own, or else `scratch`.
    pub(super) fn read(&mut self, number: u8, scratch: Reg) -> Reg {
        let place = self.register(number);
        self.hold(place, if is_high_byte(number) { 1 } else { 8 }, scratch)
    }

    /// A host register that holds the `size` bytes at `place`.
    pub(super) fn hold(&mut self, place: Place, size: usize, scratch: Reg) -> Reg {
        if let Place::Reg(host) = place {
            return host;
        }
        self.asm.extend(false, 8, scratch, size, place);
        scratch
    }

    /// Drops what was known of a guest register, which has been written.
    fn forget(&mut self, number: u8) {
        self.window.take_if(|window| window.start.uses(number));
        self.stack_was_written |= number == STACK;
        if let Some(knowledge) = &mut self.knowledge {
            knowledge.forget(number);
        }
    }

    /// Replaces the whole of a guest register with what `emit` puts into a host register, which may be RAX.
    pub(super) fn write(&mut self, number: u8, emit: impl FnOnce(&mut Self, Reg)) {
        match place_of(number, self.setting.traced) {
            Place::Reg(host) => emit(self, host),
            home => {
                emit(self, RAX);
                self.asm.store(8, home, RAX);
            }
        }
        self.forget(number);
    }

    /// The same, but the host register holds the old value.
    pub(super) fn update(&mut self, number: u8, emit: impl FnOnce(&mut Self, Reg)) {
        self.read(number, RAX);
        self.write(number, emit);
    }

    /// Lets `emit` change `size` bytes of any guest register in place. May use RAX.
    pub(super) fn change(&mut self, number: u8, size: usize, emit: impl FnOnce(&mut Self, Place)) {
        match self.register(number) {
            place if is_high_byte(number) => {
                emit(self, place);
                self.write(number - slot::HIGH_BYTE, |e, whole| {
                    e.asm.load(8, whole, place.plus(-1))
                });
            }
            place @ Place::Memory { .. } if size == 8 => {
                emit(self, place);
                self.forget(number);
            }
            _ => self.update(number, |e, host| emit(e, host.into())),
        }
    }

    /// Where the operand `place`, a register or memory, can be read. Memory uses all scratch.
    pub(super) fn source(&mut self, op: OpRef, place: u8, size: usize) -> Place {
        match place {
            slot::MEMORY => self.memory(op, size, AccessKind::Read),
            _ => self.register(place),
        }
    }

    /// Runs `emit` on the first operand, which is used as `kind` says, and on `second`. At most one of
    /// the two is in the host's memory.
    pub(super) fn with_operands(
        &mut self,
        op: OpRef,
        kind: AccessKind,
        second: u8,
        emit: impl FnOnce(&mut Self, Place, Value),
    ) {
        let size = op.size();
        let memory = (op.dst == slot::MEMORY).then(|| self.memory(op, size, kind));
        let source = (second != slot::IMMEDIATE).then(|| self.source(op, second, size));
        let run = |e: &mut Self, target: Place| {
            let value = match (target, source) {
                (_, None) => Value::Immediate(op.imm as i32),
                (Place::Reg(_), Some(source)) => Value::Place(source),
                (_, Some(source)) => Value::Place(e.hold(source, size, RCX).into()),
            };
            emit(e, target, value);
        };
        match memory {
            Some(target) => run(self, target),
            None if kind == AccessKind::Read => {
                let target = self.register(op.dst);
                run(self, target);
            }
            None => self.change(op.dst, size, run),
        }
    }
}
