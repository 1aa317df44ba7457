//! The events of an execution.

use crate::{
    blocks::{Record, Records},
    guest::Guest,
};
use serde::{Deserialize, Serialize};
use tracefan_arch::trace as raw;
use tracefan_guest::{Task, TaskChange};

/// One thing that the CPU did. Events come in the order of execution.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event<'a> {
    /// An instruction completed. One that faults and is restarted appears once.
    Instruction(Instruction<'a>),
    /// A repeated string instruction got as far as a page border and goes on later, perhaps after an
    /// interrupt. Its last part is an [`Event::Instruction`].
    PartialInstruction(Instruction<'a>),
    /// A data access of the instruction or interrupt before it. Page walks are not among them.
    Access(Access),
    /// The bytes that the access before it read and wrote, as they lie in memory.
    /// It comes only with [`crate::Analysis::wants_values`], or from a trace written with `--values`.
    #[non_exhaustive]
    Values {
        /// Empty for a write.
        read: &'a [u8],
        /// Empty for a read.
        written: &'a [u8],
    },
    /// The CPU entered a handler of the IDT.
    #[non_exhaustive]
    Interrupt {
        /// The number of the handler.
        vector: u8,
        /// What caused it.
        kind: InterruptKind,
    },
    /// CR3 was loaded. Each interval also starts with this.
    #[non_exhaustive]
    AddressSpace {
        /// The physical address of the top-level page table.
        root: u64,
    },
    /// Another task runs from here on, or the same one under another name, as after `exec`. Each interval
    /// also starts with this. It never comes if the guest's kernel was built without BTF.
    Task(&'a Task),
    /// This CPU runs from here on. Its task and its address space follow. Each interval starts with this if
    /// the guest has several CPUs. With one it never comes, and all events are those of CPU 0.
    #[non_exhaustive]
    Cpu {
        /// From 0, as the guest's kernel counts.
        number: u8,
    },
}

/// The mode of the CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Privilege {
    /// Ring 3.
    User,
    /// Ring 0.
    Kernel,
}

/// An instruction, and where it lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Instruction<'a> {
    /// The virtual address.
    pub address: u64,
    /// The physical address of the first byte.
    pub physical: u64,
    /// The encoding, and with it the length.
    pub bytes: &'a [u8],
    /// The mode in which it ran.
    pub privilege: Privilege,
}

/// A read or write of data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Access {
    /// The virtual address.
    pub address: u64,
    /// The physical address of the first byte.
    pub physical: u64,
    /// In bytes.
    pub size: u16,
    /// Whether it reads, writes or does both.
    pub kind: AccessKind,
}

/// What an access does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AccessKind {
    /// A load.
    Read,
    /// A store.
    Write,
    /// One instruction read and then wrote the same place.
    Modify,
}

impl AccessKind {
    /// True for [`Self::Read`] and [`Self::Modify`].
    #[inline]
    pub fn reads(self) -> bool {
        self != Self::Write
    }

    /// True for [`Self::Write`] and [`Self::Modify`].
    #[inline]
    pub fn writes(self) -> bool {
        self != Self::Read
    }
}

/// Why the CPU entered a handler.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum InterruptKind {
    /// A device or the timer asked for it.
    Device,
    /// An instruction faulted or trapped.
    Exception,
    /// An `int` instruction, which has the accesses of the delivery.
    Software,
}

/// Some thousand consecutive events of one interval, in a compact form. They can be gone through one by one, or
/// [block by block](crate::blocks).
#[derive(Clone, Copy)]
pub struct Batch<'a> {
    pub(crate) raw: raw::Batch<'a>,
    /// In the order of their records.
    pub(crate) tasks: &'a [TaskChange],
    pub(crate) live: Option<Guest<'a>>,
}

/// Gives the access, and its part of `values` if there are any.
#[inline(always)]
fn give_access<'a>(access: Access, values: &mut &'a [u8], take: &mut impl FnMut(Event<'a>)) {
    take(Event::Access(access));
    if !values.is_empty() {
        let mut claim_if = |happens: bool| {
            let len = if happens { access.size.into() } else { 0 };
            values.split_off(..len).unwrap_or_default()
        };
        let read = claim_if(access.kind.reads());
        let written = claim_if(access.kind.writes());
        take(Event::Values { read, written });
    }
}

#[inline(always)]
fn give_events<'a>(record: Record<'a>, values: &mut &'a [u8], take: &mut impl FnMut(Event<'a>)) {
    match record {
        Record::Run(run) => {
            let mut accesses = run.indexed_accesses();
            let mut next = accesses.next();
            for index in 0..run.completed() {
                take(Event::Instruction(run.block().instruction(index)));
                while let Some((_, access)) = next.filter(|&(owner, _)| owner == index) {
                    give_access(access, values, take);
                    next = accesses.next();
                }
            }
        }
        Record::Repeat(repeat) => {
            let instruction = repeat.block().instruction(0);
            take(if repeat.is_finished() {
                Event::Instruction(instruction)
            } else {
                Event::PartialInstruction(instruction)
            });
            for iteration in 0..repeat.iterations() {
                for access in repeat.accesses(iteration) {
                    give_access(access, values, take);
                }
            }
        }
        Record::Interrupt(interrupt) => {
            take(Event::Interrupt {
                vector: interrupt.vector(),
                kind: interrupt.kind(),
            });
            for access in interrupt.accesses() {
                give_access(access, values, take);
            }
        }
        Record::AddressSpace { root } => take(Event::AddressSpace { root }),
        Record::Cpu { number } => take(Event::Cpu { number }),
    }
}

impl<'a> Batch<'a> {
    /// From what a traced CPU has noted, the changes of task among that, and the guest after it.
    pub fn new(raw: raw::Batch<'a>, tasks: &'a [TaskChange], live: Option<Guest<'a>>) -> Self {
        Self { raw, tasks, live }
    }

    /// How many [records](Self::records) it has.
    pub fn record_count(self) -> usize {
        self.raw.buffer.records.len()
    }

    /// The bytes of all its [`Event::Values`], in order.
    pub fn values(self) -> &'a [u8] {
        &self.raw.buffer.values
    }

    /// Gives `take` each event.
    #[inline]
    pub fn for_each(self, mut take: impl FnMut(Event<'a>)) {
        let mut values = self.values();
        for (task, records) in self.stretches() {
            if let Some(task) = task {
                take(Event::Task(task));
            }
            for record in records {
                give_events(record, &mut values, &mut take);
            }
        }
    }

    /// All records. They have neither tasks nor values.
    #[inline]
    pub fn records(self) -> Records<'a> {
        Records::of(self.raw)
    }

    /// The records, cut wherever [`Event::Task`] comes. The first stretch has no task, as it continues the batch
    /// before; each other has the task that takes over at its start.
    #[inline]
    pub fn stretches(self) -> impl Iterator<Item = (Option<&'a Task>, Records<'a>)> {
        let mut rest = self.records();
        self.raw_stretches()
            .map(move |(task, records)| (task, rest.split_off(records.len())))
    }

    #[inline]
    pub(crate) fn raw_stretches(
        self,
    ) -> impl Iterator<Item = (Option<&'a Task>, &'a [raw::Record])> {
        let records = &self.raw.buffer.records;
        (0..=self.tasks.len()).map(move |index| {
            let opening = self.tasks[..index].last();
            let closing = self.tasks.get(index);
            let start = opening.map_or(0, |change| change.record);
            let end = closing.map_or(records.len(), |change| change.record);
            (opening.map(|change| &change.task), &records[start..end])
        })
    }

    /// How many instructions completed.
    pub fn instructions(self) -> u64 {
        let completed = self.records().filter_map(Record::completed);
        completed.map(|(_, count)| count as u64).sum()
    }

    /// The guest as it stands after the batch. Only a replay has it; a stored trace does not.
    pub fn guest(self) -> Option<Guest<'a>> {
        self.live
    }
}
