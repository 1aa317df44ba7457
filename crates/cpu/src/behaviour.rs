//! What a recording fixes of the CPU beside its model, since a replay must behave as the producer did.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Revision {
    /// That of format version 1. It has no breakpoints, RF, #AC or #SS, and stops for good at 32-bit code.
    First,
    #[default]
    Second,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Behaviour {
    pub revision: Revision,
    /// The producer's host had no SHA instructions, so CPUID does not offer them.
    pub hides_sha: bool,
}
