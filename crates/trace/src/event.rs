//! The events of an execution.

use tracefan_arch::trace as raw;
use tracefan_guest::{Live, Task, TaskChange};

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
    /// The bytes that the access before it read and wrote, as they lie in memory; either may be empty.
    /// It comes only with [`crate::Analysis::wants_values`], or from a trace written with `--values`.
    #[non_exhaustive]
    Values { read: &'a [u8], written: &'a [u8] },
    /// The CPU entered a handler of the IDT.
    #[non_exhaustive]
    Interrupt { vector: u8, kind: InterruptKind },
    /// CR3 was loaded with the page table at the physical address `root`. Each interval also starts with this.
    #[non_exhaustive]
    AddressSpace { root: u64 },
    /// Another task runs from here on, or the same one under another name, as after `exec`. Each interval
    /// also starts with this. It never comes if the guest's kernel was built without BTF.
    Task(&'a Task),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Privilege {
    User,
    Kernel,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Instruction<'a> {
    pub address: u64,
    /// Of the first byte.
    pub physical: u64,
    /// The encoding, and with it the length.
    pub bytes: &'a [u8],
    pub privilege: Privilege,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Access {
    pub address: u64,
    /// Of the first byte.
    pub physical: u64,
    pub size: u16,
    pub kind: AccessKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AccessKind {
    Read,
    Write,
    /// One instruction read and then wrote the same place.
    Modify,
}

impl AccessKind {
    pub fn reads(self) -> bool {
        self != Self::Write
    }

    pub fn writes(self) -> bool {
        self != Self::Read
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum InterruptKind {
    Device,
    Exception,
    /// An `int` instruction, which has the accesses of the delivery.
    Software,
}

/// Some thousand consecutive events, in a compact form.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Batch<'a> {
    #[doc(hidden)]
    pub raw: raw::Batch<'a>,
    /// In the order of their records.
    #[doc(hidden)]
    pub tasks: &'a [TaskChange],
    /// The guest after these events; only within a consumer.
    #[doc(hidden)]
    pub live: Option<Live<'a>>,
}

#[doc(hidden)]
impl<'a> From<raw::Batch<'a>> for Batch<'a> {
    fn from(raw: raw::Batch<'a>) -> Self {
        Self {
            raw,
            tasks: &[],
            live: None,
        }
    }
}

/// The block of a record, and how many of its instructions completed.
#[doc(hidden)]
#[inline(always)]
pub fn completed(record: raw::Record) -> Option<(usize, usize)> {
    match record {
        raw::Record::Run {
            block,
            instructions,
            ..
        } => Some((block as usize, instructions.into())),
        raw::Record::Repeat {
            block, finished, ..
        } => Some((block as usize, finished.into())),
        _ => None,
    }
}

#[inline(always)]
fn instruction(code: &raw::Code, index: usize) -> Instruction<'_> {
    let offset = code.offset_of(index) as u64;
    Instruction {
        address: code.address.0.wrapping_add(offset),
        physical: code.physical.0.wrapping_add(offset),
        bytes: code.instruction(index),
        privilege: if code.user {
            Privilege::User
        } else {
            Privilege::Kernel
        },
    }
}

/// Gives the access, and its part of `values` if there are any.
#[inline(always)]
fn access<'a>(
    raw: &raw::Access,
    moved: i64,
    values: &mut &'a [u8],
    take: &mut impl FnMut(Event<'a>),
) {
    let kind = match raw.shape.kind {
        raw::AccessKind::Read => AccessKind::Read,
        raw::AccessKind::Write => AccessKind::Write,
        raw::AccessKind::Modify => AccessKind::Modify,
    };
    let (address, physical) = (
        raw.address.0.wrapping_add_signed(moved),
        raw.physical.0.wrapping_add_signed(moved),
    );
    take(Event::Access(Access {
        address,
        physical,
        size: raw.shape.size,
        kind,
    }));
    if !values.is_empty() {
        let (read, written) = raw.shape.value_bytes();
        let [read, written] =
            [read, written].map(|len| values.split_off(..len).unwrap_or_default());
        take(Event::Values { read, written });
    }
}

impl<'a> Batch<'a> {
    /// The records in stretches, each with the task that takes over at its start, if one does.
    #[doc(hidden)]
    #[inline]
    pub fn stretches(self) -> impl Iterator<Item = (Option<&'a Task>, &'a [raw::Record])> {
        let records = &self.raw.buffer.records;
        let starts = std::iter::once((None, 0))
            .chain(self.tasks.iter().map(|it| (Some(&it.task), it.record)));
        let ends = self
            .tasks
            .iter()
            .map(|change| change.record)
            .chain([records.len()]);
        starts
            .zip(ends)
            .map(|((task, start), end)| (task, &records[start..end]))
    }

    /// How many instructions completed.
    #[doc(hidden)]
    pub fn instructions(self) -> u64 {
        self.raw
            .buffer
            .records
            .iter()
            .filter_map(|&record| completed(record))
            .map(|(_, count)| count as u64)
            .sum()
    }

    #[inline]
    pub fn for_each(self, mut take: impl FnMut(Event<'a>)) {
        let raw::Batch { buffer, code, .. } = self.raw;
        let mut rest = buffer.accesses.as_slice();
        let mut values = buffer.values.as_slice();
        let mut claim = |count: usize| rest.split_off(..count).unwrap_or_default();
        for (task, records) in self.stretches() {
            if let Some(task) = task {
                take(Event::Task(task));
            }
            for &record in records {
                match record {
                    raw::Record::Run {
                        block,
                        instructions,
                        accesses,
                    } => {
                        let mut accesses = claim(accesses.into()).iter().peekable();
                        for index in 0..instructions {
                            take(Event::Instruction(instruction(
                                &code[block as usize],
                                index.into(),
                            )));
                            while let Some(raw) =
                                accesses.next_if(|raw| raw.shape.instruction == index + 1)
                            {
                                access(raw, 0, &mut values, &mut take);
                            }
                        }
                    }
                    raw::Record::Repeat {
                        block,
                        iterations,
                        backward,
                        finished,
                        accesses,
                    } => {
                        let instruction = instruction(&code[block as usize], 0);
                        take(if finished {
                            Event::Instruction(instruction)
                        } else {
                            Event::PartialInstruction(instruction)
                        });
                        let first = claim(accesses.into());
                        for iteration in 0..i64::from(iterations) {
                            let steps = if backward { -iteration } else { iteration };
                            for raw in first {
                                access(
                                    raw,
                                    steps * i64::from(raw.shape.size),
                                    &mut values,
                                    &mut take,
                                );
                            }
                        }
                    }
                    raw::Record::Interrupt {
                        vector,
                        kind,
                        accesses,
                    } => {
                        let kind = match kind {
                            raw::InterruptKind::Device => InterruptKind::Device,
                            raw::InterruptKind::Exception => InterruptKind::Exception,
                            raw::InterruptKind::Software => InterruptKind::Software,
                        };
                        take(Event::Interrupt { vector, kind });
                        claim(accesses.into())
                            .iter()
                            .for_each(|raw| access(raw, 0, &mut values, &mut take));
                    }
                    raw::Record::AddressSpace { root } => take(Event::AddressSpace {
                        root: root.start().0,
                    }),
                }
            }
        }
    }
}
