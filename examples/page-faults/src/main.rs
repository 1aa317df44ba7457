//! Counts each process's page faults: `cargo run --release -- RECORDING`.

use std::collections::BTreeMap;
use tracefan_replay::{Analysis, AnalysisError, Event, InterruptKind, Interval, Recording, Replay};

#[derive(Default)]
pub struct PageFaults {
    running: String,
    pub by_process: BTreeMap<String, u64>,
}

impl Analysis for PageFaults {
    // Each interval starts with an empty result, in a consumer of its own.
    fn fork(&self, _: Interval) -> Result<Self, AnalysisError> {
        Ok(Self::default())
    }

    fn observe(&mut self, event: Event) {
        match event {
            Event::Task(task) => self.running.clone_from(&task.name),
            Event::Interrupt {
                vector: 14,
                kind: InterruptKind::Exception,
                ..
            } => {
                *self.by_process.entry(self.running.clone()).or_default() += 1;
            }
            _ => {}
        }
    }

    // The results come back in the order of execution.
    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        for (process, faults) in later.by_process {
            *self.by_process.entry(process).or_default() += faults;
        }
        Ok(())
    }
}

fn main() -> Result<(), AnalysisError> {
    let recording = Recording::open(std::env::args_os().nth(1).ok_or("name a recording")?)?;
    let mut faults = PageFaults::default();
    let summary = Replay::new(&recording).run(&mut faults)?;
    faults
        .by_process
        .iter()
        .for_each(|(process, count)| println!("{count:10} {process:?}"));
    summary
        .intervals
        .into_iter()
        .find_map(|interval| interval.failure)
        .map_or(Ok(()), |why| Err(why.into()))
}
