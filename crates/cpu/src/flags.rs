//! Lazy arithmetic flags: ZF, SF, PF and AF are derived from the last result only when read.

pub(crate) const CF: u64 = 1;
pub(crate) const PF: u64 = 1 << 2;
pub(crate) const AF: u64 = 1 << 4;
pub(crate) const ZF: u64 = 1 << 6;
pub(crate) const SF: u64 = 1 << 7;
pub(crate) const TF: u64 = 1 << 8;
pub(crate) const IF: u64 = 1 << 9;
pub(crate) const DF: u64 = 1 << 10;
pub(crate) const OF: u64 = 1 << 11;
pub(crate) const IOPL: u64 = 3 << 12;
pub(crate) const NT: u64 = 1 << 14;
pub(crate) const RF: u64 = 1 << 16;
pub(crate) const AC: u64 = 1 << 18;
pub(crate) const ID: u64 = 1 << 21;
/// Bit 1 of RFLAGS always reads as one.
pub(crate) const FIXED: u64 = crate::state::FIXED_FLAGS;

pub const ARITHMETIC_FLAGS: u64 = CF | PF | AF | ZF | SF | OF;
/// The other flags that this CPU keeps. RF lasts for one step, so it is kept as a step count.
pub(crate) const CONTROL_FLAGS: u64 = TF | IF | DF | IOPL | NT | AC | ID;

#[inline(always)]
pub(crate) fn sign_extend(value: u64, size: usize) -> u64 {
    let spare = 64 - 8 * size;
    ((value << spare) as i64 >> spare) as u64
}

#[inline(always)]
pub(crate) fn truncate(value: u64, size: usize) -> u64 {
    value & u64::MAX >> (64 - 8 * size)
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Flags {
    /// The last result, sign-extended.
    result: u64,
    pub carry: bool,
    pub overflow: bool,
    /// At the places of SF, AF and PF: whether the flag differs from what `result` alone gives.
    flips: u8,
}

impl Flags {
    /// The flags of `result` with the given CF and OF, and AF clear.
    #[inline(always)]
    pub fn of(result: u64, size: usize, carry: bool, overflow: bool) -> Self {
        Self {
            result: sign_extend(result, size),
            carry,
            overflow,
            flips: (result & AF) as u8,
        }
    }

    #[inline(always)]
    pub fn from_bits(bits: u64) -> Self {
        // 0x100 is not zero, yet has the sign, parity and AF of zero.
        let result = if bits & ZF != 0 { 0 } else { 0x100 };
        Self {
            result,
            carry: bits & CF != 0,
            overflow: bits & OF != 0,
            flips: (bits & (SF | AF | PF) ^ PF) as u8,
        }
    }

    #[inline(always)]
    pub fn bits(&self) -> u64 {
        let flag = |set: bool, bit: u64| if set { bit } else { 0 };
        flag(self.carry, CF)
            | flag(self.parity(), PF)
            | (self.result ^ u64::from(self.flips)) & AF
            | flag(self.zero(), ZF)
            | flag(self.sign(), SF)
            | flag(self.overflow, OF)
    }

    pub fn set_zero(&mut self, zero: bool) {
        *self = Self::from_bits(self.bits() & !ZF | if zero { ZF } else { 0 });
    }

    /// Computes `a + b + carry`, or `a - b - carry`, and takes its flags.
    #[inline(always)]
    pub fn add_or_subtract(
        &mut self,
        subtract: bool,
        a: u64,
        b: u64,
        carry: bool,
        size: usize,
    ) -> u64 {
        macro_rules! at_width {
            ($unsigned:ty, $signed:ty, $method:ident) => {{
                let (partial, carry1) = (a as $unsigned).$method(b as $unsigned);
                let (result, carry2) = partial.$method(carry.into());
                let overflow = (a as $signed).$method(b as $signed).1
                    != (partial as $signed).$method(carry.into()).1;
                (result as $signed as u64, carry1 | carry2, overflow)
            }};
            ($method:ident) => {
                match size {
                    1 => at_width!(u8, i8, $method),
                    2 => at_width!(u16, i16, $method),
                    4 => at_width!(u32, i32, $method),
                    _ => at_width!(u64, i64, $method),
                }
            };
        }
        let (result, carry, overflow) = if subtract {
            at_width!(overflowing_sub)
        } else {
            at_width!(overflowing_add)
        };
        *self = Self {
            result,
            carry,
            overflow,
            flips: ((a ^ b) & AF) as u8,
        };
        result
    }

    #[inline(always)]
    pub fn zero(&self) -> bool {
        self.result == 0
    }

    #[inline(always)]
    fn sign(&self) -> bool {
        ((self.result as i64) < 0) != ((self.flips as i8) < 0)
    }

    #[inline(always)]
    fn parity(&self) -> bool {
        (self.result as u8 ^ self.flips & PF as u8)
            .count_ones()
            .is_multiple_of(2)
    }

    /// Tests a condition by its number in the opcodes of `jcc`, `setcc` and `cmovcc`.
    #[inline(always)]
    pub fn test(&self, condition: u8) -> bool {
        let holds = match condition >> 1 {
            0 => self.overflow,
            1 => self.carry,
            2 => self.zero(),
            3 => self.carry | self.zero(),
            4 => self.sign(),
            5 => self.parity(),
            6 => self.sign() != self.overflow,
            _ => self.zero() | (self.sign() != self.overflow),
        };
        holds != (condition & 1 != 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_combination_survives_a_round_trip() {
        for bits in (0..0x1000).filter(|bits| bits & !ARITHMETIC_FLAGS == 0) {
            assert_eq!(Flags::from_bits(bits).bits(), bits);
        }
    }
}
