//! `rcpps` and `rsqrtps` as another host computes them.
//!
//! Vendors differ in their last bits, but each result depends only on the exponent and the top 12 bits of the
//! mantissa. So a producer measures its host's tables, runs the instructions natively, and any consumer can
//! look the same results up.

use serde::{Deserialize, Serialize};
use std::{arch::asm, sync::LazyLock};

const MANTISSA_BITS: u32 = 23;
const INDEX_BITS: u32 = 12;
const IGNORED_BITS: u32 = MANTISSA_BITS - INDEX_BITS;
const SIGN: u32 = 1 << 31;
const ONE: u32 = 0x3f80_0000;
const INFINITY: u32 = 0x7f80_0000;
const QUIET: u32 = 1 << 22;
const SMALLEST_NORMAL: u32 = 1 << MANTISSA_BITS;

/// The results for the numbers from 1 up to 2, and for the root up to 4, as their bits.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Approximations {
    reciprocals: Vec<u32>,
    roots: Vec<u32>,
}

fn on_host(root: bool, bits: u32) -> u32 {
    let mut value = f32::from_bits(bits);
    // SAFETY: these only change the register, and raise no exception.
    unsafe {
        if root {
            asm!("rsqrtss {0}, {0}", inout(xmm_reg) value, options(pure, nomem, nostack));
        } else {
            asm!("rcpss {0}, {0}", inout(xmm_reg) value, options(pure, nomem, nostack));
        }
    }
    value.to_bits()
}

impl Approximations {
    fn tabulate(compute: impl Fn(bool, u32) -> u32) -> Self {
        let table = |root, len: u32| {
            (0..len)
                .map(|index| compute(root, ONE + (index << IGNORED_BITS)))
                .collect()
        };
        Self {
            reciprocals: table(false, 1 << INDEX_BITS),
            roots: table(true, 2 << INDEX_BITS),
        }
    }

    /// Whether the tables give what `compute` does, for numbers of every kind.
    fn agree_with(&self, compute: impl Fn(bool, u32) -> u32) -> bool {
        let spread = (0..1_u32 << 15).map(|sample| sample.wrapping_mul(0x9e37_79b1));
        let powers_of_two = (0..512).map(|exponent| exponent << MANTISSA_BITS);
        let mut samples = spread.chain(powers_of_two);
        samples.all(|bits| {
            [false, true]
                .iter()
                .all(|&root| self.look_up(root, bits) == compute(root, bits))
        })
    }

    /// `None` if no tables describe this host, as under an emulator that computes exactly.
    pub fn of_this_host() -> Option<&'static Self> {
        static MEASURED: LazyLock<Option<Approximations>> = LazyLock::new(|| {
            Some(Approximations::tabulate(on_host)).filter(|tables| tables.agree_with(on_host))
        });
        MEASURED.as_ref()
    }

    /// Intel SDM volume 2, "RCPPS" and "RSQRTPS".
    pub fn look_up(&self, root: bool, bits: u32) -> u32 {
        let sign = bits & SIGN;
        let magnitude = bits & !SIGN;
        if magnitude > INFINITY {
            return bits | QUIET;
        } else if magnitude < SMALLEST_NORMAL {
            return sign | INFINITY;
        } else if root && sign != 0 {
            return SIGN | INFINITY | QUIET;
        } else if magnitude == INFINITY {
            return sign;
        }
        let (table, index_bits) = match root {
            true => (&self.roots, INDEX_BITS + 1),
            false => (&self.reciprocals, INDEX_BITS),
        };
        let from_one = (i64::from(magnitude) - i64::from(ONE)) >> IGNORED_BITS;
        // Each round of the table halves the result.
        let rounds = from_one >> index_bits;
        let index = from_one & ((1 << index_bits) - 1);
        let entry = table.get(index as usize).copied().unwrap_or(0);
        match i64::from(entry) - (rounds << MANTISSA_BITS) {
            tiny if tiny < SMALLEST_NORMAL.into() => sign,
            result => sign | result as u32,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tables_give_the_hosts_result_for_millions_of_numbers() {
        let tables = Approximations::of_this_host().expect("real CPUs have tables");
        for bits in (0..=u32::MAX).step_by(1021) {
            for root in [false, true] {
                assert_eq!(tables.look_up(root, bits), on_host(root, bits), "{bits:#x}");
            }
        }
    }

    #[test]
    fn a_host_that_computes_exactly_has_no_tables() {
        let exactly = |root, bits| {
            let value = f32::from_bits(bits);
            (1.0 / if root { value.sqrt() } else { value }).to_bits()
        };
        assert!(!Approximations::tabulate(exactly).agree_with(exactly));
    }
}
