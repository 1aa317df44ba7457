//! The measurements that the cluster model starts from: what a recording's intervals cost, and how
//! fast this host or a Slurm cluster's nodes replay, read and talk.
//!
//! It predicts nothing. This crate is internal to tracefan and promises no stable interface.

#![warn(missing_docs)]

mod machines;
mod node;
mod sample;
mod slurm;
mod speed;
mod storage;
mod transfer;
mod trial;

pub use machines::{Options, calibrate};
pub use node::probe;
pub use sample::{Costs, Effort};
pub use slurm::Slurm;
pub use trial::HostOverheads;
