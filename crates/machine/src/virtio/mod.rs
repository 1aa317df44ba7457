//! Virtio devices on the MMIO and the PCI transport (Virtio 1.2).
//!
//! They touch guest memory only while the guest writes a register, which is a place that the
//! log can name.

mod block;
mod fs;
pub mod mmio;
mod net;
pub mod pci;
mod queue;
mod slot;

pub use block::Block;
pub use fs::Fs;
pub use net::Net;
pub use slot::Slot;

use crate::Dma;
use queue::Queue;

pub const SLOTS: u32 = 8;
pub const SLOT_BYTES: u32 = 4096;
pub const BASE: u32 = 0xfeb0_0000;
pub const FIRST_IRQ: u32 = 16;

/// The way to the devices that a kernel is told of. The machine always answers on both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Mmio,
    Pci,
}

pub trait Device {
    fn id(&self) -> u32;

    /// The feature bits of the device's own kind.
    fn features(&self) -> u32;

    fn configuration(&self) -> Vec<u8>;

    /// Works off queue `index`. `None` if the driver broke the rules.
    fn serve(&mut self, index: usize, queue: &mut Queue, dma: &mut Dma) -> Option<()>;

    /// Whether something has come from outside for the first queue.
    fn has_input(&self) -> bool {
        false
    }
}
