//! What a traced CPU writes down: runs of instructions from its blocks, and their data accesses.

use crate::{
    Cpu, Physical, Virtual,
    op::{Handlers, simple},
};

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
        index.checked_sub(1).map_or(0, |previous| self.ends[previous].into())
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
pub enum Record {
    /// The first `instructions` of a block ran.
    Run {
        block: u32,
        instructions: u8,
        accesses: u16,
    },
    /// A repeated string instruction, alone in its block, ran `iterations` times. The accesses are those
    /// of the first iteration; each later one moves them by their size.
    Repeat {
        block: u32,
        iterations: u16,
        backward: bool,
        finished: bool,
        accesses: u8,
    },
    Interrupt {
        vector: u8,
        kind: InterruptKind,
        accesses: u8,
    },
    /// CR3 was loaded with the top-level table in this frame.
    AddressSpace {
        root: crate::Frame,
    },
}

#[derive(Clone, Debug, Default)]
pub struct Buffer {
    pub records: Vec<Record>,
    pub accesses: Vec<Access>,
}

impl Buffer {
    pub fn clear(&mut self) {
        self.records.clear();
        self.accesses.clear();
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

/// Where compiled code finds [`Tracer::cursor`] in the CPU.
pub(crate) const CURSOR: usize = std::mem::offset_of!(Cpu, tracer.cursor);
/// Compiled code makes at most one access for each instruction of a block, and checks for no room.
const SPARE_ACCESSES: usize = crate::MAX_BLOCK_STEPS as usize + 1;

pub(crate) struct Tracer {
    pub enabled: bool,
    /// The block that is running, and the CPU's budget when it was entered.
    open: Option<(u32, i64)>,
    /// How many accesses belong to finished records.
    owned: usize,
    /// The true end of `buffer.accesses`, whose length lags behind. A traced block is entered with
    /// [`SPARE_ACCESSES`] of capacity beyond it, and each access made here restores that.
    cursor: *mut Access,
    buffer: Buffer,
}

impl Default for Tracer {
    fn default() -> Self {
        let mut buffer = Buffer { records: Vec::new(), accesses: Vec::with_capacity(2 * SPARE_ACCESSES) };
        Self { enabled: false, open: None, owned: 0, cursor: buffer.accesses.as_mut_ptr(), buffer }
    }
}

impl Tracer {
    #[inline(always)]
    fn len(&self) -> usize {
        (self.cursor.addr() - self.buffer.accesses.as_ptr().addr()) / size_of::<Access>()
    }

    /// Lets `change` work on the accesses as the vector that they are.
    fn with_accesses<T>(&mut self, change: impl FnOnce(&mut Buffer) -> T) -> T {
        let len = self.len();
        // SAFETY: all up to the cursor has been written, and lies within the capacity.
        unsafe { self.buffer.accesses.set_len(len) };
        let result = change(&mut self.buffer);
        self.buffer.accesses.reserve(2 * SPARE_ACCESSES);
        self.cursor = self.buffer.accesses.as_mut_ptr().wrapping_add(self.buffer.accesses.len());
        result
    }

    #[inline(always)]
    fn make_room(&mut self) {
        #[cold]
        #[inline(never)]
        fn grow(tracer: &mut Tracer) {
            tracer.with_accesses(|_| {});
        }
        let accesses = &self.buffer.accesses;
        if self.cursor.wrapping_add(SPARE_ACCESSES + 1).addr()
            > accesses.as_ptr().wrapping_add(accesses.capacity()).addr()
        {
            grow(self);
        }
    }

    #[inline(always)]
    pub fn access(&mut self, access: Access) {
        self.make_room();
        // SAFETY: there is room.
        unsafe { self.cursor.write(access) };
        self.cursor = self.cursor.wrapping_add(1);
    }

    #[inline(always)]
    fn claim_accesses(&mut self) -> usize {
        let all = self.len();
        all - std::mem::replace(&mut self.owned, all)
    }

    #[inline(always)]
    pub fn close_run(&mut self, budget: i64) {
        if let Some((block, entered)) = self.open.take()
            && entered != budget
        {
            let accesses = self.claim_accesses() as u16;
            self.buffer.records.push(Record::Run { block, instructions: (entered - budget) as u8, accesses });
        }
    }

    /// Drops the accesses of an instruction that will start again, so that it appears once.
    pub fn forget_instruction(&mut self, instruction: u8) {
        let owned = self.owned;
        self.with_accesses(|Buffer { accesses, .. }| {
            while accesses.len() > owned
                && accesses.pop_if(|last| last.shape.instruction == instruction).is_some()
            {}
        });
    }

    pub fn repeat(&mut self, iterations: usize, backward: bool, finished: bool) {
        if let Some((block, _)) = self.open.take() {
            let accesses = self.claim_accesses() as u8;
            self.buffer.records.push(Record::Repeat {
                block,
                iterations: iterations as u16,
                backward,
                finished,
                accesses,
            });
        }
    }

    pub fn interrupt(&mut self, vector: u8, kind: InterruptKind) {
        if self.enabled {
            let owned = self.owned;
            self.with_accesses(|buffer| {
                buffer.accesses[owned..].iter_mut().for_each(|access| access.shape.instruction = 0)
            });
            let accesses = self.claim_accesses() as u8;
            self.buffer.records.push(Record::Interrupt { vector, kind, accesses });
        }
    }

    pub fn address_space(&mut self, root: crate::Frame) {
        if self.enabled {
            self.buffer.records.push(Record::AddressSpace { root });
        }
    }

    pub fn is_drained(&self) -> bool {
        self.buffer.records.is_empty()
    }
}

/// The first operation of every traced block.
pub(crate) fn enter_block() -> Handlers {
    simple(|c, op| {
        c.tracer.close_run(c.budget);
        c.tracer.make_room();
        c.tracer.open = Some((op.imm as u32, c.budget));
    })
}

impl Cpu {
    /// Starts tracing, with a record of the current address space. Call [`Self::drain_trace`] between runs.
    pub fn start_tracing(&mut self) {
        self.tracer.enabled = true;
        self.unlinked = None;
        self.blocks.clear();
        self.tracer.address_space(self.root());
    }

    /// Hands over what has run since the last call.
    pub fn drain_trace<T>(&mut self, take: impl FnOnce(Batch) -> T) -> T {
        let (code, generation) = (&self.blocks.code, self.blocks.generation);
        self.tracer.owned = 0;
        self.tracer.with_accesses(|buffer| {
            let result = take(Batch { buffer, code, generation });
            buffer.clear();
            result
        })
    }
}
