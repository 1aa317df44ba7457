//! Numbers that check their range while they are parsed, so that the error has their line.

use serde::de::{Deserialize, Deserializer, Error, Visitor};

/// Checks while the parser still stands on the number. Afterwards it may be lines further on.
struct Within {
    holds: fn(f64) -> bool,
    range: &'static str,
}

impl Visitor<'_> for Within {
    type Value = f64;

    fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(self.range)
    }

    #[inline]
    fn visit_f64<E: Error>(self, value: f64) -> Result<f64, E> {
        if (self.holds)(value) {
            Ok(value)
        } else {
            Err(E::custom(format_args!(
                "{value} is out of range: expected {}",
                self.range
            )))
        }
    }

    fn visit_u64<E: Error>(self, value: u64) -> Result<f64, E> {
        self.visit_f64(value as f64)
    }

    fn visit_i64<E: Error>(self, value: i64) -> Result<f64, E> {
        self.visit_f64(value as f64)
    }
}

macro_rules! checked_number {
    ($name:ident($inner:ty) $(: $derive:ident)?, |$value:ident| $holds:expr, $range:literal) => {
        #[doc = concat!("Is ", $range, ".")]
        #[derive(Clone, Copy, Debug $(, $derive)?)]
        pub struct $name(pub $inner);

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(parser: D) -> Result<Self, D::Error> {
                parser.deserialize_f64(Within { holds: |$value| $holds, range: $range }).map(|it| Self(it as $inner))
            }
        }
    };
}

checked_number!(Positive(f64), |value| value > 0.0, "a number above 0");
checked_number!(NonNegative(f64): Default, |value| value >= 0.0, "a number of 0 or more");
checked_number!(
    Fraction(f64),
    |value| (0.0..=1.0).contains(&value),
    "a number from 0 to 1"
);
checked_number!(
    Whole(f64),
    |value| value >= 0.0 && value.fract() == 0.0,
    "a whole number of 0 or more"
);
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

/// For a field of a public type, which stays a plain `f64`.
pub fn non_negative<'de, D: Deserializer<'de>>(parser: D) -> Result<f64, D::Error> {
    NonNegative::deserialize(parser).map(|it| it.0)
}

impl Default for Count {
    fn default() -> Self {
        Self(1)
    }
}
