//! The guest as gdb sees it: the threads, registers and memory of one process, or of the whole machine.

use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
};
use tracefan_arch::{Frame, Model, UserState, gpr};
use tracefan_guest::{Backing, GuestFile, Kernel, Thread, page_parts};
use tracefan_replay::{Cursor, Position};

/// Of the whole machine, gdb sees each CPU as a thread. This is the first one's id.
pub(crate) const FIRST_CPU_THREAD: u32 = 1;
/// By this many steps after an entry, the kernel has saved the registers of user mode and has not yet changed them.
const ENTRY_STEPS: u64 = 200;

/// One program's run in a process: from `exec` or `fork` to the end or the next `exec`.
#[derive(Clone, Copy)]
pub(crate) struct Process {
    pub pid: u32,
    pub generation: u64,
    /// The address of its first thread's `task_struct`.
    pub leader: u64,
    pub root: Frame,
    /// Its first instruction.
    pub start: Position,
}

impl Process {
    pub fn of(thread: &Thread, start: Position) -> Option<Self> {
        Some(Self {
            pid: thread.pid()?,
            generation: thread.generation()?,
            leader: thread.leader()?.address,
            root: thread.root()?,
            start,
        })
    }

    pub fn has(&self, thread: &Thread) -> bool {
        thread.pid() == Some(self.pid) && thread.generation() == Some(self.generation)
    }
}

pub(crate) struct Guest {
    pub kernel: Kernel,
    pub model: Model,
    /// `None` for the whole machine.
    pub process: Option<Process>,
}

/// The host's file at the same path, if it is still the one that the guest saw. The path comes from the guest, and
/// opening a pipe or a device could wait for ever or do harm.
pub(crate) fn open_if_same(file: &GuestFile) -> Option<File> {
    let metadata = fs::metadata(&file.path).ok()?;
    let is_same = metadata.len() == file.size && metadata.mtime() == file.modified;
    (metadata.is_file() && is_same).then(|| File::open(&file.path).ok())?
}

impl Guest {
    /// The thread that makes the next step.
    pub fn running<'a>(&'a self, cursor: &'a Cursor) -> Option<Thread<'a>> {
        self.running_on(cursor, cursor.cpu())
    }

    pub fn running_on<'a>(&'a self, cursor: &'a Cursor, cpu: u8) -> Option<Thread<'a>> {
        self.kernel
            .running_thread(cursor.memory(), &cursor.registers_of(cpu)?)
    }

    /// The id by which gdb knows the running thread. `None` if another process runs.
    pub fn running_id(&self, cursor: &Cursor) -> Option<u32> {
        self.id_on(cursor, cursor.cpu())
    }

    /// The same for any CPU.
    pub fn id_on(&self, cursor: &Cursor, cpu: u8) -> Option<u32> {
        let Some(process) = &self.process else {
            return Some(FIRST_CPU_THREAD + u32::from(cpu));
        };
        self.running_on(cursor, cpu)
            .filter(|thread| process.has(thread))?
            .tid()
    }

    /// The CPU that has the thread with this id, whether it is that CPU's turn or not.
    pub fn cpu_of(&self, cursor: &Cursor, id: u32) -> Option<u8> {
        (0..cursor.cpu_count()).find(|&cpu| self.id_on(cursor, cpu) == Some(id))
    }

    /// The threads of the process, oldest first. None for the whole machine.
    pub fn threads<'a>(&'a self, cursor: &'a Cursor) -> Vec<Thread<'a>> {
        let group = self.process.and_then(|process| {
            let leader = self.kernel.thread_at(cursor.memory(), process.leader)?;
            process.has(&leader).then(|| leader.group())?
        });
        group.unwrap_or_default()
    }

    pub fn thread<'a>(&'a self, cursor: &'a Cursor, id: u32) -> Option<Thread<'a>> {
        let mut threads = self.threads(cursor).into_iter();
        threads.find(|thread| thread.tid() == Some(id))
    }

    pub fn thread_ids(&self, cursor: &Cursor) -> Vec<u32> {
        match self.process {
            Some(_) => self
                .threads(cursor)
                .iter()
                .filter_map(Thread::tid)
                .collect(),
            None => (FIRST_CPU_THREAD..)
                .take(cursor.cpu_count().into())
                .collect(),
        }
    }

    /// For a process these are the registers of user mode, also while the thread is in the kernel. `at_signal`
    /// says that the running thread has just been given the frame of a signal handler.
    pub fn registers(&self, cursor: &Cursor, id: u32, at_signal: bool) -> Option<UserState> {
        let Some(cpu) = self.cpu_of(cursor, id) else {
            return self.thread(cursor, id)?.saved_registers(self.model, None);
        };
        let registers = cursor.registers_of(cpu)?;
        if self.process.is_none() || registers.in_user_mode() {
            return Some(registers.user);
        }
        let live = registers.user;
        let thread = self.thread(cursor, id)?;
        if let Some((registers, steps_ago)) = cursor.last_kernel_entry(cpu)
            && steps_ago < ENTRY_STEPS
        {
            return Some(registers.clone());
        }
        let saved = thread.saved_registers(self.model, Some(&live))?;
        let has_frame = at_signal && cpu == cursor.cpu() && live.gpr[gpr::RDI] as u32 == 0;
        if has_frame {
            thread.interrupted_registers(self.model, &saved)
        } else {
            Some(saved)
        }
    }

    /// Reads up to the first page that cannot be read, and gives the number of bytes.
    pub fn read(&self, cursor: &Cursor, address: u64, into: &mut [u8]) -> usize {
        match self.process {
            Some(_) if is_kernel_address(address) => 0,
            Some(_) => match self.threads(cursor).first() {
                Some(thread) => read_as(thread, cursor, address, into),
                None => 0,
            },
            None => match self.running(cursor).filter(Thread::runs_a_program) {
                // While the kernel switches, the running thread and the address space do not belong together.
                Some(thread)
                    if !is_kernel_address(address)
                        && thread.root() == Some(cursor.memory().kernel_root()) =>
                {
                    read_as(&thread, cursor, address, into)
                }
                _ => cursor.read(address, into),
            },
        }
    }

    pub fn read_word(&self, cursor: &Cursor, address: u64) -> Option<u64> {
        let mut bytes = [0; 8];
        let is_whole = self.read(cursor, address, &mut bytes) == bytes.len();
        is_whole.then(|| u64::from_le_bytes(bytes))
    }
}

pub(crate) fn is_kernel_address(address: u64) -> bool {
    address >> 63 == 1
}

/// Reads what `thread` would, also from pages that it has not touched yet. Gives the number of bytes.
pub(crate) fn read_as(thread: &Thread, cursor: &Cursor, start: u64, into: &mut [u8]) -> usize {
    let Some(root) = thread.root() else { return 0 };
    for (address, part) in page_parts(start, into.len()) {
        let done = part.start;
        let path = cursor.memory().path(root, address);
        let read = match path.target {
            Some(physical) => cursor.memory().read_in_frame(physical, &mut into[part]),
            None if path.is_vacant() => read_untouched(thread, cursor, address, &mut into[part]),
            None => None,
        };
        if read.is_none() {
            return done;
        }
    }
    into.len()
}

fn read_untouched(thread: &Thread, cursor: &Cursor, address: u64, into: &mut [u8]) -> Option<()> {
    into.fill(0);
    match thread.backing(address)? {
        Backing::Zeros => Some(()),
        Backing::Kernel(source) => (cursor.read(source, into) == into.len()).then_some(()),
        Backing::File { file, offset } => {
            // The rest of the file's last page reads as zeros.
            let len = file.size.checked_sub(offset)?.min(into.len() as u64);
            open_if_same(&file)?
                .read_exact_at(&mut into[..len as usize], offset)
                .ok()
        }
    }
}
