//! Tests that boot Linux and drive the `tracefan` binary as a user does.

mod analyses;
mod attribution;
mod boot;
mod bundles;
mod caches;
mod damage;
mod disks;
mod errors;
mod exports;
mod files;
mod filters;
mod fixture;
mod hard_cases;
mod harness;
mod landmarks;
mod network;
mod planning;
mod programs;
mod recordings;
mod report;
mod resuming;
mod streams;
mod terminal;
mod traces;
mod values;
mod verification;
