//! What a user's own analysis can see: blocks, registers, memory and symbols.

use crate::{
    harness::engines,
    recordings::{ITERATIONS, ROUNDS, recorded, varied},
};
use std::collections::BTreeMap;
use tracefan_replay::{
    Access, Analysis, AnalysisError, Batch, Event, Interval, Place, Privilege, Recording, Replay,
    Symbols, Trace,
    blocks::{PerBlock, Record},
};

const SYSCALL: [u8; 2] = [0x0f, 0x05];
const NANOSLEEP: u64 = 35;

/// The nanoseconds that each `nanosleep` asks for, and where it is called.
#[derive(Default)]
struct Sleeps(Vec<(u64, Place)>);

impl Analysis for Sleeps {
    fn fork(&self, _: Interval) -> Result<Self, AnalysisError> {
        Ok(Self::default())
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        let guest = batch.guest().ok_or("a replay has a guest")?;
        let registers = guest.registers();
        let has_come_to_a_call = batch.instructions() > 0
            && guest.privilege() == Privilege::User
            && guest.read(registers.rip, 2) == Some(SYSCALL.into());
        if has_come_to_a_call && registers.rax == NANOSLEEP {
            let time = guest.read(registers.rdi, 16).ok_or("it was just written")?;
            let nanoseconds = u64::from_le_bytes(time[8..].try_into()?);
            self.0.push((nanoseconds, guest.locate(registers.rip)));
            assert_eq!(guest.read(0, 1), None);
            assert_eq!(guest.read(registers.rdi, usize::MAX), None);
        }
        Ok(())
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        self.0.extend(later.0);
        Ok(())
    }
}

#[test]
fn an_analysis_reads_the_arguments_of_system_calls_and_names_their_callers() {
    for engine in engines() {
        let (scratch, _) = recorded("varied", &format!("--analysis none --engine {engine}"));
        let recording = Recording::open(scratch.path("rec")).unwrap();
        let mut sleeps = Sleeps::default();
        let summary = Replay::new(&recording).run(&mut sleeps).unwrap();
        assert_eq!(summary.verified(), summary.intervals.len());
        assert_eq!(sleeps.0.len() as u64, ROUNDS, "{engine}");
        let mut symbols = Symbols::default();
        for (nanoseconds, place) in sleeps.0 {
            let caller = symbols.at(&place);
            assert_eq!(nanoseconds, 20_000_000);
            assert_eq!([caller.object, caller.function], ["varied", "iteration"]);
        }
    }
}

/// The addresses of the completed instructions, and all accesses.
#[derive(Default, PartialEq)]
struct Seen {
    instructions: Vec<u64>,
    accesses: Vec<Access>,
    by_process: BTreeMap<String, u64>,
    running: String,
}

impl Seen {
    fn add_instructions(&mut self, addresses: &[u64]) {
        self.instructions.extend(addresses);
        *self.by_process.entry(self.running.clone()).or_default() += addresses.len() as u64;
    }

    fn add_events(&mut self, batch: Batch) {
        batch.for_each(|event| match event {
            Event::Task(task) => self.running.clone_from(&task.name),
            Event::Instruction(instruction) => self.add_instructions(&[instruction.address]),
            Event::Access(access) => self.accesses.push(access),
            _ => {}
        });
    }

    fn add_record(&mut self, record: Record, known: &mut PerBlock<Vec<u64>>) {
        if let Some((block, completed)) = record.completed() {
            let addresses = || block.instructions().map(|it| it.address).collect();
            self.add_instructions(&known.get_or_insert_with(block, addresses)[..completed]);
        }
        match record {
            Record::Run(run) => self.accesses.extend(run.accesses()),
            Record::Interrupt(interrupt) => self.accesses.extend(interrupt.accesses()),
            Record::Repeat(repeat) => {
                let iterations = 0..repeat.iterations();
                self.accesses
                    .extend(iterations.flat_map(|iteration| repeat.accesses(iteration)));
            }
            _ => {}
        }
    }
}

#[test]
fn blocks_show_the_same_as_events() {
    let scratch = varied();
    let trace = Trace::open(scratch.path("rec")).unwrap();
    let mut by_events = Seen::default();
    let mut by_blocks = Seen::default();
    for interval in 0..trace.recording().intervals().unwrap() {
        let mut known = PerBlock::default();
        let read = trace.read_interval(Interval(interval), |batch| {
            assert!(batch.guest().is_none());
            by_events.add_events(batch);
            for (task, records) in batch.stretches() {
                if let Some(task) = task {
                    by_blocks.running.clone_from(&task.name);
                }
                for record in records {
                    by_blocks.add_record(record, &mut known);
                }
            }
            Ok::<_, tracefan_replay::Error>(())
        });
        read.unwrap();
    }
    assert!(by_blocks.by_process["varied"] > 22 * ITERATIONS);
    assert!(by_blocks == by_events);
}
