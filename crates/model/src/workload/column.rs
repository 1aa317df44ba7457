//! A list of numbers that takes only the bits in which neighbours differ, and is read in any order.

const BLOCK: usize = 256;

/// [`BLOCK`] values, each stored in `width` bits as its distance from the smallest.
#[derive(Debug)]
struct Block {
    smallest: u64,
    first_word: u32,
    width: u32,
}

#[derive(Debug, Default)]
pub struct Column {
    blocks: Vec<Block>,
    words: Vec<u64>,
    /// The values that do not fill a block yet.
    tail: Vec<u64>,
}

/// Marks a stored `f64` that is kept as its bits.
const FRACTIONAL: u64 = 1 << 63;

impl Column {
    pub fn len(&self) -> u32 {
        (self.blocks.len() * BLOCK + self.tail.len()) as u32
    }

    #[inline]
    pub fn push(&mut self, value: impl Into<u64>) {
        self.tail.push(value.into());
        if self.tail.len() == BLOCK {
            self.pack_tail();
        }
    }

    fn pack_tail(&mut self) {
        let (smallest, largest) = self
            .tail
            .iter()
            .fold((u64::MAX, 0), |(a, b), &it| (it.min(a), it.max(b)));
        let width = u64::BITS - (largest - smallest).leading_zeros();
        self.blocks.push(Block {
            smallest,
            first_word: self.words.len() as u32,
            width,
        });
        let mut pending = 0u128;
        let mut bits = 0;
        for value in self.tail.drain(..) {
            pending |= u128::from(value - smallest) << bits;
            bits += width;
            if bits >= 64 {
                self.words.push(pending as u64);
                pending >>= 64;
                bits -= 64;
            }
        }
    }

    #[inline]
    fn wide(&self, index: u32) -> u64 {
        let offset = index as usize % BLOCK;
        let Some(block) = self.blocks.get(index as usize / BLOCK) else {
            return self.tail[offset];
        };
        let bit = offset * block.width as usize;
        let first = block.first_word as usize + bit / 64;
        let word = |at: usize| u128::from(self.words.get(at).copied().unwrap_or(0));
        let pair = word(first) | word(first + 1) << 64;
        block.smallest + ((pair >> (bit % 64)) & ((1 << block.width) - 1)) as u64
    }

    /// A value that was pushed as a `u32`.
    #[inline]
    pub fn get(&self, index: u32) -> u32 {
        self.wide(index) as u32
    }

    /// Takes a number of 0 or more. Whole ones, which most amounts are, pack as integers do.
    pub fn push_amount(&mut self, amount: f64) {
        let whole = amount as i64;
        self.push(if whole as f64 == amount {
            whole as u64
        } else {
            amount.to_bits() | FRACTIONAL
        });
    }

    pub fn amount(&self, index: u32) -> f64 {
        let stored = self.wide(index);
        if stored < FRACTIONAL {
            stored as i64 as f64
        } else {
            f64::from_bits(stored - FRACTIONAL)
        }
    }
}

impl FromIterator<u32> for Column {
    fn from_iter<I: IntoIterator<Item = u32>>(values: I) -> Self {
        let mut column = Self::default();
        for value in values {
            column.push(value);
        }
        column
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_of_every_width_come_back() {
        let scattered = |index: u64| index.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let value = |index: u64| {
            scattered(index)
                .checked_shr((index / BLOCK as u64) as u32)
                .unwrap_or(7)
        };
        let mut column = Column::default();
        for index in 0..66 * BLOCK as u64 + 5 {
            column.push(value(index));
        }
        for index in 0..column.len() {
            assert_eq!(column.wide(index), value(index.into()), "{index}");
        }
    }

    #[test]
    fn amounts_come_back_exactly() {
        let amounts = [
            0.0,
            0.1,
            5e-324,
            1.5e9,
            2f64.powi(53) + 2.0,
            2f64.powi(63),
            1e19,
            f64::MAX,
        ]
        .repeat(40);
        let mut column = Column::default();
        for &amount in &amounts {
            column.push_amount(amount);
        }
        assert_eq!(
            (0..column.len())
                .map(|index| column.amount(index))
                .collect::<Vec<_>>(),
            amounts
        );
    }

    #[test]
    fn consecutive_numbers_take_a_byte_each() {
        let column: Column = (1_000_000..1_000_000 + 8 * BLOCK as u32).collect();
        assert_eq!(size_of_val(&column.words[..]), 8 * BLOCK);
    }
}
