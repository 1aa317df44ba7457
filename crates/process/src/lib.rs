//! Runs a guest's user mode natively in host processes, for an ordinary user, without KVM or namespaces.
//!
//! Each address space gets a *runner*: a process that holds nothing but the guest's pages, a stub, and some pages that
//! it shares with the producer. Whatever stops the guest is a signal, so its registers travel in the signal frame.
//!
//! Guest code can jump into the stub and write to the shared pages. So the [filter](filter) allows only calls that
//! are harmless with any arguments that pass it, and the producer trusts nothing that it reads there.
//!
//! This crate knows no policy, no device and no recording. It is internal to tracefan and promises no stable
//! interface.

mod backend;
mod control;
mod cores;
mod filter;
mod frame;
mod handover;
mod manner;
mod runner;
mod stopwatch;
mod stub;

use backend::Runners;
pub use cores::{Cores, Helper, Task};
use std::sync::Arc;
use tracefan_cpu::{Layout, Model, Ram};
use tracefan_native::{Backend, Bench, Capabilities, Error};

/// Fails, with the cause, unless this host's processes can run `model`'s user mode exactly, on memory of `layout`.
pub fn probe(model: Model, layout: Layout) -> Result<Capabilities, Error> {
    let layout = Layout::new(layout.bytes().max(Bench::BYTES)).expect("both sizes are valid");
    let ram = Arc::new(Ram::shared(layout).map_err(Error::call("memfd_create"))?);
    Bench::new(start(ram.clone(), model, Cores::of_this_thread())?, &ram).probe("kernel")
}

/// A back end on `ram`, which must be [shared](Ram::shared). Its runners end with the calling thread.
pub fn start(ram: Arc<Ram>, model: Model, cores: Arc<Cores>) -> Result<Box<dyn Backend>, Error> {
    Ok(Box::new(Runners::new(ram, model, cores)?))
}

#[cfg(test)]
mod tests;
