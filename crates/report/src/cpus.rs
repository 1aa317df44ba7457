//! What each CPU ran.

use crate::html::{escape, section};
use serde::{Deserialize, Serialize};
use std::{cmp::Reverse, collections::BTreeMap};
use tracefan_job::{
    Analysis, AnalysisError, Batch, Error, Interval, PartReader, PartWriter, Portable, Privilege,
    Recording, Storable, are_possible, blocks::Record,
};
use tracefan_text::words::{grouped, percent};

const PROCESSES: usize = 3;

#[derive(Default, Serialize, Deserialize)]
struct Counts {
    turns: u64,
    interrupts: u64,
    kernel_instructions: u64,
    /// By the name of the process.
    instructions: BTreeMap<String, u64>,
}

/// It counts nothing if the guest has one CPU.
#[derive(Default, Serialize, Deserialize)]
pub struct Cpus {
    first: Option<u8>,
    running: Option<u8>,
    process: String,
    counts: BTreeMap<u8, Counts>,
}

impl Cpus {
    fn charge(&mut self, instructions: u64) {
        if let Some(cpu) = self.running.filter(|_| instructions > 0) {
            let counts = self.counts.entry(cpu).or_default();
            *counts.instructions.entry(self.process.clone()).or_default() += instructions;
        }
    }
}

impl Analysis for Cpus {
    fn fork(&self, _: Interval) -> Result<Self, AnalysisError> {
        Ok(Self::default())
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        for (task, records) in batch.stretches() {
            if let Some(task) = task {
                self.process.clone_from(&task.name);
            }
            let mut uncharged = 0;
            for record in records {
                if let Record::Cpu { number, .. } = record {
                    self.charge(std::mem::take(&mut uncharged));
                    self.first.get_or_insert(number);
                    self.running = Some(number);
                    self.counts.entry(number).or_default().turns += 1;
                }
                let Some(cpu) = self.running else {
                    return Ok(());
                };
                let counts = self.counts.entry(cpu).or_default();
                counts.interrupts += u64::from(matches!(record, Record::Interrupt(_)));
                if let Some((block, completed)) = record.completed() {
                    uncharged += completed as u64;
                    if block.privilege() == Privilege::Kernel {
                        counts.kernel_instructions += completed as u64;
                    }
                }
            }
            self.charge(uncharged);
        }
        Ok(())
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        for (cpu, theirs) in later.counts {
            let ours = self.counts.entry(cpu).or_default();
            let goes_on = self.running == Some(cpu) && later.first == Some(cpu);
            ours.turns += theirs.turns - u64::from(goes_on);
            ours.interrupts += theirs.interrupts;
            ours.kernel_instructions += theirs.kernel_instructions;
            for (process, count) in theirs.instructions {
                *ours.instructions.entry(process).or_default() += count;
            }
        }
        self.running = later.running;
        Ok(())
    }
}

impl Storable for Cpus {
    fn store(&mut self, file: &mut PartWriter) -> Result<(), Error> {
        file.put(self)
    }

    fn restore(&self, _: Interval, file: &mut PartReader) -> Result<Self, Error> {
        let part: Self = file.get()?;
        let is_possible = |it: &Counts| {
            let others = [it.turns, it.interrupts, it.kernel_instructions];
            it.turns > 0 && are_possible(it.instructions.values().copied().chain(others))
        };
        file.require(part.counts.values().all(is_possible))?;
        Ok(part)
    }
}

impl Portable for Cpus {
    const NAME: &str = "cpus";
    type Options = ();

    fn create((): (), _: &Recording) -> Result<Self, AnalysisError> {
        Ok(Self::default())
    }
}

impl Counts {
    fn total(&self) -> u64 {
        self.instructions.values().sum()
    }

    fn busiest_processes(&self) -> String {
        let mut processes = Vec::from_iter(&self.instructions);
        processes.sort_by_key(|&(_, count)| Reverse(count));
        let with_share = |(name, &count): (&String, _)| {
            format!("{} {:.0}%", escape(name), percent(count, self.total()))
        };
        Vec::from_iter(processes.into_iter().take(PROCESSES).map(with_share)).join(", ")
    }
}

pub fn table(cpus: &Cpus) -> String {
    if cpus.counts.is_empty() {
        return String::new();
    }
    let total = cpus.counts.values().map(Counts::total).sum();
    let mut table = String::from(
        "<table><tr><th>instructions<th>share<th><th>kernel<th>CPU<th>turns<th>interrupts and exceptions<th>processes",
    );
    for (cpu, counts) in &cpus.counts {
        let share = percent(counts.total(), total);
        table += &format!(
            r#"<tr><td>{}<td>{share:.1}%<td><i style="width:{share:.1}%"></i><td>{:.1}%<td>{cpu}<td>{}<td>{}<td>{}"#,
            grouped(counts.total()),
            percent(counts.kernel_instructions, counts.total()),
            grouped(counts.turns),
            grouped(counts.interrupts),
            counts.busiest_processes(),
        );
    }
    table += "</table>";
    section(
        "CPUs",
        "They take turns. One that was idle all along is left out.",
        &table,
    )
}
