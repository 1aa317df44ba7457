//! The guest's general registers in host code.

use super::state::Emitter;
use crate::{
    compile::host::{
        Address, STACK,
        assembler::{Place, RAX, RCX, Reg, at},
        trampolines::{home, place_of},
    },
    op::slot,
};

fn is_high_byte(number: u8) -> bool {
    (slot::HIGH_BYTE..slot::HIGH_BYTE + 4).contains(&number)
}

impl Emitter<'_> {
    /// The host's register for the stack pointer, which is behind by the lag.
    pub(super) fn lagging_stack(&self) -> Reg {
        match place_of(STACK, self.setting.traced) {
            Place::Reg(host) => host,
            Place::Memory { .. } => unreachable!("the stack pointer is pinned"),
        }
    }

    /// Brings the stack pointer up to date. Leaves the flags alone.
    pub(super) fn settle_stack(&mut self) {
        let lag = std::mem::take(&mut self.progress.stack_lag);
        if lag != 0 {
            let top = self.lagging_stack();
            self.asm.lea(8, top, at(top, lag.into()));
            self.resumption.progress.stack_lag -= lag;
            self.resumption.exit = None;
        }
    }

    /// Where a guest register can be read. AH and its like are read from their register's home.
    pub(super) fn register(&mut self, number: u8) -> Place {
        if number == STACK {
            self.settle_stack();
        }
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

    /// Replaces the whole of a guest register with what `emit` puts into a host register, which may be RAX.
    pub(super) fn write(&mut self, number: u8, emit: impl FnOnce(&mut Self, Reg)) {
        if number == STACK {
            self.settle_stack();
        }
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

    /// Replaces a guest register with `size` bytes, which are 4 or 8.
    pub(super) fn assign(&mut self, number: u8, size: usize, from: impl Into<Place>) {
        match (self.register(number), from.into()) {
            (Place::Memory { .. }, Place::Reg(from)) if size == 8 => {
                self.change(number, 8, |e, home| e.asm.store(8, home, from));
            }
            (to @ Place::Reg(_), from) if to == from && size == 8 => self.write(number, |_, _| {}),
            (_, from) => self.write(number, |e, to| e.asm.load(size, to, from)),
        }
    }

    /// Adds a guest register to RAX. May use RCX, and leaves the flags alone.
    pub(super) fn add_to_rax(&mut self, number: u8) {
        let sum = Place::Memory {
            base: Some(RAX),
            index: Some((self.read(number, RCX), 0)),
            displacement: 0,
        };
        self.asm.lea(8, RAX, sum);
    }

    /// The address as a host expression. May use RAX and RCX, and leaves the flags alone.
    pub(super) fn expression(&mut self, address: Address) -> Place {
        let present = |number: u8| (number != slot::ZERO).then_some(number);
        let (base, displacement) = match i32::try_from(address.displacement) {
            Ok(displacement) => (
                present(address.base).map(|base| self.read(base, RAX)),
                displacement,
            ),
            Err(_) => {
                self.asm.constant(RAX, address.displacement as u64);
                if let Some(base) = present(address.base) {
                    self.add_to_rax(base);
                }
                (Some(RAX), 0)
            }
        };
        let index = present(address.index).map(|index| (self.read(index, RCX), address.scale));
        Place::Memory {
            base,
            index,
            displacement,
        }
    }
}
