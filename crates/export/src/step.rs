//! Gathers events into steps, the unit in which the formats are written.

use crate::formats::Writer;
use iced_x86::{Decoder, DecoderOptions};
use std::{io, ops::Range};
use tracefan_replay::{Access, Batch, Event, Instruction, Interval, Privilege, Task};

/// An instruction, a part of a repeated one, or an interrupt, with its data accesses.
pub struct Step<'a> {
    /// One of those three events.
    pub event: Event<'a>,
    pub accesses: &'a [Access],
    /// Those of each access in turn, if the source has any.
    values: &'a [u8],
    pub interval: Interval,
    /// How many instructions have passed the filter before it.
    pub number: u64,
    pub task: Option<&'a Task>,
    /// The task is not that of the step before, or has another name.
    pub task_changed: bool,
}

impl<'a> Step<'a> {
    pub fn instruction(&self) -> Option<Instruction<'a>> {
        match self.event {
            Event::Instruction(instruction) | Event::PartialInstruction(instruction) => {
                Some(instruction)
            }
            _ => None,
        }
    }

    /// Each access with the bytes that it read and wrote, which are empty if the source has no values.
    pub fn accesses_with_values(&self) -> impl Iterator<Item = (&'a Access, [&'a [u8]; 2])> {
        let mut rest = self.values;
        self.accesses.iter().map(move |access| {
            let len = |happens| usize::from(happens) * usize::from(access.size);
            let parts = [access.kind.reads(), access.kind.writes()];
            (
                access,
                parts.map(|happens| rest.split_off(..len(happens)).unwrap_or_default()),
            )
        })
    }

    pub fn completes(&self) -> bool {
        matches!(self.event, Event::Instruction(_))
    }

    pub fn is_user(&self) -> bool {
        self.instruction()
            .is_some_and(|instruction| instruction.privilege == Privilege::User)
    }

    /// For a repeated string instruction: the accesses of each iteration.
    pub fn iterations(&self) -> Option<std::slice::Chunks<'a, Access>> {
        let (opcode, prefixes) = self.instruction()?.bytes.split_last()?;
        let accesses = match opcode {
            0xa4..=0xa7 => 2,
            0xaa..=0xaf => 1,
            _ => return None,
        };
        let is_prefix = |byte: &u8| matches!(byte, 0x26 | 0x2e | 0x36 | 0x3e | 0x40..=0x4f | 0x64..=0x67 | 0xf2 | 0xf3);
        (prefixes.iter().all(is_prefix) && prefixes.iter().any(|&byte| byte >= 0xf2))
            .then(|| self.accesses.chunks(accesses))
    }
}

pub fn decode(instruction: Instruction) -> iced_x86::Instruction {
    Decoder::with_ip(
        64,
        instruction.bytes,
        instruction.address,
        DecoderOptions::NONE,
    )
    .decode()
}

pub struct Steps {
    /// The range that is being written or comes next, and those after it.
    wanted: Range<u64>,
    later: std::vec::IntoIter<Range<u64>>,
    taken: u64,
    number: u64,
    task: Option<Task>,
    /// The task of the last step that was written.
    written_task: Option<Task>,
    task_may_differ: bool,
    accesses: Vec<Access>,
    values: Vec<u8>,
}

impl Steps {
    /// `ranges` are in order, and apart from each other.
    pub fn new(ranges: &[Range<u64>]) -> Self {
        let mut later = Vec::from(ranges).into_iter();
        Self {
            wanted: later.next().unwrap_or_default(),
            later,
            taken: 0,
            number: 0,
            task: None,
            written_task: None,
            task_may_differ: false,
            accesses: Vec::new(),
            values: Vec::new(),
        }
    }

    pub fn wants_more(&self) -> bool {
        self.number < self.wanted.end
    }

    pub fn taken(&self) -> u64 {
        self.taken
    }

    /// That of the next instruction.
    pub fn number(&self) -> u64 {
        self.number
    }

    #[inline(always)]
    pub fn skip_to(&mut self, number: u64) {
        self.number = number;
        while number >= self.wanted.end
            && let Some(next) = self.later.next()
        {
            self.wanted = next;
        }
    }

    fn set_task(&mut self, task: &Task) {
        (self.task, self.task_may_differ) = (Some(task.clone()), true);
    }

    pub fn feed(
        &mut self,
        interval: Interval,
        batch: Batch,
        writer: &mut dyn Writer,
    ) -> io::Result<()> {
        if self.number < self.wanted.start && self.number + batch.instructions() < self.wanted.start
        {
            self.number += batch.instructions();
            batch
                .tasks
                .iter()
                .for_each(|change| self.set_task(&change.task));
            return Ok(());
        }
        let (mut open, mut result) = (None, Ok(()));
        batch.for_each(|event| {
            match event {
                Event::Access(access) => return self.accesses.push(access),
                Event::Values { read, written, .. } => {
                    return self.values.extend(read.iter().chain(written));
                }
                _ => {}
            }
            if let Some(event) = open.take().filter(|_| result.is_ok()) {
                result = self.close(interval, event, writer);
            }
            match event {
                Event::Task(task) => self.set_task(task),
                Event::AddressSpace { .. } => {}
                _ => open = Some(event),
            }
        });
        result?;
        open.map_or(Ok(()), |event| self.close(interval, event, writer))
    }

    #[inline(always)]
    fn close(
        &mut self,
        interval: Interval,
        event: Event,
        writer: &mut dyn Writer,
    ) -> io::Result<()> {
        let completed = u64::from(matches!(event, Event::Instruction(_)));
        if self.wanted.contains(&self.number) {
            self.taken += completed;
            let task_changed =
                std::mem::take(&mut self.task_may_differ) && self.task != self.written_task;
            if task_changed {
                self.written_task.clone_from(&self.task);
            }
            let (accesses, values, task) =
                (&self.accesses[..], &self.values[..], self.task.as_ref());
            writer.write(&Step {
                event,
                accesses,
                values,
                interval,
                number: self.number,
                task,
                task_changed,
            })?;
        }
        self.skip_to(self.number + completed);
        self.accesses.clear();
        self.values.clear();
        Ok(())
    }
}
