//! Seeded random values that favour the edges.

use tracefan_cpu::{Fpu, Model};

/// SplitMix64.
pub struct Random(u64);

impl Random {
    /// `TRACEFAN_TEST_SEED` varies all streams, for a longer search.
    pub fn new(stream: u64) -> Self {
        let seed =
            std::env::var("TRACEFAN_TEST_SEED").map_or(0, |seed| seed.parse().expect("a number"));
        Self(stream ^ u64::rotate_left(seed, 32))
    }

    pub fn bits(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    pub fn below(&mut self, limit: u64) -> u64 {
        self.bits() % limit
    }

    /// From `-limit` to `limit`, in two's complement.
    pub fn around_zero(&mut self, limit: u64) -> u64 {
        self.below(2 * limit + 1).wrapping_sub(limit)
    }

    pub fn one_in(&mut self, count: u64) -> bool {
        self.below(count) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    pub fn integer(&mut self) -> u64 {
        let width = self.pick(&[8, 16, 32, 64]);
        let low = match self.below(6) {
            0 => self.around_zero(2),
            1 => self.around_zero(1).wrapping_add(1 << (width - 1)),
            2 => self.below(70),
            3 => 1 << self.below(width),
            _ => self.bits(),
        };
        let mask = u64::MAX >> (64 - width);
        let high = [0, u64::MAX, self.bits()];
        low & mask | self.pick(&high) & !mask
    }

    /// The sign with the exponent, and the fraction.
    fn float(&mut self, exponent_bits: u32, fraction_bits: u32) -> (u64, u64) {
        let top = (1 << exponent_bits) - 1;
        let ones = (1 << fraction_bits) - 1;
        let exponents = [
            0,
            1,
            top - 1,
            top,
            top / 2,
            top / 2 + self.below(66),
            top / 2 - 3,
            self.below(top),
        ];
        let fractions = [
            0,
            1,
            ones,
            ones / 2 + 1,
            self.bits() << self.below(64),
            self.bits(),
        ];
        (
            self.below(2) << exponent_bits | self.pick(&exponents),
            self.pick(&fractions) & ones,
        )
    }

    fn single(&mut self) -> u64 {
        let (head, fraction) = self.float(8, 23);
        head << 23 | fraction
    }

    fn double(&mut self) -> u64 {
        let (head, fraction) = self.float(11, 52);
        head << 52 | fraction
    }

    /// Sixteen bytes that are interesting in one of the ways in which instructions read them.
    fn lane(&mut self) -> u128 {
        let mut both =
            |half: fn(&mut Self) -> u64| u128::from(half(self)) << 64 | u128::from(half(self));
        let choices = [
            both(Self::bits),
            both(Self::integer),
            both(Self::double),
            both(|random| random.single() << 32 | random.single()),
            both(|random| {
                u64::from_le_bytes([(); 8].map(|()| random.pick(b"\0aaabb\x7f\x80\xff")))
            }),
            self.extended(),
        ];
        self.pick(&choices)
    }

    fn extended(&mut self) -> u128 {
        let (head, fraction) = self.float(15, 63);
        let integer_bit = (head & 0x7fff != 0) != self.one_in(16);
        u128::from(head) << 64 | u128::from(integer_bit) << 63 | u128::from(fraction)
    }

    pub fn bytes(&mut self, count: usize) -> Vec<u8> {
        (0..count.div_ceil(16))
            .flat_map(|_| self.lane().to_le_bytes())
            .take(count)
            .collect()
    }

    /// Mostly with all exceptions masked.
    pub fn mxcsr(&mut self) -> u32 {
        let flags = if self.one_in(2) { 0xffff } else { 0xffc0 };
        self.bits() as u32 & flags | if self.one_in(6) { 0 } else { 0x1f80 }
    }

    /// An XSAVE area that holds all components.
    pub fn xsave_area(&mut self) -> [u8; 4096] {
        let mut area = [0; 4096];
        let control = self.bits() as u16 | if self.one_in(5) { 0 } else { 0x3f };
        let status = self.bits() as u16 & if self.one_in(4) { 0xffff } else { 0x7f00 };
        area[..2].copy_from_slice(&control.to_le_bytes());
        area[2..4].copy_from_slice(&status.to_le_bytes());
        // Often ST(7) alone is empty, so that both a push and any other operand work.
        let tags = [
            self.bits() as u8,
            0xff,
            0x7f_u8.rotate_left((status >> 11).into()),
        ];
        area[4] = tags[self.below(4).min(2) as usize];
        area[24..28].copy_from_slice(&self.mxcsr().to_le_bytes());
        area[32..160]
            .as_chunks_mut()
            .0
            .fill_with(|| self.extended().to_le_bytes());
        area[160..416].copy_from_slice(&self.bytes(256));
        area[512] = 7;
        area[576..832].copy_from_slice(&self.bytes(256));
        area
    }

    pub fn fpu(&mut self, model: Model) -> Fpu {
        Fpu::from_xsave(model, &self.xsave_area())
    }
}
