//! What a traced CPU writes down: runs of instructions from its blocks, and their data accesses.

pub mod compact;

use crate::{Physical, Virtual};

/// No block holds more instructions.
pub const MAX_BLOCK_STEPS: u64 = 48;

/// The instructions of one block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Code {
    pub address: Virtual,
    pub physical: Physical,
    pub user: bool,
    pub bytes: Box<[u8]>,
    /// Where each instruction ends in `bytes`.
    pub ends: Box<[u16]>,
}

impl Code {
    /// Where instruction `index` starts in `bytes`; one past the last gives the block's end.
    #[inline]
    pub fn offset_of(&self, index: usize) -> usize {
        index
            .checked_sub(1)
            .map_or(0, |previous| self.ends[previous].into())
    }

    #[inline]
    pub fn address_of(&self, index: usize) -> Virtual {
        self.address.wrapping_add(self.offset_of(index) as i64)
    }

    #[inline]
    pub fn instruction(&self, index: usize) -> &[u8] {
        &self.bytes[self.offset_of(index)..self.ends[index].into()]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum AccessKind {
    Read,
    Write,
    /// One instruction read and then wrote the same place.
    Modify,
}

/// What is the same each time that an instruction makes a data access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, align(4))]
pub struct Shape {
    pub size: u16,
    pub kind: AccessKind,
    /// The position of the instruction in its block, from 1.
    pub instruction: u8,
}

impl Shape {
    /// How many bytes of values the access has: those read, then those written.
    #[inline]
    pub fn value_bytes(self) -> (usize, usize) {
        let size_unless = |kind| {
            if self.kind == kind {
                0
            } else {
                self.size.into()
            }
        };
        (
            size_unless(AccessKind::Write),
            size_unless(AccessKind::Read),
        )
    }

    /// Its four bytes.
    #[inline(always)]
    pub fn bits(self) -> u32 {
        u32::from(self.size) | (self.kind as u32) << 16 | u32::from(self.instruction) << 24
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub address: Virtual,
    /// Of the first byte.
    pub physical: Physical,
    pub shape: Shape,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum InterruptKind {
    Device,
    Exception,
    Software,
}

/// Each record owns the next `accesses` entries of [`Buffer::accesses`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Record {
    /// The first `instructions` of a block ran.
    Run {
        instructions: u8,
        accesses: u16,
        block: u32,
    },
    /// A repeated string instruction, alone in its block, ran `iterations` times. The accesses are those
    /// of the first iteration; each later one moves them by their size.
    Repeat {
        backward: bool,
        finished: bool,
        accesses: u8,
        block: u32,
        iterations: u16,
    },
    Interrupt {
        vector: u8,
        kind: InterruptKind,
        accesses: u8,
    },
    /// CR3 was loaded with the top-level table in this frame.
    AddressSpace { root: crate::Frame },
    /// This CPU's turn starts. A guest with one CPU has no such record.
    Cpu { number: u8 },
}

impl Record {
    /// How many accesses it owns.
    #[inline(always)]
    pub fn accesses(self) -> usize {
        match self {
            Self::Run { accesses, .. } => accesses.into(),
            Self::Repeat { accesses, .. } | Self::Interrupt { accesses, .. } => accesses.into(),
            Self::AddressSpace { .. } | Self::Cpu { .. } => 0,
        }
    }

    /// How many of [`Buffer::values`] go with it, if these are its accesses.
    #[inline]
    pub fn value_bytes(self, accesses: &[Access]) -> usize {
        let iterations = if let Self::Repeat { iterations, .. } = self {
            iterations.into()
        } else {
            1
        };
        iterations * value_bytes(accesses)
    }

    /// The first eight bytes of a [`Record::Run`], which are all that it needs.
    pub fn bits_of_run(block: u32, instructions: u8, accesses: u16) -> u64 {
        u64::from(instructions) << 8 | u64::from(accesses) << 16 | u64::from(block) << 32
    }
}

/// How many bytes of values these accesses have.
#[inline]
pub fn value_bytes(accesses: &[Access]) -> usize {
    accesses
        .iter()
        .map(|access| access.shape.value_bytes())
        .map(|(read, written)| read + written)
        .sum()
}

#[derive(Clone, Debug, Default)]
pub struct Buffer {
    pub records: Vec<Record>,
    pub accesses: Vec<Access>,
    /// Empty unless values are traced: those of each access in turn, and of each iteration of a repetition.
    pub values: Vec<u8>,
    /// Empty unless the trace is compact. The other fields then have only what the interpreter ran.
    pub compact: compact::Compact,
}

impl Buffer {
    pub fn clear(&mut self) {
        self.records.clear();
        self.accesses.clear();
        self.values.clear();
        self.compact.clear();
    }

    /// How many records there are once the compact part is expanded.
    pub fn expanded_records(&self) -> usize {
        self.records.len() + self.compact.taken.len() - self.compact.open_runs
    }
}

/// A stretch of execution, with the blocks that its records name.
#[derive(Clone, Copy)]
pub struct Batch<'a> {
    pub buffer: &'a Buffer,
    pub code: &'a [Code],
    /// Block numbers keep their meaning between batches of one generation.
    pub generation: u32,
}
