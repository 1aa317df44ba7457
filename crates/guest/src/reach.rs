//! The frames that this crate may read beyond an interval's working set, found without replaying it.
//!
//! Whatever it reads was either written since the start of a range of intervals, and so is in one of their
//! working sets, or was there at the start: in the kernel's image, its modules, its page tables or its heap.

use crate::{
    Kernel, Memory, Snapshot, TaskWatch,
    kernel::IMAGE,
    memory::{ADDRESS, LARGE, PRESENT},
};
use rustc_hash::FxHashSet;
use std::{cell::RefCell, sync::Arc};
use tracefan_arch::{Frame, PAGE_SIZE, Physical};
use tracefan_store::{Error, WorkingSet};

const ENTRIES: u64 = 512;

/// Notes the frames that are read.
struct Noting<'a> {
    memory: &'a dyn Memory,
    frames: RefCell<FxHashSet<Frame>>,
}

impl Memory for Noting<'_> {
    fn read_in_frame(&self, start: Physical, into: &mut [u8]) -> Option<()> {
        self.frames.borrow_mut().insert(start.frame());
        self.memory.read_in_frame(start, into)
    }

    fn root(&self) -> Frame {
        self.memory.root()
    }
}

/// Reads all page tables of the kernel's half, and gives the frames of its image and its modules.
fn image_and_modules(memory: &dyn Memory) -> Vec<Frame> {
    let mut frames = Vec::new();
    let mut seen = FxHashSet::default();
    // A table, the first address that it maps, and the bits of each entry's span. The highest comes first.
    let mut tables = vec![(memory.kernel_root().start(), u64::MAX << 48, 39)];
    while let Some((table, start, shift)) = tables.pop() {
        let is_new = seen.insert((table.0, shift));
        let Some(page) = is_new
            .then(|| memory.physical::<PAGE_SIZE>(table))
            .flatten()
        else {
            continue;
        };
        let entries = (0..ENTRIES).zip(
            page.as_chunks()
                .0
                .iter()
                .map(|&entry| u64::from_le_bytes(entry)),
        );
        for (index, entry) in entries.filter(|&(_, entry)| entry & PRESENT != 0) {
            let address = start + (index << shift);
            let span = 1 << shift;
            if shift == 12 || entry & LARGE != 0 {
                let first = entry & ADDRESS & !(span - 1);
                let mapped = (first..first + span)
                    .step_by(PAGE_SIZE)
                    .take_while(|_| address >= IMAGE.start);
                frames.extend(mapped.map(|physical| Physical(physical).frame()));
            } else if shift < 39 || index >= ENTRIES / 2 {
                tables.push((Physical(entry & ADDRESS), address, shift - 9));
            }
        }
    }
    frames
}

impl Kernel {
    /// What is read at the start of any interval, to find the kernel and each CPU's task.
    pub fn reach(self: &Arc<Self>, start: &Snapshot) -> Result<WorkingSet, Error> {
        let memory = Noting {
            memory: start,
            frames: RefCell::default(),
        };
        let state = &start.checkpoint.state;
        let mut watch = TaskWatch::new(self.clone(), state, &memory);
        for cpu in state.cpus.waiting.values() {
            watch.switch_cpu(cpu.gs_bases(), &memory);
        }
        let mapped = image_and_modules(&memory);
        start
            .check()
            .map(|()| memory.frames.take().into_iter().chain(mapped).collect())
    }

    /// What pointers from a task may lead to, from the start of a range on. That is all memory if the kernel
    /// does not tell where its heap is.
    pub fn heap(&self, start: &Snapshot) -> Result<WorkingSet, Error> {
        if self.btf.is_none() {
            return Ok(WorkingSet::default());
        }
        let limit = start.layout.frame_limit();
        let slabs = self
            .heap
            .as_ref()
            .and_then(|layout| layout.frames(start, limit));
        start.check()?;
        Ok(slabs.map_or_else(
            || (0..limit as u32).map(Frame).collect(),
            WorkingSet::from_iter,
        ))
    }
}
