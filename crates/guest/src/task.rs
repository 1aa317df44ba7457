//! Follows the running task.
//!
//! Nothing is done for each event. After a batch, the kernel's pointer to the running task and that task's
//! names are looked at; only if they changed is the batch searched for the write that did it. A batch ends
//! before each entry into the kernel and at each read of the clock, which the scheduler makes for every
//! switch, so it holds one switch at most.

use crate::{Kernel, Live, Memory, btf::Btf};
use std::{ffi::OsStr, ops::Range, sync::Arc};
use tracefan_arch::{
    Physical, State,
    trace::{AccessKind, Buffer},
};

pub(crate) const NAME_BYTES: usize = 16;
/// A name that was written this few records ago may be half copied.
const COPY_RECORDS: usize = 8;

/// A thread of the guest, as its kernel knows it. Each CPU's idle task has the ids 0.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Task {
    pub pid: u32,
    pub tid: u32,
    /// The name of the process, which is that of its first thread: at most 15 bytes of the program's name.
    pub name: String,
    pub thread_name: String,
}

impl Task {
    pub fn new(pid: u32, tid: u32, name: &[u8], thread_name: &[u8]) -> Self {
        Self {
            pid,
            tid,
            name: text(name),
            thread_name: text(thread_name),
        }
    }

    /// Tells all threads apart. The idle tasks of several CPUs share the id 0, but are named after their CPUs.
    pub fn key(&self) -> u32 {
        let idle_cpu = || {
            self.thread_name
                .strip_prefix("swapper/")?
                .parse::<u8>()
                .ok()
        };
        match self.tid {
            0 => idle_cpu().map_or(0, |cpu| u32::from(cpu).wrapping_neg()),
            tid => tid,
        }
    }

    /// What the kernel keeps of a program's name.
    pub fn shorten(name: &(impl AsRef<OsStr> + ?Sized)) -> String {
        let bytes = name.as_ref().as_encoded_bytes();
        text(&bytes[..bytes.len().min(NAME_BYTES - 1)])
    }
}

fn text(name: &[u8]) -> String {
    String::from_utf8_lossy(&name[..memchr::memchr(0, name).unwrap_or(name.len())]).into()
}

/// From the record with the index `record` on, `task` runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TaskChange {
    pub record: usize,
    pub task: Task,
}

#[derive(Clone, Copy)]
pub(crate) struct TaskLayout {
    /// From the kernel's GS base.
    current: u64,
    pub pid: u64,
    pub tgid: u64,
    pub comm: u64,
    pub leader: u64,
}

impl TaskLayout {
    pub fn new(btf: &Btf, address_of: impl Fn(&str) -> Option<u64>) -> Option<Self> {
        let per_cpu = |name| {
            address_of(name).or_else(|| {
                btf.per_cpu(name)?
                    .checked_add(address_of("__per_cpu_start").unwrap_or(0))
            })
        };
        let in_structure =
            || per_cpu("pcpu_hot")?.checked_add(btf.offset("pcpu_hot", "current_task")?);
        let field = |name| btf.offset("task_struct", name);
        Some(Self {
            current: in_structure().or_else(|| per_cpu("current_task"))?,
            pid: field("pid")?,
            tgid: field("tgid")?,
            comm: field("comm")?,
            leader: field("group_leader")?,
        })
    }

    /// Where the kernel keeps the address of the task on the CPU with these bases.
    pub fn current_pointer(&self, gs_bases: [u64; 2], memory: &dyn Memory) -> Option<Physical> {
        let mut in_kernel = gs_bases.into_iter().filter(|base| base >> 63 == 1);
        in_kernel.find_map(|base| memory.translate(base.wrapping_add(self.current)))
    }
}

/// The running task as it was last seen.
struct Seen {
    address: u64,
    /// The names of its process and its thread, and where they are.
    names: [(Physical, [u8; NAME_BYTES]); 2],
}

pub struct TaskWatch {
    kernel: Arc<Kernel>,
    /// Where the kernel keeps the address of the running task.
    current: Option<Physical>,
    seen: Option<Seen>,
    changes: Vec<TaskChange>,
    /// The changes have been handed out.
    stale: bool,
}

/// The index after that of the last record that wrote to `place`.
fn after_last_write(buffer: &Buffer, place: Range<u64>) -> Option<usize> {
    let mut rest = buffer.accesses.as_slice();
    let mut after_last = None;
    for (index, record) in buffer.records.iter().enumerate() {
        let accesses = rest.split_off(..record.accesses()).unwrap_or_default();
        let writes_there = accesses.iter().any(|access| {
            access.shape.kind != AccessKind::Read && place.contains(&access.physical.0)
        });
        if writes_there {
            after_last = Some(index + 1);
        }
    }
    after_last
}

impl TaskWatch {
    /// Starts at a checkpoint.
    pub fn new(kernel: Arc<Kernel>, state: &State, memory: &dyn Memory) -> Self {
        let mut watch = Self {
            kernel,
            current: None,
            seen: None,
            changes: Vec::new(),
            stale: false,
        };
        watch.point_at(state.gs_bases(), memory);
        if state.cpus.are_several() {
            watch.follow_cpu_record();
        }
        watch
    }

    /// Goes on with the CPU that has these bases, whose record starts the next batch.
    pub fn switch_cpu(&mut self, gs_bases: [u64; 2], memory: &dyn Memory) {
        let knew_a_task = self.knows_the_task();
        self.point_at(gs_bases, memory);
        if knew_a_task && !self.knows_the_task() {
            // The kernel is still starting this CPU.
            self.changes.push(TaskChange {
                record: 0,
                task: Task::default(),
            });
        }
        self.follow_cpu_record();
    }

    fn point_at(&mut self, gs_bases: [u64; 2], memory: &dyn Memory) {
        let layout = self.kernel.tasks;
        self.current = layout.and_then(|layout| layout.current_pointer(gs_bases, memory));
        self.seen = None;
        self.changes.clear();
        self.stale = false;
        self.look(memory, &Buffer::default());
    }

    /// A turn's task comes after the record of its CPU.
    fn follow_cpu_record(&mut self) {
        for change in &mut self.changes {
            change.record = 1;
        }
    }

    pub(crate) fn knows_the_task(&self) -> bool {
        self.seen.is_some()
    }

    fn look(&mut self, memory: &dyn Memory, buffer: &Buffer) -> Option<()> {
        let current = self.current?;
        let address = u64::from_le_bytes(memory.physical(current)?);
        let record = match &self.seen {
            Some(seen) if seen.address == address => {
                let (place, _) = seen
                    .names
                    .iter()
                    .find(|(place, name)| memory.physical(*place) != Some(*name))?;
                match after_last_write(buffer, place.0..place.0 + NAME_BYTES as u64) {
                    Some(after) if after + COPY_RECORDS > buffer.records.len() => return None,
                    after => after,
                }
            }
            _ => after_last_write(buffer, current.0..current.0 + 8),
        };
        let layout = self.kernel.tasks?;
        let name_of = |task: u64| {
            let place = memory.translate(task.wrapping_add(layout.comm))?;
            Some((place, memory.physical(place)?))
        };
        let names = [
            name_of(memory.word(address, layout.leader)?)?,
            name_of(address)?,
        ];
        let pid = memory.int(address, layout.tgid)?;
        let tid = memory.int(address, layout.pid)?;
        let task = Task::new(pid, tid, &names[0].1, &names[1].1);
        let earliest = self.changes.last().map_or(0, |change| change.record);
        self.changes.push(TaskChange {
            record: record.unwrap_or(0).max(earliest),
            task,
        });
        self.seen = Some(Seen { address, names });
        Some(())
    }

    /// Whether [`Self::after`] will search its buffer.
    pub fn has_changed(&self, memory: &dyn Memory) -> bool {
        let Some(current) = self.current else {
            return false;
        };
        self.seen.as_ref().is_none_or(|seen| {
            let is_renamed = |(place, name): &(Physical, _)| memory.physical(*place) != Some(*name);
            memory.physical(current) != Some(seen.address.to_le_bytes())
                || seen.names.iter().any(is_renamed)
        })
    }

    /// The changes within `buffer`, which has just run, and the guest as it is now.
    pub fn after<'b>(
        &'b mut self,
        buffer: &Buffer,
        memory: &'b dyn Memory,
    ) -> (&'b [TaskChange], Live<'b>) {
        if std::mem::replace(&mut self.stale, true) {
            self.changes.clear();
        }
        self.look(memory, buffer);
        let task = self.seen.as_ref().map(|seen| seen.address);
        (
            &self.changes,
            Live {
                memory,
                kernel: &self.kernel,
                task,
            },
        )
    }
}
