//! A stretch of execution that any thread can format, knowing nothing of the others.

use crate::labels::Label;
use std::{
    any::Any,
    ops::Range,
    sync::{Arc, OnceLock},
};
use tracefan_replay::{
    Access, InterruptKind, Interval, Task,
    blocks::{Block, OwnedBlock},
};

/// A block, which many chunks share.
///
/// Its count of references changes all the time. The alignment keeps that out of the lines that other cores read.
#[repr(align(64))]
pub struct Code {
    block: OwnedBlock,
    /// Only if symbols are wanted.
    pub label: Option<Arc<Label>>,
    /// What the reader's format has worked out for it.
    prepared: OnceLock<Box<dyn Any + Send + Sync>>,
}

impl Code {
    pub(crate) fn new(block: OwnedBlock, label: Option<Arc<Label>>) -> Self {
        Self {
            block,
            label,
            prepared: OnceLock::new(),
        }
    }

    pub(crate) fn is(&self, block: &OwnedBlock) -> bool {
        self.block == *block
    }

    #[inline(always)]
    pub fn block(&self) -> Block<'_> {
        self.block.get()
    }
}

/// How a [`Part`] is kept. It owns the next `accesses` of its chunk, and `code` is an index into the chunk's codes.
#[derive(Clone, Copy)]
pub(crate) enum Entry {
    Run {
        code: u32,
        start: u8,
        end: u8,
        accesses: u16,
    },
    Repeat {
        code: u32,
        is_finished: bool,
        accesses: u32,
    },
    Interrupt {
        vector: u8,
        kind: InterruptKind,
        accesses: u16,
    },
    /// An index into the chunk's tasks.
    Task(u32),
    Cpu(u8),
    Interval(Interval),
    /// An index into the chunk's numbers.
    Number(u32),
}

#[derive(Default)]
pub struct Chunk {
    /// The number of its first instruction.
    pub number: u64,
    /// The task of the step before the chunk.
    pub task_before: Option<Task>,
    /// Likewise. A guest with one CPU has none.
    pub cpu_before: Option<u8>,
    /// The address of the next instruction in the output, if there is one.
    pub following: Option<u64>,
    /// The first is the interval.
    pub(crate) entries: Vec<Entry>,
    pub codes: Vec<Arc<Code>>,
    pub tasks: Vec<Task>,
    pub(crate) numbers: Vec<u64>,
    pub accesses: Vec<Access>,
    /// For each access of a run, the index of its instruction in the block.
    pub owners: Vec<u8>,
    /// Those of each access in turn, if they are wanted.
    pub values: Vec<u8>,
}

pub enum Part<'a> {
    Run(Run<'a>),
    /// A repeated string instruction, which is the first of its block, with the accesses of all its iterations.
    Repeat {
        code: usize,
        is_finished: bool,
        accesses: &'a [Access],
    },
    Interrupt {
        vector: u8,
        kind: InterruptKind,
        accesses: &'a [Access],
    },
    /// It differs from the task of the step before.
    Task(&'a Task),
    /// Likewise. It comes before the task, and only if the guest has several CPUs.
    Cpu(u8),
    Interval(Interval),
    /// That of the next instruction, after the turn of a CPU or a thread that is left out.
    Number(u64),
}

/// Some instructions of a block, at least one.
pub struct Run<'a> {
    pub code: usize,
    pub instructions: Range<usize>,
    pub accesses: &'a [Access],
    pub owners: &'a [u8],
}

impl<'a> Run<'a> {
    /// The index of each instruction, with its accesses.
    #[inline(always)]
    pub fn each_instruction(self) -> impl Iterator<Item = (usize, &'a [Access])> {
        let Self {
            mut accesses,
            mut owners,
            ..
        } = self;
        self.instructions.map(move |index| {
            let own = owners
                .iter()
                .take_while(|&&owner| usize::from(owner) == index);
            let count = own.count();
            owners = &owners[count..];
            (index, claim(&mut accesses, count))
        })
    }
}

/// Takes the first `count` away.
#[inline(always)]
pub fn claim<'a, T>(rest: &mut &'a [T], count: usize) -> &'a [T] {
    rest.split_off(..count).unwrap_or_default()
}

impl Chunk {
    /// Keeps its memory.
    pub fn clear(&mut self) {
        self.following = None;
        self.entries.clear();
        self.codes.clear();
        self.tasks.clear();
        self.numbers.clear();
        self.accesses.clear();
        self.owners.clear();
        self.values.clear();
    }

    #[inline(always)]
    pub fn parts(&self) -> impl Iterator<Item = Part<'_>> {
        let mut rest = self.accesses.as_slice();
        let mut owners = self.owners.as_slice();
        self.entries.iter().map(move |&entry| match entry {
            Entry::Run {
                code,
                start,
                end,
                accesses,
            } => Part::Run(Run {
                code: code as usize,
                instructions: start.into()..end.into(),
                accesses: claim(&mut rest, accesses.into()),
                owners: claim(&mut owners, accesses.into()),
            }),
            Entry::Repeat {
                code,
                is_finished,
                accesses,
            } => Part::Repeat {
                code: code as usize,
                is_finished,
                accesses: claim(&mut rest, accesses as usize),
            },
            Entry::Interrupt {
                vector,
                kind,
                accesses,
            } => Part::Interrupt {
                vector,
                kind,
                accesses: claim(&mut rest, accesses.into()),
            },
            Entry::Task(index) => Part::Task(&self.tasks[index as usize]),
            Entry::Cpu(number) => Part::Cpu(number),
            Entry::Interval(interval) => Part::Interval(interval),
            Entry::Number(index) => Part::Number(self.numbers[index as usize]),
        })
    }

    /// What `prepare` gives for each of the codes. It is called once for a code, however many chunks have that.
    pub fn prepared<T: Any + Send + Sync>(&self, mut prepare: impl FnMut(&Code) -> T) -> Vec<&T> {
        let prepared = self.codes.iter().map(|code| {
            let prepared = code.prepared.get_or_init(|| Box::new(prepare(code)));
            prepared.downcast_ref().expect("a stream has one format")
        });
        prepared.collect()
    }
}
