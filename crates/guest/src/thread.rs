//! Any thread of the guest, running or not, as a debugger needs to know it.

use crate::{Kernel, Live, Memory, btf::Btf, task::TaskLayout};
use tracefan_arch::{Frame, Waiting};

const MAX_THREADS: usize = 1 << 16;
/// In `signal_struct.flags`: all threads are on their way out.
const GROUP_EXIT: u32 = 4;
/// The guest's init has replaced the kernel's first thread, and is the only program before the command.
const INITS_GENERATION: u64 = 1;

/// The offsets that are needed at each breakpoint. Others are looked up when they are.
#[derive(Clone, Copy)]
pub(crate) struct ThreadLayout {
    task: TaskLayout,
    generation: u64,
    mm: u64,
}

impl ThreadLayout {
    pub fn new(btf: &Btf, task: TaskLayout) -> Option<Self> {
        Some(Self {
            task,
            generation: btf.offset("task_struct", "self_exec_id")?,
            mm: btf.offset("task_struct", "mm")?,
        })
    }
}

/// A `task_struct` in the memory of one moment.
#[derive(Clone, Copy)]
pub struct Thread<'a> {
    pub(crate) memory: &'a dyn Memory,
    pub(crate) kernel: &'a Kernel,
    layout: &'a ThreadLayout,
    /// Of the `task_struct`.
    pub address: u64,
}

impl Kernel {
    /// Whether [`Self::thread_at`] can give any.
    pub fn has_threads(&self) -> bool {
        self.threads.is_some() && self.mappings.is_some()
    }

    pub fn thread_at<'a>(&'a self, memory: &'a dyn Memory, address: u64) -> Option<Thread<'a>> {
        Some(Thread {
            memory,
            kernel: self,
            layout: self.threads.as_ref()?,
            address,
        })
    }

    pub fn running_thread<'a>(
        &'a self,
        memory: &'a dyn Memory,
        cpu: &Waiting,
    ) -> Option<Thread<'a>> {
        let pointer = self.tasks?.current_pointer(cpu.gs_bases(), memory)?;
        self.thread_at(memory, u64::from_le_bytes(memory.physical(pointer)?))
    }
}

impl<'a> Thread<'a> {
    pub(crate) fn offset(&self, structure: &str, path: &str) -> Option<u64> {
        self.kernel.btf.as_ref()?.offset(structure, path)
    }

    /// A member of 64 bits of the structure at `base`.
    pub(crate) fn word(&self, base: u64, structure: &str, path: &str) -> Option<u64> {
        self.memory.word(base, self.offset(structure, path)?)
    }

    pub(crate) fn int(&self, base: u64, structure: &str, path: &str) -> Option<u32> {
        self.memory.int(base, self.offset(structure, path)?)
    }

    pub(crate) fn field(&self, path: &str) -> Option<u64> {
        self.word(self.address, "task_struct", path)
    }

    fn at(&self, address: u64) -> Self {
        Self { address, ..*self }
    }

    pub fn pid(&self) -> Option<u32> {
        self.memory.int(self.address, self.layout.task.tgid)
    }

    pub fn tid(&self) -> Option<u32> {
        self.memory.int(self.address, self.layout.task.pid)
    }

    pub fn name(&self) -> Option<String> {
        let start = self.address.wrapping_add(self.layout.task.comm);
        let name = self.memory.string(start, crate::task::NAME_BYTES)?;
        Some(String::from_utf8_lossy(&name).into())
    }

    /// A number that rises with each `exec`, and that a child inherits.
    pub fn generation(&self) -> Option<u64> {
        self.memory.word(self.address, self.layout.generation)
    }

    /// Whether it runs a program, and not the kernel's own work or tracefan's init.
    pub fn runs_a_program(&self) -> bool {
        self.generation() > Some(INITS_GENERATION) && self.address_space().is_some()
    }

    /// The first thread of its process, which is kept until the last has ended.
    pub fn leader(&self) -> Option<Self> {
        Some(self.at(self.memory.word(self.address, self.layout.task.leader)?))
    }

    pub fn parent(&self) -> Option<Self> {
        Some(self.at(self.field("real_parent")?))
    }

    /// The address of its `mm_struct`. A thread of the kernel has none, and nor has one that has ended.
    pub(crate) fn address_space(&self) -> Option<u64> {
        let mm = self.memory.word(self.address, self.layout.mm)?;
        (mm != 0).then_some(mm)
    }

    /// The top-level page table of its address space.
    pub fn root(&self) -> Option<Frame> {
        let table = self.word(self.address_space()?, "mm_struct", "pgd")?;
        Some(self.memory.translate(table)?.frame())
    }

    /// The threads of its process that have not ended, oldest first.
    pub fn group(&self) -> Option<Vec<Self>> {
        let head = self.offset("signal_struct", "thread_head")?;
        let head = self.field("signal")?.wrapping_add(head);
        let node = self.offset("task_struct", "thread_node")?;
        let next = |&link: &u64| self.memory.word(link, 0);
        let links = std::iter::successors(next(&head), next).take_while(|&link| link != head);
        let threads = links
            .take(MAX_THREADS)
            .map(|link| self.at(link.wrapping_sub(node)));
        Some(threads.filter(|it| it.address_space().is_some()).collect())
    }

    /// Whether no other thread of its process has yet to start ending.
    pub fn is_last(&self) -> Option<bool> {
        Some(self.int(self.field("signal")?, "signal_struct", "live")? == 1)
    }

    /// The status, as `wait` gives it, with which the whole process is ending.
    pub fn group_exit_status(&self) -> Option<u32> {
        let shared = self.field("signal")?;
        let is_ending = self.int(shared, "signal_struct", "flags")? & GROUP_EXIT != 0;
        self.int(shared, "signal_struct", "group_exit_code")
            .filter(|_| is_ending)
    }

    /// The number in the `struct ksignal` at `address`.
    pub fn signal_number(&self, address: u64) -> Option<u32> {
        self.int(address, "ksignal", "sig")
    }

    /// The keys and values that the kernel gave to the program, with the pair of zeros at their end.
    pub fn auxiliary_vector(&self) -> Option<Vec<[u64; 2]>> {
        const MAX_PAIRS: u64 = 64;
        let start = self.offset("mm_struct", "saved_auxv")?;
        let start = self.address_space()?.wrapping_add(start);
        let mut pairs = Vec::new();
        for index in 0..MAX_PAIRS {
            let key = self.memory.word(start, 16 * index)?;
            pairs.push([key, self.memory.word(start, 16 * index + 8)?]);
            if key == 0 {
                return Some(pairs);
            }
        }
        None
    }
}

impl<'a> Live<'a> {
    /// The one that runs.
    pub fn thread(&self) -> Option<Thread<'a>> {
        self.kernel.thread_at(self.memory, self.task?)
    }
}
