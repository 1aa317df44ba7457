//! A chunk step by step, which is the simplest way to write a format.

use crate::chunk::{Chunk, Part, claim};
use iced_x86::{Decoder, DecoderOptions};
use std::io;
use tracefan_replay::{Access, Instruction, InterruptKind, Interval, Privilege, Task};

#[derive(Clone, Copy)]
pub enum Action<'a> {
    Instruction {
        instruction: Instruction<'a>,
        /// The index of its block among the chunk's codes, and its own in the block.
        code: usize,
        index: usize,
        /// False for all parts of a repeated string instruction but the last.
        completes: bool,
    },
    Interrupt {
        vector: u8,
        kind: InterruptKind,
    },
}

/// An instruction, a part of a repeated one, or an interrupt, with its data accesses.
pub struct Step<'a> {
    pub action: Action<'a>,
    pub accesses: &'a [Access],
    /// Those of each access in turn, if they are wanted.
    values: &'a [u8],
    /// How many instructions have passed the filter before it.
    pub number: u64,
    pub interval: Interval,
    pub task: Option<&'a Task>,
    /// The task is not that of the step before, or has another name.
    pub task_changed: bool,
    /// A guest with one CPU has none.
    pub cpu: Option<u8>,
    pub cpu_changed: bool,
}

/// How many bytes of values an access has.
#[inline(always)]
pub fn value_bytes(access: &Access) -> usize {
    let directions = usize::from(access.kind.reads()) + usize::from(access.kind.writes());
    directions * usize::from(access.size)
}

/// Takes the bytes that `access` read and those that it wrote from `values`. Both are empty if there are none.
#[inline]
pub fn claim_values<'a>(values: &mut &'a [u8], access: &Access) -> [&'a [u8]; 2] {
    let happens = [access.kind.reads(), access.kind.writes()];
    happens.map(|happens| claim(values, if happens { access.size.into() } else { 0 }))
}

/// The first eight of the bytes that were written, or else read.
#[inline]
pub fn as_number([read, written]: [&[u8]; 2]) -> u64 {
    let bytes = if written.is_empty() { read } else { written };
    let mut number = [0; 8];
    let len = bytes.len().min(number.len());
    number[..len].copy_from_slice(&bytes[..len]);
    u64::from_le_bytes(number)
}

impl<'a> Step<'a> {
    #[inline]
    pub fn instruction(&self) -> Option<Instruction<'a>> {
        match self.action {
            Action::Instruction { instruction, .. } => Some(instruction),
            Action::Interrupt { .. } => None,
        }
    }

    /// Each access with the bytes that it read and wrote.
    #[inline]
    pub fn accesses_with_values(&self) -> impl Iterator<Item = (&'a Access, [&'a [u8]; 2])> {
        let mut rest = self.values;
        let accesses = self.accesses.iter();
        accesses.map(move |access| (access, claim_values(&mut rest, access)))
    }

    #[inline]
    pub fn completes(&self) -> bool {
        matches!(
            self.action,
            Action::Instruction {
                completes: true,
                ..
            }
        )
    }

    #[inline]
    pub fn is_user(&self) -> bool {
        self.instruction()
            .is_some_and(|instruction| instruction.privilege == Privilege::User)
    }
}

/// For a repeated string instruction: how many accesses each iteration makes.
pub fn accesses_per_iteration(instruction: Instruction) -> Option<usize> {
    let (opcode, prefixes) = instruction.bytes.split_last()?;
    let accesses = match opcode {
        0xa4..=0xa7 => 2,
        0xaa..=0xaf => 1,
        _ => return None,
    };
    let is_repeat = |byte: &u8| matches!(byte, 0xf2 | 0xf3);
    let is_other_prefix =
        |byte: &u8| matches!(byte, 0x26 | 0x2e | 0x36 | 0x3e | 0x40..=0x4f | 0x64..=0x67);
    let are_prefixes = prefixes
        .iter()
        .all(|byte| is_repeat(byte) || is_other_prefix(byte));
    (are_prefixes && prefixes.iter().any(is_repeat)).then_some(accesses)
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

/// What goes from one step of a chunk to the next.
struct Walk<'a> {
    number: u64,
    interval: Interval,
    task: Option<&'a Task>,
    task_changed: bool,
    cpu: Option<u8>,
    cpu_changed: bool,
    values: &'a [u8],
}

impl<'a> Walk<'a> {
    #[inline(always)]
    fn step(&mut self, action: Action<'a>, accesses: &'a [Access]) -> Step<'a> {
        let mut values = &[][..];
        if !self.values.is_empty() {
            values = claim(&mut self.values, accesses.iter().map(value_bytes).sum());
        }
        let step = Step {
            action,
            accesses,
            values,
            number: self.number,
            interval: self.interval,
            task: self.task,
            task_changed: self.task_changed,
            cpu: self.cpu,
            cpu_changed: self.cpu_changed,
        };
        self.number += u64::from(step.completes());
        self.task_changed = false;
        self.cpu_changed = false;
        step
    }
}

impl Chunk {
    #[inline(always)]
    pub fn for_each_step(&self, mut take: impl FnMut(&Step) -> io::Result<()>) -> io::Result<()> {
        let mut walk = Walk {
            number: self.number,
            interval: Interval(0),
            task: self.task_before.as_ref(),
            task_changed: false,
            cpu: self.cpu_before,
            cpu_changed: false,
            values: &self.values,
        };
        let instruction = |code: usize, index, completes| Action::Instruction {
            instruction: self.codes[code].block().instruction(index),
            code,
            index,
            completes,
        };
        for part in self.parts() {
            match part {
                Part::Run(run) => {
                    let code = run.code;
                    for (index, accesses) in run.each_instruction() {
                        take(&walk.step(instruction(code, index, true), accesses))?;
                    }
                }
                Part::Repeat {
                    code,
                    is_finished,
                    accesses,
                } => take(&walk.step(instruction(code, 0, is_finished), accesses))?,
                Part::Interrupt {
                    vector,
                    kind,
                    accesses,
                } => take(&walk.step(Action::Interrupt { vector, kind }, accesses))?,
                Part::Task(task) => {
                    walk.task = Some(task);
                    walk.task_changed = true;
                }
                Part::Cpu(number) => {
                    walk.cpu = Some(number);
                    walk.cpu_changed = true;
                }
                Part::Interval(interval) => walk.interval = interval,
                Part::Number(number) => walk.number = number,
            }
        }
        Ok(())
    }
}
