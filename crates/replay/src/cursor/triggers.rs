//! What a cursor stops at.
//!
//! A watchpoint names virtual addresses, but is set on the physical ones behind them, so that it sees every writer.
//! The page-table entries that lead there are watched too, and it moves when one of them is written.

use crate::consumer::Consumer;
use rustc_hash::FxHashSet;
use tracefan_cpu::{DataHit, DataProbe, Frame, Virtual};
use tracefan_guest::{Memory, page_parts};

/// The tag of the probes on page-table entries. All others have the index of their watchpoint.
pub(super) const MAPPING: usize = usize::MAX;

/// The accesses that a watchpoint waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Watch {
    /// Writes, even of the value that is there already.
    Write,
    /// Reads by the CPU, other than fetches.
    Read,
    /// Both of these.
    ReadOrWrite,
}

/// Fires after a step that accesses some bytes, through whichever mapping, and after a device has written them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Watchpoint {
    /// The virtual address of the first byte.
    pub address: u64,
    /// The number of bytes.
    pub len: usize,
    /// What it waits for.
    pub watch: Watch,
    /// The top-level page table of the address space. Without one the address must mean the same in all, as those
    /// of the kernel do.
    pub root: Option<Frame>,
}

impl Watchpoint {
    /// Waits for a write.
    pub fn write(address: u64, len: usize) -> Self {
        Self {
            address,
            len,
            watch: Watch::Write,
            root: None,
        }
    }
}

/// A set of breakpoints and watchpoints.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Triggers {
    /// Virtual addresses, in any address space. One fires before its instruction is first tried, and so not again
    /// after a fault.
    pub breakpoints: Vec<u64>,
    /// Any number of them.
    pub watchpoints: Vec<Watchpoint>,
    /// Whether to stop after each change between user mode and the kernel, and from one CPU to another.
    pub crossings: bool,
}

/// Who has accessed a watchpoint's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accessor {
    /// The CPU in user mode.
    User,
    /// The CPU in kernel mode, or on its way there.
    Kernel,
    /// A device, such as a disk.
    Device,
}

/// A trigger that has fired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hit {
    /// The last step, or a device after it, has accessed watched bytes.
    Watchpoint {
        /// Its place in [`Triggers::watchpoints`].
        index: usize,
        /// Whether they were written.
        is_write: bool,
        /// Who it was.
        by: Accessor,
    },
    /// The last step, or an interrupt after it, has left user mode.
    KernelEntry,
    /// The last step has entered user mode, or an interval starts in it.
    UserEntry,
    /// The next instruction has a breakpoint.
    Breakpoint,
    /// Another CPU has got the turn after the last step.
    Turn,
}

impl Triggers {
    /// Adds a breakpoint.
    pub fn breakpoint(mut self, address: u64) -> Self {
        self.breakpoints.push(address);
        self
    }

    /// Adds a watchpoint.
    pub fn watchpoint(mut self, watchpoint: Watchpoint) -> Self {
        self.watchpoints.push(watchpoint);
        self
    }

    pub(super) fn set_probes(&self, consumer: &mut Consumer) {
        let code: Vec<_> = self.breakpoints.iter().copied().map(Virtual).collect();
        let data = self.data_probes(consumer);
        consumer.cpu.set_code_probes(&code);
        consumer.cpu.set_data_probes(&data);
    }

    fn data_probes(&self, memory: &dyn Memory) -> Vec<DataProbe> {
        let mut probes = Vec::new();
        let mut entries = FxHashSet::default();
        for (index, watchpoint) in self.watchpoints.iter().enumerate() {
            let root = watchpoint.root.unwrap_or_else(|| memory.kernel_root());
            for (address, part) in page_parts(watchpoint.address, watchpoint.len) {
                let path = memory.path(root, address);
                entries.extend(path.entries());
                probes.extend(path.target.map(|start| DataProbe {
                    start,
                    len: part.len(),
                    on_read: watchpoint.watch != Watch::Write,
                    on_write: watchpoint.watch != Watch::Read,
                    tag: index,
                }));
            }
        }
        probes.extend(entries.into_iter().map(|start| DataProbe {
            start,
            len: size_of::<u64>(),
            on_read: false,
            on_write: true,
            tag: MAPPING,
        }));
        probes
    }
}

pub(super) fn hit_of(found: DataHit, accessor: Option<Accessor>) -> Hit {
    let by_cpu = if found.in_user_mode {
        Accessor::User
    } else {
        Accessor::Kernel
    };
    Hit::Watchpoint {
        index: found.tag,
        is_write: found.is_write,
        by: accessor.unwrap_or(by_cpu),
    }
}
