//! ChampSim's records. Its reader tells the kind of a branch from the registers.

use super::Writer;
use crate::step::{Step, decode};
use iced_x86::{FlowControl, InstructionInfoFactory, Mnemonic, OpAccess, Register};
use rustc_hash::FxHashMap;
use std::io::{self, Write};
use tracefan_replay::{Access, Instruction};

const SP: u8 = 6;
const FLAGS: u8 = 25;
const IP: u8 = 26;
/// Stands for the source of a target that is in no general register, as in `jmp [rip + 8]`.
const TARGET: u8 = 27;
const IS_BRANCH: usize = 8;
const TAKEN: usize = 9;
const MAX_REMEMBERED: usize = 1 << 16;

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

/// The first distinct ones that fit.
fn slots<T: Copy + Default + PartialEq, const N: usize>(
    values: impl IntoIterator<Item = T>,
) -> [T; N] {
    let mut slots = [T::default(); N];
    for value in values {
        slots
            .iter_mut()
            .find(|slot| **slot == value || **slot == T::default())
            .into_iter()
            .for_each(|slot| *slot = value);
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
    target.extend(target.is_empty().then_some(TARGET));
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

/// A record that waits for the next instruction, which shows whether it branched.
struct Waiting {
    record: [u8; 64],
    flow: Flow,
    next: u64,
}

pub struct ChampSim<W> {
    output: W,
    factory: InstructionInfoFactory,
    by_encoding: FxHashMap<Box<[u8]>, Operands>,
    waiting: Option<Waiting>,
}

impl<W: Write> ChampSim<W> {
    pub fn new(output: W) -> Self {
        Self {
            output,
            factory: InstructionInfoFactory::new(),
            by_encoding: FxHashMap::default(),
            waiting: None,
        }
    }

    fn operands(&mut self, instruction: Instruction) -> Operands {
        self.by_encoding
            .get(instruction.bytes)
            .copied()
            .unwrap_or_else(|| {
                if self.by_encoding.len() == MAX_REMEMBERED {
                    self.by_encoding.clear();
                }
                *self
                    .by_encoding
                    .entry(instruction.bytes.into())
                    .or_insert(operands(instruction, &mut self.factory))
            })
    }

    fn release(&mut self, following: Option<u64>) -> io::Result<()> {
        let Some(Waiting {
            mut record,
            flow,
            next,
        }) = self.waiting.take()
        else {
            return Ok(());
        };
        let left = following.is_some_and(|address| address != next);
        match flow {
            Flow::Straight => {}
            Flow::Crossing if !left => record[IS_BRANCH..16].fill(0),
            _ => (record[IS_BRANCH], record[TAKEN]) = (1, u8::from(left || flow == Flow::Always)),
        }
        self.output.write_all(&record)
    }

    fn put(&mut self, instruction: Instruction, accesses: &[Access]) -> io::Result<()> {
        self.release(Some(instruction.address))?;
        let Operands {
            flow,
            written,
            read,
        } = self.operands(instruction);
        let stores: [u64; 2] = slots(
            accesses
                .iter()
                .filter(|it| it.kind.writes())
                .map(|it| it.address),
        );
        let loads: [u64; 4] = slots(
            accesses
                .iter()
                .filter(|it| it.kind.reads())
                .map(|it| it.address),
        );
        let mut record = [0; 64];
        record[..8].copy_from_slice(&instruction.address.to_le_bytes());
        record[10..12].copy_from_slice(&written);
        record[12..16].copy_from_slice(&read);
        record[16..32].copy_from_slice(stores.map(u64::to_le_bytes).as_flattened());
        record[32..].copy_from_slice(loads.map(u64::to_le_bytes).as_flattened());
        let next = instruction
            .address
            .wrapping_add(instruction.bytes.len() as u64);
        self.waiting = Some(Waiting { record, flow, next });
        Ok(())
    }
}

impl<W: Write> Writer for ChampSim<W> {
    fn write(&mut self, step: &Step) -> io::Result<()> {
        let Some(instruction) = step.instruction() else {
            return Ok(());
        };
        match step.iterations().filter(|_| !step.accesses.is_empty()) {
            Some(mut iterations) => {
                iterations.try_for_each(|accesses| self.put(instruction, accesses))
            }
            None => self.put(instruction, step.accesses),
        }
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        self.release(None)
    }
}
