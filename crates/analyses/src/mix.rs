//! The instruction mix.

use crate::{Shown, Table, registry::register};
use iced_x86::{Code, Decoder, DecoderOptions, FlowControl, Mnemonic};
use serde::Serialize;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use tracefan_job::Portable;
use tracefan_text::words::{grouped, percent};
use tracefan_trace::{
    Access, AnalysisError, Batch, Collector, Error, Instruction, Interval, Observer, PartReader,
    PartWriter, Privilege, Recording, Resumable, are_possible,
    blocks::{Block, PerBlock, Record},
};

#[derive(Default)]
pub struct Mix {
    /// For each of iced's codes; empty until something is counted.
    codes: Vec<u64>,
    user: u64,
    reads: u64,
    writes: u64,
}

pub struct Counter {
    mix: Mix,
    blocks: PerBlock<Box<[Code]>>,
}

#[derive(Debug, Default, Serialize)]
pub struct MixReport {
    pub instructions: u64,
    pub user: u64,
    pub kernel: u64,
    pub reads: u64,
    pub writes: u64,
    pub conditional_branches: u64,
    pub jumps: u64,
    pub calls: u64,
    pub returns: u64,
    pub mnemonics: BTreeMap<String, u64>,
}

fn decode(instruction: Instruction) -> Code {
    Decoder::new(64, instruction.bytes, DecoderOptions::NONE)
        .decode()
        .code()
}

impl Mix {
    /// The codes that ran, and how often.
    fn counted(&self) -> impl Iterator<Item = (Code, u64)> {
        let counts = Code::values().zip(self.codes.iter().copied());
        counts.filter(|&(_, count)| count > 0)
    }

    pub fn report(&self) -> MixReport {
        let mut report = MixReport {
            user: self.user,
            reads: self.reads,
            writes: self.writes,
            ..Default::default()
        };
        for (code, count) in self.counted() {
            report.instructions += count;
            let mnemonic = format!("{:?}", code.mnemonic()).to_lowercase();
            *report.mnemonics.entry(mnemonic).or_default() += count;
            match code.flow_control() {
                // iced takes the ways into and out of the kernel for calls and returns too.
                FlowControl::Call | FlowControl::Return
                    if !matches!(code.mnemonic(), Mnemonic::Call | Mnemonic::Ret) => {}
                FlowControl::ConditionalBranch => report.conditional_branches += count,
                FlowControl::UnconditionalBranch | FlowControl::IndirectBranch => {
                    report.jumps += count
                }
                FlowControl::Call | FlowControl::IndirectCall => report.calls += count,
                FlowControl::Return => report.returns += count,
                _ => {}
            }
        }
        MixReport {
            kernel: report.instructions - report.user,
            ..report
        }
    }
}

impl Counter {
    #[inline(always)]
    fn count_instructions(&mut self, block: Block, completed: usize) {
        let codes = self
            .blocks
            .get_or_insert_with(block, || block.instructions().map(decode).collect());
        for &code in &codes[..completed] {
            self.mix.codes[code as usize] += 1;
        }
        if block.privilege() == Privilege::User {
            self.mix.user += completed as u64;
        }
    }

    #[inline(always)]
    fn count_accesses(&mut self, accesses: impl Iterator<Item = Access>, times: u64) {
        for access in accesses {
            self.mix.reads += times * u64::from(access.kind.reads());
            self.mix.writes += times * u64::from(access.kind.writes());
        }
    }
}

impl Observer for Counter {
    type Part = Mix;

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        for record in batch.records() {
            match record {
                Record::Run(run) => {
                    self.count_instructions(run.block(), run.completed());
                    self.count_accesses(run.accesses(), 1);
                }
                Record::Repeat(repeat) => {
                    self.count_instructions(repeat.block(), repeat.is_finished().into());
                    self.count_accesses(repeat.accesses(0), repeat.iterations() as u64);
                }
                Record::Interrupt(interrupt) => self.count_accesses(interrupt.accesses(), 1),
                _ => {}
            }
        }
        Ok(())
    }

    fn finish(self) -> Result<Mix, AnalysisError> {
        Ok(self.mix)
    }
}

impl Collector for Mix {
    type Observer = Counter;

    fn observer(&self, _: Interval) -> Result<Counter, AnalysisError> {
        let codes = vec![0; Code::values().len()];
        Ok(Counter {
            mix: Self {
                codes,
                ..Self::default()
            },
            blocks: PerBlock::default(),
        })
    }

    fn add_part(&mut self, later: Self) -> Result<(), AnalysisError> {
        self.codes.resize(later.codes.len(), 0);
        for (sum, count) in self.codes.iter_mut().zip(later.codes) {
            *sum += count;
        }
        self.user += later.user;
        self.reads += later.reads;
        self.writes += later.writes;
        Ok(())
    }
}

/// Codes are stored by name, because their numbers change with iced's version.
impl Resumable for Mix {
    fn write_part(mix: &mut Self, file: &mut PartWriter) -> Result<(), Error> {
        let named: BTreeMap<_, _> = mix
            .counted()
            .map(|(code, count)| (format!("{code:?}"), count))
            .collect();
        file.put(&(named, mix.user, mix.reads, mix.writes))
    }

    fn read_part(&self, _: Interval, file: &mut PartReader) -> Result<Self, Error> {
        let (mut named, user, reads, writes): (BTreeMap<String, u64>, _, _, _) = file.get()?;
        file.require(are_possible(named.values().copied().chain([reads, writes])))?;
        let codes: Vec<_> = Code::values()
            .map(|code| named.remove(&format!("{code:?}")).unwrap_or(0))
            .collect();
        file.require(named.is_empty() && user <= codes.iter().sum())?;
        Ok(Self {
            codes,
            user,
            reads,
            writes,
        })
    }
}

register!(Mix, "Count instructions by kind", place = 1);

impl Portable for Mix {
    const NAME: &str = "mix";
    type Options = ();

    fn create((): (), _: &Recording) -> Result<Self, AnalysisError> {
        Ok(Self::default())
    }
}

impl Shown for Mix {
    fn json(&self) -> Value {
        json!(self.report())
    }

    fn table(&self, _: &Recording) -> Table {
        let report = self.report();
        let share = |count| percent(count, report.instructions);
        let title = format!(
            "mix: {} instructions, {:.1}% in the kernel; in 100 of them {:.1} reads, {:.1} writes, {:.1} conditional branches, {:.1} calls",
            grouped(report.instructions),
            share(report.kernel),
            share(report.reads),
            share(report.writes),
            share(report.conditional_branches),
            share(report.calls),
        );
        let mut mnemonics: Vec<_> = report.mnemonics.iter().collect();
        mnemonics.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        let rows = mnemonics
            .iter()
            .map(|&(name, &count)| format!("{:>16} {:5.1}%  {name}", grouped(count), share(count)));
        Table {
            title,
            head: format!("{:>16}  share  mnemonic", "instructions"),
            rows: rows.collect(),
        }
    }

    fn is_empty(&self) -> bool {
        self.counted().next().is_none()
    }
}
