//! Tests that boot Linux and drive the `tracefan` binary as a user does.

mod errors;
mod harness;
mod landmarks;
mod programs;
mod streams;
mod traces;
mod verification;
