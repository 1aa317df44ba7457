//! A batch block by block, which is several times faster to go through than its [events](crate::Event).
//!
//! The CPU decodes code once, into [`Block`]s, and a batch mostly says which block ran how far. An analysis works
//! out once what it needs of a block, keeps that in a [`PerBlock`], and then has little to do for each [`Record`].
//!
//! ```
//! use tracefan_trace::{Batch, blocks::PerBlock};
//!
//! /// Counts the instructions that start with a `lock` prefix.
//! fn locked(batch: Batch, known: &mut PerBlock<Vec<bool>>) -> usize {
//!     let mut locked = 0;
//!     for (block, completed) in batch.records().filter_map(|record| record.completed()) {
//!         let is_locked = known.get_or_insert_with(block, || {
//!             block.instructions().map(|it| it.bytes[0] == 0xf0).collect()
//!         });
//!         locked += is_locked[..completed].iter().filter(|&&it| it).count();
//!     }
//!     locked
//! }
//! ```

use crate::{Access, AccessKind, Instruction, InterruptKind, Privilege};
use tracefan_arch::trace as raw;

/// One entry of a batch.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Record<'a> {
    /// Nearly all records are of this kind.
    Run(Run<'a>),
    /// As [`crate::Event::PartialInstruction`], or the last part of such an instruction.
    Repeat(Repeat<'a>),
    /// As [`crate::Event::Interrupt`].
    Interrupt(Interrupt<'a>),
    /// As [`crate::Event::AddressSpace`].
    #[non_exhaustive]
    AddressSpace {
        /// The physical address of the top-level page table.
        root: u64,
    },
    /// As [`crate::Event::Cpu`].
    #[non_exhaustive]
    Cpu {
        /// From 0, as the guest's kernel counts.
        number: u8,
    },
}

impl<'a> Record<'a> {
    /// The block that ran, if one did, and how many of its instructions completed.
    #[inline(always)]
    pub fn completed(self) -> Option<(Block<'a>, usize)> {
        match self {
            Self::Run(run) => Some((run.block(), run.completed())),
            Self::Repeat(repeat) => Some((repeat.block(), repeat.is_finished().into())),
            Self::Interrupt(_) | Self::AddressSpace { .. } | Self::Cpu { .. } => None,
        }
    }
}

/// The blocks that a batch's records name by number.
#[derive(Clone, Copy)]
struct Table<'a> {
    code: &'a [raw::Code],
    generation: u32,
}

/// Consecutive instructions of one privilege. Blocks may overlap, and one need not end at a branch.
#[derive(Clone, Copy)]
pub struct Block<'a> {
    table: Table<'a>,
    number: u32,
}

impl<'a> Block<'a> {
    #[inline(always)]
    fn code(self) -> &'a raw::Code {
        &self.table.code[self.number as usize]
    }

    /// The virtual address of its first instruction.
    #[inline(always)]
    pub fn address(self) -> u64 {
        self.code().address.0
    }

    /// The mode in which it runs.
    #[inline(always)]
    pub fn privilege(self) -> Privilege {
        if self.code().user {
            Privilege::User
        } else {
            Privilege::Kernel
        }
    }

    /// The encodings of all its instructions.
    #[inline(always)]
    pub fn bytes(self) -> &'a [u8] {
        &self.code().bytes
    }

    /// Its instruction number `index`, from 0.
    ///
    /// # Panics
    /// If the block is shorter.
    #[inline(always)]
    pub fn instruction(self, index: usize) -> Instruction<'a> {
        let code = self.code();
        let offset = code.offset_of(index) as u64;
        Instruction {
            address: code.address.0.wrapping_add(offset),
            physical: code.physical.0.wrapping_add(offset),
            bytes: code.instruction(index),
            privilege: self.privilege(),
        }
    }

    /// All its instructions, of which a run may complete only the first few.
    #[inline]
    pub fn instructions(self) -> impl ExactSizeIterator<Item = Instruction<'a>> + Clone {
        (0..self.code().ends.len()).map(move |index| self.instruction(index))
    }
}

#[inline(always)]
fn access(raw: &raw::Access) -> Access {
    Access {
        address: raw.address.0,
        physical: raw.physical.0,
        size: raw.shape.size,
        kind: match raw.shape.kind {
            raw::AccessKind::Read => AccessKind::Read,
            raw::AccessKind::Write => AccessKind::Write,
            raw::AccessKind::Modify => AccessKind::Modify,
        },
    }
}

/// The first instructions of a block ran, or all of them.
#[derive(Clone, Copy)]
pub struct Run<'a> {
    block: Block<'a>,
    completed: u8,
    accesses: &'a [raw::Access],
}

impl<'a> Run<'a> {
    /// The block that ran.
    #[inline(always)]
    pub fn block(self) -> Block<'a> {
        self.block
    }

    /// How many of its instructions completed.
    #[inline(always)]
    pub fn completed(self) -> usize {
        self.completed.into()
    }

    /// Their data accesses, in order.
    #[inline(always)]
    pub fn accesses(self) -> impl ExactSizeIterator<Item = Access> + Clone {
        self.accesses.iter().map(access)
    }

    /// The same, each with the index of its instruction in the block.
    #[inline(always)]
    pub fn indexed_accesses(self) -> impl ExactSizeIterator<Item = (usize, Access)> + Clone {
        self.accesses.iter().map(|raw| {
            let index = raw.shape.instruction.wrapping_sub(1);
            (index.into(), access(raw))
        })
    }
}

/// A string instruction with a `rep` prefix ran to its end or to a page border.
#[derive(Clone, Copy)]
pub struct Repeat<'a> {
    block: Block<'a>,
    iterations: u16,
    is_backward: bool,
    is_finished: bool,
    /// Those of the first iteration.
    accesses: &'a [raw::Access],
}

impl<'a> Repeat<'a> {
    /// The instruction is the first of this block.
    #[inline(always)]
    pub fn block(self) -> Block<'a> {
        self.block
    }

    /// Whether the instruction completed. If not, it goes on in a later record.
    #[inline(always)]
    pub fn is_finished(self) -> bool {
        self.is_finished
    }

    /// How often it was repeated in this record, which may be never.
    #[inline(always)]
    pub fn iterations(self) -> usize {
        self.iterations.into()
    }

    /// The data accesses of one iteration, counted from 0. Iterations differ only in their addresses.
    #[inline(always)]
    pub fn accesses(self, iteration: usize) -> impl ExactSizeIterator<Item = Access> + Clone {
        let direction = if self.is_backward { -1 } else { 1 };
        let elements = (iteration as i64).wrapping_mul(direction);
        self.accesses.iter().map(access).map(move |first| {
            let moved = elements.wrapping_mul(first.size.into());
            Access {
                address: first.address.wrapping_add_signed(moved),
                physical: first.physical.wrapping_add_signed(moved),
                ..first
            }
        })
    }
}

/// The CPU entered a handler of the IDT.
#[derive(Clone, Copy)]
pub struct Interrupt<'a> {
    vector: u8,
    kind: raw::InterruptKind,
    accesses: &'a [raw::Access],
}

impl Interrupt<'_> {
    /// The number of the handler.
    #[inline(always)]
    pub fn vector(self) -> u8 {
        self.vector
    }

    /// What caused it.
    #[inline(always)]
    pub fn kind(self) -> InterruptKind {
        match self.kind {
            raw::InterruptKind::Device => InterruptKind::Device,
            raw::InterruptKind::Exception => InterruptKind::Exception,
            raw::InterruptKind::Software => InterruptKind::Software,
        }
    }

    /// The accesses with which the CPU found the handler and saved its state.
    #[inline(always)]
    pub fn accesses(self) -> impl ExactSizeIterator<Item = Access> + Clone {
        self.accesses.iter().map(access)
    }
}

/// Consecutive records of a batch. A clone remembers a place among them.
#[derive(Clone)]
pub struct Records<'a> {
    table: Table<'a>,
    records: &'a [raw::Record],
    /// From those of the first record on, perhaps beyond those of the last.
    accesses: &'a [raw::Access],
}

impl<'a> Records<'a> {
    #[inline(always)]
    pub(crate) fn of(batch: raw::Batch<'a>) -> Self {
        Self {
            table: Table {
                code: batch.code,
                generation: batch.generation,
            },
            records: &batch.buffer.records,
            accesses: &batch.buffer.accesses,
        }
    }

    /// Takes the first `count` records away.
    #[inline]
    pub(crate) fn split_off(&mut self, count: usize) -> Self {
        let first = Self {
            records: self.records.split_off(..count).unwrap_or_default(),
            ..*self
        };
        if !self.records.is_empty() {
            self.claim(first.records.iter().map(|record| record.accesses()).sum());
        }
        first
    }

    #[inline(always)]
    fn claim(&mut self, accesses: usize) -> &'a [raw::Access] {
        self.accesses.split_off(..accesses).unwrap_or_default()
    }

    #[inline(always)]
    fn block(&self, number: u32) -> Block<'a> {
        Block {
            table: self.table,
            number,
        }
    }

    /// Takes the next record only if it is a run.
    #[inline(always)]
    pub fn next_run(&mut self) -> Option<Run<'a>> {
        let (&first, rest) = self.records.split_first()?;
        let raw::Record::Run {
            block,
            instructions,
            accesses,
        } = first
        else {
            return None;
        };
        self.records = rest;
        Some(Run {
            block: self.block(block),
            completed: instructions,
            accesses: self.claim(accesses.into()),
        })
    }

    #[inline(always)]
    fn taken_since(&self, earlier: &Self) -> &'a [raw::Access] {
        let count = earlier.accesses.len().saturating_sub(self.accesses.len());
        &earlier.accesses[..count]
    }

    /// All accesses of the runs that [`Self::next_run`] has taken since `earlier` was cloned from this. One flat
    /// loop over them is faster than a loop for each run.
    #[inline(always)]
    pub fn accesses_since(
        &self,
        earlier: &Self,
    ) -> impl ExactSizeIterator<Item = Access> + Clone + use<'a> {
        self.taken_since(earlier).iter().map(access)
    }

    /// For each of those, the index of its instruction in its block.
    #[inline(always)]
    pub fn owners_since(&self, earlier: &Self) -> impl ExactSizeIterator<Item = u8> + use<'a> {
        let accesses = self.taken_since(earlier).iter();
        accesses.map(|raw| raw.shape.instruction.wrapping_sub(1))
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Record<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Record<'a>> {
        Some(match *self.records.split_off_first()? {
            raw::Record::Run {
                block,
                instructions,
                accesses,
            } => Record::Run(Run {
                block: self.block(block),
                completed: instructions,
                accesses: self.claim(accesses.into()),
            }),
            raw::Record::Repeat {
                block,
                iterations,
                backward,
                finished,
                accesses,
            } => Record::Repeat(Repeat {
                block: self.block(block),
                iterations,
                is_backward: backward,
                is_finished: finished,
                accesses: self.claim(accesses.into()),
            }),
            raw::Record::Interrupt {
                vector,
                kind,
                accesses,
            } => Record::Interrupt(Interrupt {
                vector,
                kind,
                accesses: self.claim(accesses.into()),
            }),
            raw::Record::AddressSpace { root } => Record::AddressSpace {
                root: root.start().0,
            },
            raw::Record::Cpu { number } => Record::Cpu { number },
        })
    }
}

/// Remembers a value for each block of one interval. It forgets them whenever the CPU drops its blocks, so it
/// suits what can be worked out again, and not counts.
pub struct PerBlock<T> {
    generation: u32,
    values: Vec<Option<T>>,
}

impl<T> Default for PerBlock<T> {
    fn default() -> Self {
        Self {
            generation: 0,
            values: Vec::new(),
        }
    }
}

impl<T> PerBlock<T> {
    /// The value for `block`, which `make` works out if there is none.
    #[inline(always)]
    pub fn get_or_insert_with(&mut self, block: Block, make: impl FnOnce() -> T) -> &mut T {
        let number = block.number as usize;
        if self.generation != block.table.generation || number >= self.values.len() {
            self.make_room(block.table.generation, block.table.code.len());
        }
        self.values[number].get_or_insert_with(make)
    }

    #[cold]
    #[inline(never)]
    fn make_room(&mut self, generation: u32, blocks: usize) {
        if self.generation != generation {
            self.generation = generation;
            self.values.clear();
        }
        self.values.resize_with(blocks, || None);
    }
}

/// A copy of a block that outlives its batch, and can go to another thread.
#[derive(Clone, PartialEq, Eq)]
pub struct OwnedBlock(raw::Code);

impl From<Block<'_>> for OwnedBlock {
    fn from(block: Block) -> Self {
        Self(block.code().clone())
    }
}

impl OwnedBlock {
    /// The block. It is of no batch, so it is no key for a [`PerBlock`].
    #[inline(always)]
    pub fn get(&self) -> Block<'_> {
        let table = Table {
            code: std::slice::from_ref(&self.0),
            generation: 0,
        };
        Block { table, number: 0 }
    }
}
