//! Numbers that check their range while they are parsed, so that the error has their line.

use serde::Deserialize;

macro_rules! checked_number {
    ($name:ident($inner:ty) $(: $derive:ident)?, |$value:ident| $holds:expr, $range:literal) => {
        #[doc = concat!("Is ", $range, ".")]
        #[derive(Clone, Copy, Debug, Deserialize $(, $derive)?)]
        #[serde(try_from = "f64")]
        pub struct $name(pub $inner);

        impl TryFrom<f64> for $name {
            type Error = String;

            fn try_from($value: f64) -> Result<Self, String> {
                if $holds {
                    Ok(Self($value as $inner))
                } else {
                    Err(format!("{} is out of range: expected {}", $value, $range))
                }
            }
        }
    };
}

checked_number!(Positive(f64), |value| value > 0.0, "a number above 0");
checked_number!(NonNegative(f64): Default, |value| value >= 0.0, "a number of 0 or more");
checked_number!(Fraction(f64), |value| (0.0..=1.0).contains(&value), "a number from 0 to 1");
checked_number!(Whole(f64), |value| value >= 0.0 && value.fract() == 0.0, "a whole number of 0 or more");
checked_number!(
    Count(u32),
    |value| (1.0..=4_194_304.0).contains(&value) && value.fract() == 0.0,
    "a whole number from 1 to 4194304"
);

checked_number!(
    Index(usize): Default,
    |value| (0.0..=1e15).contains(&value) && value.fract() == 0.0,
    "a whole number from 0 to 1e15"
);

impl Default for Count {
    fn default() -> Self {
        Self(1)
    }
}
