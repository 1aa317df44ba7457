//! Address translation and the tracking of frames.
//!
//! The guest sees a CPU without a TLB: writes to page tables are watched, and take effect at once.
//! Accessed and dirty bits therefore depend on the instructions run and on nothing else.
//!
//! The MMU knows no instruction. It is given the code cache wherever a change can make blocks stale.

mod coherence;
mod tlb;
mod usage;
mod walk;
mod watch;

pub(crate) use tlb::{Entry as TlbEntry, Tlb, half};
pub use usage::{Pager, Usage};
pub(crate) use walk::{Mapping, Request, root_of};
pub use walk::{Region, pte};
pub use watch::Change;

use crate::{Physical, Ram, parked::Parked, room::write_fields};
use std::sync::Arc;

/// Each switch copies the parked entries, used or not, so more would be a loss.
const MAX_PARKED: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Intent {
    Read,
    Write,
    Fetch,
}

#[repr(C)]
pub(crate) struct Mmu {
    pub ram: Arc<Ram>,
    /// The host address of physical address 0.
    base: u64,
    /// For each frame, the only entry of the TLB that may allow writes to it.
    writers: Vec<u16>,
    pub watch: watch::Watch,
    pub tracker: usage::Tracker,
    parked: Parked<tlb::Saved, MAX_PARKED>,
    /// Grows whenever a host address from the TLB may have lost its rights.
    pub revocations: u64,
    pub tlb: Tlb,
}

impl Mmu {
    /// # Safety
    /// `place` is room for an MMU, and holds zeros.
    pub unsafe fn make_at(place: *mut Self, ram: Arc<Ram>, pager: Box<dyn Pager>) {
        let frames = ram.layout().frame_limit();
        // SAFETY: the caller's promise, and zeros are a TLB.
        unsafe {
            write_fields!(place: Mmu {
                base: ram.base().expose_provenance() as u64,
                writers: vec![0; frames],
                watch: watch::Watch::new(frames),
                tracker: usage::Tracker::new(frames, pager),
                parked: Parked::default(),
                revocations: 0,
                ram: ram,
            } but tlb);
            (*place).tlb.initialise();
        }
    }

    #[inline(always)]
    pub fn host_address(&self, address: Physical) -> u64 {
        self.base + address.0
    }

    /// The reverse of [`Self::host_address`].
    #[inline(always)]
    pub fn physical_address(&self, host: u64) -> Physical {
        Physical(host - self.base)
    }

    #[inline]
    pub fn is_ram(&self, address: Physical) -> bool {
        self.ram.layout().contains(address.frame())
    }
}
