//! The cluster model: predicts what a parallel replay gains, and simulates the platforms, virtual
//! machines and data centres that it could run on. It knows no guest and no recording format.
//!
//! Units are seconds, bytes and flops unless a name says otherwise.

#![warn(missing_docs)]

pub mod actor;
pub mod admission;
pub mod datacenter;
mod engine;
mod error;
mod input;
mod names;
pub mod placement;
mod platform;
pub mod predict;
mod random;
pub mod schedule;
pub mod workload;

pub use error::{Error, Failure};
pub use platform::{HostId, Platform};

/// Virtual machines and their migration.
pub mod vm {
    pub use crate::engine::migration::{MigrationReport, Strategy};
    pub use crate::engine::vm::{VmId, VmSpec, VmState};
}
