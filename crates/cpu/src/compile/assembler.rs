//! Encodes the few host instructions that templates are made of.
//!
//! Guest and host share their opcodes, so one function covers nearly all. It runs for every hot
//! instruction of every interval, where a general encoder would take ten times as long.

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Reg(pub u8);

pub(super) const RAX: Reg = Reg(0);
pub(super) const RCX: Reg = Reg(1);
pub(super) const RDX: Reg = Reg(2);
pub(super) const RSI: Reg = Reg(6);
pub(super) const RDI: Reg = Reg(7);

/// A register or memory operand.
#[derive(Clone, Copy)]
pub(super) enum Place {
    Reg(Reg),
    Memory { base: Option<Reg>, index: Option<(Reg, u8)>, displacement: i32 },
}

impl From<Reg> for Place {
    fn from(reg: Reg) -> Self {
        Self::Reg(reg)
    }
}

pub(super) fn at(base: Reg, offset: usize) -> Place {
    Place::Memory { base: Some(base), index: None, displacement: offset as i32 }
}

/// The two-operand instructions, by their number in the opcodes.
pub(super) mod alu {
    pub const ADD: u8 = 0;
    pub const OR: u8 = 1;
    pub const ADC: u8 = 2;
    pub const SBB: u8 = 3;
    pub const AND: u8 = 4;
    pub const SUB: u8 = 5;
    pub const XOR: u8 = 6;
    pub const CMP: u8 = 7;
}

/// The shifts, by their number in the opcodes.
pub(super) mod shift {
    pub const ROL: u8 = 0;
    pub const ROR: u8 = 1;
    pub const SHL: u8 = 4;
    pub const SHR: u8 = 5;
    pub const SAR: u8 = 7;
}

/// Condition numbers. The next higher one is the opposite.
pub(super) mod condition {
    pub const OVERFLOW: u8 = 0;
    pub const CARRY: u8 = 2;
    pub const ZERO: u8 = 4;
    pub const NOT_ZERO: u8 = 5;
    pub const CARRY_OR_ZERO: u8 = 6;
    pub const SIGN: u8 = 8;
    pub const PARITY: u8 = 10;
    pub const LESS: u8 = 12;
    pub const LESS_OR_EQUAL: u8 = 14;
}

/// A forward jump whose target is still to come.
#[must_use]
pub(super) struct Jump(usize);

#[derive(Default)]
pub(super) struct Assembler {
    pub bytes: Vec<u8>,
}

impl Assembler {
    /// An instruction with a ModRM byte. `reg` is a register's number or the opcode's extension.
    pub fn encode(&mut self, size: usize, opcode: &[u8], reg: u8, place: impl Into<Place>) {
        let place = place.into();
        let (base, index) = match place {
            Place::Reg(reg) => (reg.0, 0),
            Place::Memory { base, index, .. } => {
                (base.map_or(0, |base| base.0), index.map_or(0, |(index, _)| index.0))
            }
        };
        self.bytes.extend((size == 2).then_some(0x66));
        let rex = u8::from(size == 8) << 3 | reg >> 3 << 2 | index >> 3 << 1 | base >> 3;
        // Without a prefix, the low byte of RSI would be DH.
        if rex != 0 || reg == RSI.0 || base == RSI.0 {
            self.bytes.push(0x40 | rex);
        }
        self.bytes.extend(opcode);
        let (reg, low_base) = ((reg & 7) << 3, base & 7);
        let Place::Memory { base, index, displacement } = place else {
            return self.bytes.push(0xc0 | reg | low_base);
        };
        let short = base.is_some() && i8::try_from(displacement).is_ok();
        let mode = if short { 0x40 } else { u8::from(base.is_some()) << 7 };
        if index.is_some() || base.is_none() || low_base == 4 {
            let (index, scale) = index.map_or((4, 0), |(index, scale)| (index.0 & 7, scale));
            self.bytes.extend([
                mode | reg | 4,
                scale << 6 | index << 3 | if base.is_some() { low_base } else { 5 },
            ]);
        } else {
            self.bytes.push(mode | reg | low_base);
        }
        self.bytes.extend(&displacement.to_le_bytes()[..if short { 1 } else { 4 }]);
    }

    /// An instruction whose opcode for bytes is one less than that for the other sizes.
    pub fn sized(&mut self, size: usize, byte_opcode: u8, reg: u8, place: impl Into<Place>) {
        self.encode(size, &[byte_opcode + u8::from(size > 1)], reg, place);
    }

    pub fn load(&mut self, size: usize, to: Reg, from: impl Into<Place>) {
        self.sized(size, 0x8a, to.0, from);
    }

    pub fn store(&mut self, size: usize, to: impl Into<Place>, from: Reg) {
        self.sized(size, 0x88, from.0, to);
    }

    /// Loads `from_size` bytes, extended to `size`.
    pub fn extend(&mut self, signed: bool, size: usize, to: Reg, from_size: usize, from: impl Into<Place>) {
        match from_size {
            1 | 2 => {
                self.encode(size, &[0x0f, if signed { 0xbe } else { 0xb6 } + from_size as u8 / 2], to.0, from)
            }
            4 if signed && size == 8 => self.encode(8, &[0x63], to.0, from),
            _ => self.load(size.min(from_size), to, from),
        }
    }

    /// Leaves the flags alone.
    pub fn constant(&mut self, to: Reg, value: u64) {
        let wide = value > u32::MAX.into();
        if wide && i32::try_from(value as i64).is_ok() {
            self.encode(8, &[0xc7], 0, to);
            return self.bytes.extend((value as u32).to_le_bytes());
        }
        self.bytes.extend((wide || to.0 >= 8).then_some(0x40 | u8::from(wide) << 3 | to.0 >> 3));
        self.bytes.push(0xb8 + (to.0 & 7));
        self.bytes.extend(&value.to_le_bytes()[..if wide { 8 } else { 4 }]);
    }

    pub fn lea(&mut self, size: usize, to: Reg, address: Place) {
        self.encode(size, &[0x8d], to.0, address);
    }

    /// `to = to (operation) from`.
    pub fn alu(&mut self, operation: u8, size: usize, to: Reg, from: impl Into<Place>) {
        self.sized(size, operation << 3 | 2, to.0, from);
    }

    pub fn alu_immediate(&mut self, operation: u8, size: usize, to: impl Into<Place>, value: i32) {
        let short = size == 1 || i8::try_from(value).is_ok();
        self.sized(size, if short && size > 1 { 0x82 } else { 0x80 }, operation, to);
        self.bytes.extend(&value.to_le_bytes()[..if short { 1 } else { size.min(4) }]);
    }

    pub fn test(&mut self, size: usize, reg: Reg) {
        self.sized(size, 0x84, reg.0, reg);
    }

    /// Shifts by CL if there is no count.
    pub fn shift(&mut self, kind: u8, size: usize, reg: Reg, count: Option<u8>) {
        self.sized(size, if count.is_some() { 0xc0 } else { 0xd2 }, kind, reg);
        self.bytes.extend(count);
    }

    pub fn set_if(&mut self, condition: u8, to: impl Into<Place>) {
        self.encode(1, &[0x0f, 0x90 + condition], 0, to);
    }

    pub fn jump_if(&mut self, condition: u8) -> Jump {
        self.bytes.extend([0x0f, 0x80 + condition, 0, 0, 0, 0]);
        Jump(self.bytes.len())
    }

    /// Makes `jump` lead here.
    pub fn land(&mut self, Jump(end): Jump) {
        let distance = (self.bytes.len() - end) as u32;
        self.bytes[end - 4..end].copy_from_slice(&distance.to_le_bytes());
    }

    pub fn jump_through(&mut self, target: impl Into<Place>) {
        self.encode(4, &[0xff], 4, target);
    }

    pub fn ret(&mut self) {
        self.bytes.push(0xc3);
    }
}
