//! Parsers for flags, so that a value out of range is wrong usage.

use tracefan_model::vm::Strategy;

fn number(text: &str, range: &str, holds: impl Fn(f64) -> bool) -> Result<f64, String> {
    let value = text
        .trim()
        .parse()
        .ok()
        .filter(|&value: &f64| value.is_finite() && holds(value));
    value.ok_or_else(|| format!("expected a number {range}"))
}

pub fn positive(text: &str) -> Result<f64, String> {
    number(text, "above 0", |value| value > 0.0)
}

pub fn non_negative(text: &str) -> Result<f64, String> {
    number(text, "of 0 or more", |value| value >= 0.0)
}

pub fn at_least_one(text: &str) -> Result<f64, String> {
    number(text, "of 1 or more", |value| value >= 1.0)
}

pub fn fraction(text: &str) -> Result<f64, String> {
    number(text, "from 0 to 1", |value| (0.0..=1.0).contains(&value))
}

pub fn positive_seconds(text: &str) -> Result<f64, String> {
    let seconds = crate::units::seconds(text)?;
    if seconds > 0.0 {
        Ok(seconds)
    } else {
        Err("the duration must be above 0".into())
    }
}

/// A whole number from 1 to `most`.
pub fn count(most: u64) -> clap::builder::RangedU64ValueParser<usize> {
    clap::builder::RangedU64ValueParser::new().range(1..=most)
}

/// The flags that say how VMs migrate.
#[derive(clap::Args)]
pub struct Migration {
    /// Fail a pre-copy migration that has not converged after N rounds [default: 10000]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    max_rounds: Option<u32>,
    /// Migrate by post-copy; a VM keeps the fraction PACE of its speed until its memory has arrived
    #[arg(long, value_name = "PACE", value_parser = fraction, conflicts_with = "max_rounds")]
    post_copy: Option<f64>,
}

impl Migration {
    pub fn max_rounds(&self) -> u32 {
        self.max_rounds.unwrap_or(Strategy::MAX_ROUNDS)
    }

    pub fn strategy(&self) -> Strategy {
        self.post_copy
            .map_or(Strategy::pre_copy(self.max_rounds()), |pace| {
                Strategy::PostCopy { pace }
            })
    }
}
