//! Parsers for flags, so that a value out of range is wrong usage.

use tracefan_model::vm::Strategy;
pub use tracefan_text::units::{at_least_one, fraction, non_negative, positive, positive_seconds};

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
