//! ChampSim's records. Its reader tells the kind of a branch from the registers.

use iced_x86::{FlowControl, InstructionInfoFactory, Mnemonic, OpAccess, Register};
use std::ops::Range;
use tracefan_replay::{Access, Instruction};
use tracefan_stream::{
    chunk::{Chunk, Code, Part, Run},
    step::{accesses_per_iteration, decode},
};

pub const RECORD_BYTES: usize = 64;
/// The parts of a record. The second says whether it is a branch, whether that is taken, and then the registers.
const ADDRESS: Range<usize> = 0..8;
const OPERANDS: Range<usize> = 8..16;
const STORES: Range<usize> = 16..32;
const LOADS: Range<usize> = 32..64;

const SP: u8 = 6;
const FLAGS: u8 = 25;
const IP: u8 = 26;
/// Stands for the source of a target that is in no general register, as in `jmp [rip + 8]`.
const TARGET: u8 = 27;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Flow {
    Straight,
    Always,
    Conditional,
    /// Into the kernel or out of it. It is a branch only if the trace follows it there.
    Crossing,
}

#[derive(Clone, Copy)]
struct Operands {
    flow: Flow,
    written: [u8; 2],
    read: [u8; 4],
}

/// Zero for a register that ChampSim need not know.
fn number(register: Register) -> u8 {
    match register.full_register() {
        Register::RSP => SP,
        full if full.is_gpr64() => 32 + full.number() as u8,
        full if full.is_zmm() => 64 + full.number() as u8,
        full if full.is_st() || full.is_mm() => 96 + full.number() as u8,
        _ => 0,
    }
}

/// Puts `value` into the first free slot, unless it is in one already or none is free.
#[inline(always)]
fn add_to<T: Copy + Default + PartialEq>(slots: &mut [T], value: T) {
    let fits = |slot: &&mut T| **slot == T::default() || **slot == value;
    if let Some(slot) = slots.iter_mut().find(fits) {
        *slot = value;
    }
}

/// The first distinct registers that fit.
fn slots<const N: usize>(registers: Vec<u8>) -> [u8; N] {
    let mut slots = [0; N];
    for register in registers {
        add_to(&mut slots, register);
    }
    slots
}

fn operands(instruction: Instruction, factory: &mut InstructionInfoFactory) -> Operands {
    use OpAccess::*;
    let decoded = decode(instruction);
    let used = factory.info(&decoded).used_registers();
    let registers = |accesses: [OpAccess; 4], flags: u32| -> Vec<u8> {
        let numbers = used
            .iter()
            .filter(|it| accesses.contains(&it.access()))
            .map(|it| number(it.register()));
        numbers
            .filter(|&number| number != 0)
            .chain((flags != 0).then_some(FLAGS))
            .collect()
    };
    let read = registers(
        [Read, CondRead, ReadWrite, ReadCondWrite],
        decoded.rflags_read(),
    );
    let written = registers(
        [Write, CondWrite, ReadWrite, ReadCondWrite],
        decoded.rflags_modified(),
    );
    let mut target: Vec<u8> = read
        .iter()
        .copied()
        .filter(|number| ![SP, FLAGS].contains(number))
        .collect();
    if target.is_empty() {
        target.push(TARGET);
    }
    let crosses = matches!(
        decoded.mnemonic(),
        Mnemonic::Syscall | Mnemonic::Sysret | Mnemonic::Sysretq | Mnemonic::Iretq
    );
    let (flow, written, read) = match decoded.flow_control() {
        flow if crosses || flow == FlowControl::Interrupt => {
            (Flow::Crossing, vec![IP], vec![TARGET])
        }
        FlowControl::UnconditionalBranch => (Flow::Always, vec![IP], vec![]),
        FlowControl::IndirectBranch => (Flow::Always, vec![IP], target),
        FlowControl::ConditionalBranch => (
            Flow::Conditional,
            [vec![IP], written].concat(),
            [vec![IP], read].concat(),
        ),
        FlowControl::Call => (Flow::Always, vec![IP, SP], vec![IP, SP]),
        FlowControl::IndirectCall => (Flow::Always, vec![IP, SP], [vec![IP, SP], target].concat()),
        FlowControl::Return => (Flow::Always, vec![IP, SP], vec![SP]),
        _ => (Flow::Straight, written, read),
    };
    Operands {
        flow,
        written: slots(written),
        read: slots(read),
    }
}

impl Operands {
    /// Its part of a record, given whether the next record is not the next instruction in memory.
    fn bytes(self, leaves: bool) -> [u8; 8] {
        let mut bytes = [0; 8];
        if self.flow == Flow::Crossing && !leaves {
            return bytes;
        }
        if self.flow != Flow::Straight {
            bytes[0] = 1;
            bytes[1] = u8::from(leaves || self.flow == Flow::Always);
        }
        bytes[2..4].copy_from_slice(&self.written);
        bytes[4..].copy_from_slice(&self.read);
        bytes
    }
}

/// How an instruction's record changes if the next record is not at `next`.
#[derive(Clone, Copy)]
struct Leaving {
    next: u64,
    operands: [u8; 8],
}

/// A block's records without accesses, as they are if each is followed by the next instruction in memory.
struct Template {
    address: u64,
    records: Vec<[u8; RECORD_BYTES]>,
    leaving: Vec<Leaving>,
    /// For each repeated string instruction: the accesses of an iteration.
    iterations: Vec<Option<usize>>,
    has_repeat: bool,
}

impl Template {
    fn of(code: &Code, factory: &mut InstructionInfoFactory) -> Self {
        let block = code.block();
        let mut records = Vec::new();
        let mut leaving = Vec::new();
        for instruction in block.instructions() {
            let operands = operands(instruction, factory);
            let mut record = [0; RECORD_BYTES];
            record[ADDRESS].copy_from_slice(&instruction.address.to_le_bytes());
            record[OPERANDS].copy_from_slice(&operands.bytes(false));
            records.push(record);
            leaving.push(Leaving {
                next: instruction
                    .address
                    .wrapping_add(instruction.bytes.len() as u64),
                operands: operands.bytes(true),
            });
        }
        let iterations: Vec<_> = block.instructions().map(accesses_per_iteration).collect();
        Self {
            address: block.address(),
            records,
            leaving,
            has_repeat: iterations.iter().any(Option::is_some),
            iterations,
        }
    }

    #[inline(always)]
    fn address_of(&self, index: usize) -> u64 {
        self.leaving[..index]
            .last()
            .map_or(self.address, |it| it.next)
    }
}

#[inline(always)]
fn add_access(record: &mut [u8; RECORD_BYTES], access: &Access) {
    let address = access.address.to_le_bytes();
    if access.kind.writes() {
        add_to(record[STORES].as_chunks_mut().0, address);
    }
    if access.kind.reads() {
        add_to(record[LOADS].as_chunks_mut().0, address);
    }
}

struct Records<'a> {
    output: &'a mut Vec<u8>,
    /// Of the last record, which the next one may change.
    last: Option<Leaving>,
}

impl Records<'_> {
    /// The next record has this address.
    #[inline(always)]
    fn go_on_at(&mut self, address: u64) {
        if let Some(last) = self.last
            && last.next != address
            && let Some(record) = self.output.last_chunk_mut::<RECORD_BYTES>()
        {
            record[OPERANDS].copy_from_slice(&last.operands);
        }
    }

    /// Adds the records of some instructions, and gives them.
    #[inline(always)]
    fn add(
        &mut self,
        template: &Template,
        instructions: Range<usize>,
    ) -> &mut [[u8; RECORD_BYTES]] {
        self.go_on_at(template.address_of(instructions.start));
        self.last = Some(template.leaving[instructions.end - 1]);
        let start = self.output.len();
        self.output
            .extend_from_slice(template.records[instructions].as_flattened());
        self.output[start..].as_chunks_mut().0
    }

    /// Each iteration of a repeated string instruction is a record.
    fn add_instruction(&mut self, template: &Template, index: usize, accesses: &[Access]) {
        let mut add = |accesses: &[Access]| {
            let record = &mut self.add(template, index..index + 1)[0];
            for access in accesses {
                add_access(record, access);
            }
        };
        match template.iterations[index] {
            Some(count) if !accesses.is_empty() => accesses.chunks(count).for_each(add),
            _ => add(accesses),
        }
    }

    #[inline(always)]
    fn add_run(&mut self, template: &Template, run: Run) {
        if template.has_repeat {
            for (index, accesses) in run.each_instruction() {
                self.add_instruction(template, index, accesses);
            }
            return;
        }
        let first = run.instructions.start;
        let records = self.add(template, run.instructions);
        for (access, &owner) in run.accesses.iter().zip(run.owners) {
            if let Some(record) = records.get_mut(usize::from(owner).wrapping_sub(first)) {
                add_access(record, access);
            }
        }
    }
}

pub fn format(chunk: &Chunk, output: &mut Vec<u8>) {
    let mut factory = InstructionInfoFactory::new();
    let templates = chunk.prepared(|code| Template::of(code, &mut factory));
    let mut records = Records { output, last: None };
    for part in chunk.parts() {
        match part {
            Part::Run(run) => records.add_run(templates[run.code], run),
            Part::Repeat { code, accesses, .. } => {
                records.add_instruction(templates[code], 0, accesses)
            }
            Part::Interrupt { .. }
            | Part::Task(_)
            | Part::Cpu(_)
            | Part::Interval(_)
            | Part::Number(_) => {}
        }
    }
    if let Some(address) = chunk.following {
        records.go_on_at(address);
    }
}
