//! Tests that boot Linux and drive the `tracefan` binary as a user does.

mod boot;
mod disks;
mod errors;
mod files;
mod hard_cases;
mod harness;
mod landmarks;
mod network;
mod planning;
mod programs;
mod streams;
mod terminal;
mod traces;
mod verification;
