//! A consumer's memory: loaded from a checkpoint, completed on demand, and able to go back.

use crate::Failure;
use std::{
    cell::RefCell,
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};
use tracefan_cpu::{Frame, Layout, PAGE_SIZE, Page, Pager, Ram};
use tracefan_store::{Checkpoint, Error, Interval, Recording, WorkingSet};

/// How much of a checkpoint a consumer loads before it starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Load {
    /// The interval's working set.
    #[default]
    Sparse,
    Full,
}

pub(crate) struct Memory {
    pub ram: Arc<Ram>,
    checkpoint: Checkpoint,
    /// What was loaded at the start, if not everything.
    sparse: Option<WorkingSet>,
    /// The frames outside that which were fetched.
    pub misses: rustc_hash::FxHashSet<Frame>,
    pub bytes_read: u64,
    pub error: Option<Error>,
    /// While there is a savepoint: what the frames written since then held.
    pub undo: Option<Vec<(Frame, Box<Page>)>>,
}

impl Memory {
    pub fn load(
        checkpoint: &Checkpoint,
        layout: Layout,
        working_set: &WorkingSet,
        load: Load,
    ) -> Result<Self, Failure> {
        let ram = Ram::new(layout).map_err(|error| {
            Failure::Consumer(format!("cannot map the guest's memory: {error}"))
        })?;
        let sparse = (load == Load::Sparse).then(|| working_set.clone());
        let (_, bytes_read) = checkpoint.load(&ram, sparse.as_ref())?;
        let checkpoint = checkpoint.clone();
        Ok(Self {
            ram: Arc::new(ram),
            checkpoint,
            sparse,
            misses: Default::default(),
            bytes_read,
            error: None,
            undo: None,
        })
    }

    pub fn holds(&self, frame: Frame) -> bool {
        self.sparse
            .as_ref()
            .is_none_or(|loaded| loaded.contains(frame))
            || self.misses.contains(&frame)
    }
}

/// What it takes to load one checkpoint.
#[derive(Clone, Copy, Debug)]
pub struct LoadCost {
    pub time: Duration,
    pub bytes_read: u64,
    pub resident_bytes: u64,
}

/// Loads the checkpoint at the start of `interval` as a consumer does, and drops it.
pub fn measure_load(
    recording: &Recording,
    interval: Interval,
    load: Load,
) -> Result<LoadCost, Failure> {
    let start = Instant::now();
    let memory = Memory::load(
        &recording.checkpoint(interval)?,
        recording.layout(),
        &recording.working_set(interval)?,
        load,
    )?;
    let time = start.elapsed();
    let mut resident = vec![0_u8; recording.layout().frame_limit()];
    // SAFETY: the range is the guest's mapping, and the vector has a byte for each of its pages.
    if unsafe {
        libc::mincore(
            memory.ram.base().cast(),
            resident.len() * PAGE_SIZE,
            resident.as_mut_ptr(),
        )
    } != 0
    {
        return Err(Failure::Consumer(format!(
            "mincore failed: {}",
            std::io::Error::last_os_error()
        )));
    }
    let resident_bytes =
        (resident.iter().filter(|&&page| page & 1 != 0).count() * PAGE_SIZE) as u64;
    Ok(LoadCost {
        time,
        bytes_read: memory.bytes_read,
        resident_bytes,
    })
}

/// The CPU's handle on the memory.
pub(crate) struct Shared(pub Rc<RefCell<Memory>>);

impl Pager for Shared {
    fn first_touch(&mut self, frame: Frame) {
        let memory = &mut *self.0.borrow_mut();
        if memory
            .sparse
            .as_ref()
            .is_some_and(|loaded| !loaded.contains(frame))
            && memory.misses.insert(frame)
        {
            let fetched = memory
                .checkpoint
                .read(&[frame].into_iter().collect(), |_, page| {
                    memory.ram.write(frame.start(), page)
                });
            memory.error = memory.error.take().or(fetched.err());
        }
    }

    fn first_write(&mut self, frame: Frame) {
        let memory = &mut *self.0.borrow_mut();
        if let Some(undo) = &mut memory.undo {
            undo.push((frame, Box::new(memory.ram.page(frame))));
        }
    }
}
