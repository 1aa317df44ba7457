//! What a dictionary can hold.

use parquet::{
    data_type::ByteArray,
    file::statistics::{Statistics, ValueStatistics},
};
use std::hash::Hash;

pub trait Value: Ord + Copy + Hash {
    /// Whether the metadata says how many bytes the rows have.
    const IS_TEXT: bool = false;

    /// In Parquet's plain encoding.
    fn put(self, bytes: &mut Vec<u8>);

    fn text_len(self) -> usize {
        0
    }

    fn statistics(min: Self, max: Self) -> Statistics;
}

/// Only for a signed type does an old reader get the bounds too.
fn bounds<T>(min: T, max: T, is_signed: bool) -> ValueStatistics<T> {
    ValueStatistics::new(Some(min), Some(max), None, Some(0), false)
        .with_backwards_compatible_min_max(is_signed)
}

impl Value for i64 {
    fn put(self, bytes: &mut Vec<u8>) {
        bytes.extend(self.to_le_bytes());
    }

    fn statistics(min: Self, max: Self) -> Statistics {
        Statistics::Int64(bounds(min, max, true))
    }
}

impl Value for u64 {
    fn put(self, bytes: &mut Vec<u8>) {
        bytes.extend(self.to_le_bytes());
    }

    fn statistics(min: Self, max: Self) -> Statistics {
        Statistics::Int64(bounds(min as i64, max as i64, false))
    }
}

impl Value for &str {
    const IS_TEXT: bool = true;

    fn put(self, bytes: &mut Vec<u8>) {
        bytes.extend((self.len() as u32).to_le_bytes());
        bytes.extend(self.as_bytes());
    }

    fn text_len(self) -> usize {
        self.len()
    }

    fn statistics(min: Self, max: Self) -> Statistics {
        Statistics::ByteArray(bounds(ByteArray::from(min), ByteArray::from(max), false))
    }
}
