//! Turns a fuzzer's bytes into decisions. Once they are used up, each is the first or smallest one.

use arbitrary::{Arbitrary, Unstructured};

pub struct Choices<'a>(Unstructured<'a>);

impl<'a> Choices<'a> {
    pub fn new(data: &'a [u8]) -> Self {
        Self(Unstructured::new(data))
    }

    pub fn any<T: Arbitrary<'a> + Default>(&mut self) -> T {
        self.0.arbitrary().unwrap_or_default()
    }

    pub fn below(&mut self, limit: usize) -> usize {
        self.0.choose_index(limit).unwrap_or(0)
    }

    pub fn one_in(&mut self, cases: usize) -> bool {
        self.below(cases) == cases - 1
    }

    pub fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.below(options.len())]
    }

    /// Mostly a small number, or one next to a power of two.
    pub fn number(&mut self) -> u64 {
        match self.below(4) {
            0 => self.below(64) as u64,
            1 => (1_u64 << self.below(64)).wrapping_add(self.pick(&[0, 1, u64::MAX])),
            2 => !(self.below(64) as u64),
            _ => self.any::<u64>() >> self.below(64),
        }
    }

    pub fn bytes(&mut self, most: usize) -> Vec<u8> {
        (0..self.below(most + 1)).map(|_| self.any()).collect()
    }

    /// Makes one small change.
    pub fn edit(&mut self, bytes: &mut Vec<u8>) {
        let start = self.below(bytes.len() + 1);
        let (removed, inserted) = match self.below(8) {
            0 => (0, self.bytes(16)),
            1 => (self.pick(&[1, 2, 8, usize::MAX]), Vec::new()),
            // A number in the place of a short one: as bincode has it, and as LEB128.
            2 => (1, [&[253][..], &self.number().to_le_bytes()].concat()),
            3 => (
                1,
                [vec![0xff; self.below(10)], vec![self.any::<u8>() & 0x7f]].concat(),
            ),
            4 => {
                let len = self.pick(&[2, 4, 8]);
                (len, self.number().to_le_bytes()[..len].to_vec())
            }
            _ => (1, vec![self.any()]),
        };
        bytes.splice(
            start..start.saturating_add(removed).min(bytes.len()),
            inserted,
        );
    }
}
