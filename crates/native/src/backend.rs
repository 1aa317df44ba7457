//! What runs user mode: it keeps private page tables, and runs until a stop.

use crate::Error;
use std::time::{Duration, Instant};
use tracefan_cpu::{ARITHMETIC_FLAGS, Frame, Page, Physical, UserState, Virtual, pte};

/// A region is the 2 MiB that one lowest table maps. Its number is its address, shifted by this.
pub(crate) const REGION_SHIFT: u32 = 21;
pub const REGION_PAGES: usize = 512;
/// In an entry: the page runs from the frame's [patch](Backend::set_patch), and cannot be read or written.
pub const PATCHED: u64 = 1 << 9;
/// The flags that user mode can change without a hazard: the arithmetic ones and DF.
pub const USER_FLAGS: u64 = ARITHMETIC_FLAGS | 1 << 10;

pub fn frame_of(entry: u64) -> Frame {
    Physical(entry & pte::ADDRESS).frame()
}

/// A back end's number for the entries of one region in one address space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Table(pub usize);

/// Why native execution ended. The state is always that before the instruction at RIP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The deadline came.
    Timeout,
    /// The private page tables do not allow an access to this address.
    PageFault(Virtual),
    /// The same for a write to a page that the task has not written since its last exact place. Only the engine
    /// gives this, and only if asked to.
    FirstWrite,
    /// Any other exception, or a system call. RCX and R11 may hold what a `syscall` at RIP leaves in them.
    Exception,
}

/// One stretch of native execution.
#[derive(Clone, Copy, Debug)]
pub struct Burst {
    pub stop: Stop,
    /// The guest's code has run for no longer than this.
    pub time: Duration,
    /// About how long it has: without the crossing, first touches of pages, and other work of the host.
    pub cold_work: Duration,
    /// The same, less what it has lost to the caches that the crossing left cold.
    pub work: Duration,
    /// Whether a page fault was one of a write, if the back end knows.
    pub writes: Option<bool>,
}

/// An address space is named by the frame of the guest's top-level table. Entries have the format of x86-64.
pub trait Backend {
    /// Whether so many tables can be added before the next run. If not, all are cleared.
    fn has_room(&self, tables: usize) -> bool;

    /// Whether the last run has failed because the host allows its address space no further entries.
    fn has_overflowed(&self) -> bool {
        false
    }

    /// Drops every table.
    fn clear(&mut self);

    /// How many times longer a crossing into `space` and a first touch take just now than at their best.
    fn crossing_factor(&self, _space: Frame) -> u32 {
        1
    }

    /// The same once many crossings into one address space have followed each other.
    fn steady_crossing_factor(&self) -> u32 {
        1
    }

    /// Whether the page at this address of the lower half can have an entry.
    fn can_map(&self, _page: u64) -> bool {
        true
    }

    /// An empty one.
    fn add_table(&mut self, space: Frame, region: u64) -> Table;

    fn remove_table(&mut self, table: Table);

    /// An entry is accessed if its page may have been used, and dirty if it may have been written.
    fn entry(&self, table: Table, index: usize) -> u64;

    fn entries(&self, table: Table) -> [u64; REGION_PAGES];

    /// Gives the old entry.
    fn replace(&mut self, table: Table, index: usize, new: u64) -> u64;

    /// Sets the code that [`PATCHED`] entries of `frame` run. Says whether this back end has such entries.
    fn set_patch(&mut self, _frame: Frame, _code: &Page) -> Result<bool, Error> {
        Ok(false)
    }

    /// Runs from `state`, and updates it. `None` if the host cannot run this address space just now.
    fn run(
        &mut self,
        space: Frame,
        state: &mut UserState,
        deadline: Instant,
    ) -> Result<Option<Burst>, Error>;
}
