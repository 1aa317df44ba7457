//! The x87 and vector registers, their layouts in memory, and the results that differ between hosts.

mod approximations;
pub mod image;
pub mod registers;

pub use approximations::Approximations;
pub use registers::{Fpu, X87};
