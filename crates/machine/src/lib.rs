//! The machine around the CPU: its devices, the boot of Linux, and the job that init runs.
//!
//! It is the producer's alone, and knows neither KVM nor the recording. This crate is internal to
//! tracefan and promises no stable interface.

mod boot;
mod descriptors;
mod devices;
mod disk;
mod dma;
mod error;
mod files;
mod job;
mod machine;
mod network;
mod peripherals;
mod remarks;
mod setup;
mod streams;
mod virtio;
mod wire;

pub use boot::{Kernel, Survey, VirtualTime, find_kernel};
pub use descriptors::Descriptors;
pub use devices::Processors;
pub use dma::{Dma, Transfer};
pub use error::Error;
pub use job::{Launch, Limits};
pub use machine::{Machine, MachineState, Milestone};
pub use network::Forward;
pub use peripherals::Peripherals;
pub use remarks::Remark;
pub use setup::{Root, Setup, Terminal};
pub use streams::{Streams, Waker, Window};
