//! The guest's registers, memory and symbols, as an analysis can read them.

use crate::{Error, Interval, Place, Privilege, Recording, blocks::Block};
use std::{cell::OnceCell, time::Duration};
use tracefan_arch::{Frame, Layout, PAGE_SIZE, Virtual};
use tracefan_guest::{Live, Mapping, Symbols};
use tracefan_store::WorkingSet;

/// The longest encoding of an instruction.
const MAX_INSTRUCTION_BYTES: usize = 15;

/// The general registers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are the registers of these names")]
pub struct Registers {
    pub rax: u64,
    pub rcx: u64,
    pub rdx: u64,
    pub rbx: u64,
    pub rsp: u64,
    pub rbp: u64,
    pub rsi: u64,
    pub rdi: u64,
    pub r8: u64,
    pub r9: u64,
    pub r10: u64,
    pub r11: u64,
    pub r12: u64,
    pub r13: u64,
    pub r14: u64,
    pub r15: u64,
    pub rip: u64,
    pub rflags: u64,
}

/// What a consumer has of its CPU after a batch.
pub struct Stopped {
    /// In the order of their encodings.
    pub gpr: [u64; 16],
    /// The address of the next instruction.
    pub rip: u64,
    /// Without RF.
    pub rflags: u64,
    /// That of the next instruction.
    pub privilege: Privilege,
}

/// The guest as it stands after a batch, from [`crate::Batch::guest`]. Reading it changes nothing in the replay.
///
/// A batch ends before each entry from user mode into the kernel. So the guest can be seen before every system
/// call, and all user code of a batch is from the process that is running now.
#[derive(Clone, Copy)]
pub struct Guest<'a> {
    live: Live<'a>,
    cpu: &'a Stopped,
    /// The symbols of the kernel's modules, read once in an interval.
    modules: &'a OnceCell<Symbols>,
}

impl<'a> Guest<'a> {
    /// From a consumer's view of memory and its CPU. `modules` keeps their symbols for the rest of the interval.
    pub fn new(live: Live<'a>, cpu: &'a Stopped, modules: &'a OnceCell<Symbols>) -> Self {
        Self { live, cpu, modules }
    }

    /// The registers before the next instruction, which is at `rip`.
    pub fn registers(self) -> Registers {
        let gpr = &self.cpu.gpr;
        Registers {
            rax: gpr[0],
            rcx: gpr[1],
            rdx: gpr[2],
            rbx: gpr[3],
            rsp: gpr[4],
            rbp: gpr[5],
            rsi: gpr[6],
            rdi: gpr[7],
            r8: gpr[8],
            r9: gpr[9],
            r10: gpr[10],
            r11: gpr[11],
            r12: gpr[12],
            r13: gpr[13],
            r14: gpr[14],
            r15: gpr[15],
            rip: self.cpu.rip,
            rflags: self.cpu.rflags,
        }
    }

    /// The mode that the CPU is in.
    pub fn privilege(self) -> Privilege {
        self.cpu.privilege
    }

    /// The physical address behind a virtual one of the running process or of the kernel, if its page is present.
    pub fn translate(self, address: u64) -> Option<u64> {
        let physical = self.live.memory.translate(address)?;
        Some(physical.0)
    }

    /// The `len` bytes from a virtual address on, if all their pages are present.
    pub fn read(self, address: u64, len: usize) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        while bytes.len() < len {
            let start = address.wrapping_add(bytes.len() as u64);
            let done = bytes.len();
            bytes.resize(len.min(done + rest_of_page(start)), 0);
            let memory = self.live.memory;
            memory.read_in_frame(memory.translate(start)?, &mut bytes[done..])?;
        }
        Some(bytes)
    }

    /// The name of a file that the running process has open, without its directory, and the position in it.
    pub fn open_file(self, descriptor: u32) -> Option<(Vec<u8>, u64)> {
        self.live.thread()?.name_and_position(descriptor)
    }

    /// The address and the name of each function in the kernel's image. There are none before it has booted.
    pub fn kernel_functions(self) -> impl Iterator<Item = (u64, &'a str)> {
        let symbols = self.live.kernel.functions.iter();
        symbols.map(|symbol| (symbol.address, symbol.name.as_str()))
    }

    /// The name of the kernel's variable that holds `address`, and the offset in it.
    pub fn kernel_variable(self, address: u64) -> Option<(&'a str, u64)> {
        let symbol = self.live.kernel.variable_at(address)?;
        Some((&symbol.name, address - symbol.address))
    }

    /// Where the code at `address` comes from, in the kernel or in the running process.
    pub fn locate(self, address: u64) -> Place {
        if address >> 63 == 1 {
            return self.locate_in_kernel(address);
        }
        let len = MAX_INSTRUCTION_BYTES.min(rest_of_page(address));
        self.locate_in_process(address, &self.read(address, len).unwrap_or_default())
    }

    /// Where a block of this batch comes from.
    pub fn locate_block(self, block: Block) -> Place {
        match block.privilege() {
            Privilege::Kernel => self.locate_in_kernel(block.address()),
            Privilege::User => self.locate_in_process(block.address(), block.bytes()),
        }
    }

    fn locate_in_kernel(self, address: u64) -> Place {
        let in_module = || {
            let read = || self.live.module_symbols().unwrap_or_default();
            self.modules.get_or_init(read).at(address)
        };
        let symbol = self.live.kernel.function_at(address).or_else(in_module);
        Place::named("[kernel]", symbol.map(|symbol| symbol.name.as_str()))
    }

    fn locate_in_process(self, address: u64, code: &[u8]) -> Place {
        match self.live.mapping_at(address) {
            Some(Mapping::File { path, offset }) => Place::in_file(&path, offset, code),
            Some(Mapping::Vdso) => Place::named("[vdso]", None),
            Some(Mapping::Anonymous) => Place::named("[anonymous]", None),
            None => Place::unknown(),
        }
    }
}

fn rest_of_page(address: u64) -> usize {
    PAGE_SIZE - Virtual(address).offset()
}

/// Which frames of a guest are RAM. A frame's number is its physical address divided by 4096.
#[derive(Clone, Copy, Debug)]
pub struct Ram(Layout);

impl Ram {
    /// That of the recording's guest.
    pub fn of(recording: &Recording) -> Self {
        Self(recording.layout())
    }

    /// One more than the highest frame.
    pub fn frame_limit(self) -> usize {
        self.0.frame_limit()
    }

    /// Whether `frame` is RAM, and not a device's or nothing.
    #[inline]
    pub fn contains(self, frame: usize) -> bool {
        u32::try_from(frame).is_ok_and(|frame| self.0.contains(Frame(frame)))
    }
}

/// What the producer noted of an interval.
pub struct Recorded {
    duration: Duration,
    working_set: WorkingSet,
}

impl Recorded {
    /// Reads it from the recording, without a replay.
    pub fn read(recording: &Recording, interval: Interval) -> Result<Self, Error> {
        Ok(Self {
            duration: Duration::from_nanos(recording.stats(interval)?.duration),
            working_set: recording.working_set(interval)?,
        })
    }

    /// How long the guest ran.
    pub fn duration(&self) -> Duration {
        self.duration
    }

    /// The size of the working set: the frames that the guest or a device may have touched.
    pub fn frames(&self) -> u64 {
        self.working_set.count()
    }

    /// Whether `frame` is in the working set.
    pub fn has_frame(&self, frame: usize) -> bool {
        u32::try_from(frame).is_ok_and(|frame| self.working_set.contains(Frame(frame)))
    }
}
