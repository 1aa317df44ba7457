//! The instruction mix.

use crate::{Storable, per_block::PerBlock, storable::are_possible};
use iced_x86::{Code, Decoder, DecoderOptions, FlowControl, Mnemonic};
use serde::Serialize;
use std::collections::BTreeMap;
use tracefan_cpu::trace::Record;
use tracefan_store::{PartReader, PartWriter};
use tracefan_trace::{Analysis, AnalysisError, Batch, Error, Event, Interval, completed};

#[derive(Default)]
pub struct Mix {
    /// For each of iced's codes; empty until something is counted.
    codes: Vec<u64>,
    user: u64,
    reads: u64,
    writes: u64,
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

impl Mix {
    pub fn report(&self) -> MixReport {
        let mut report = MixReport {
            user: self.user,
            reads: self.reads,
            writes: self.writes,
            ..Default::default()
        };
        for (code, &count) in Code::values()
            .zip(&self.codes)
            .filter(|&(_, &count)| count > 0)
        {
            report.instructions += count;
            *report
                .mnemonics
                .entry(format!("{:?}", code.mnemonic()).to_lowercase())
                .or_default() += count;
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

impl Analysis for Mix {
    fn fork(&self, _: Interval) -> Result<Self, AnalysisError> {
        Ok(Self {
            codes: vec![0; Code::values().len()],
            ..Self::default()
        })
    }

    fn observe(&mut self, _: Event) {
        crate::needs_batches()
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        let (blocks, mut accesses) = (self.blocks.of(batch), batch.raw.buffer.accesses.as_slice());
        for &record in &batch.raw.buffer.records {
            let (count, times) = match record {
                Record::Run { accesses, .. } => (accesses.into(), 1),
                Record::Repeat {
                    accesses,
                    iterations,
                    ..
                } => (accesses.into(), iterations.into()),
                Record::Interrupt { accesses, .. } => (accesses.into(), 1),
                Record::AddressSpace { .. } => (0_usize, 0_u64),
            };
            for access in accesses.split_off(..count).unwrap_or_default() {
                use tracefan_cpu::trace::AccessKind::{Read, Write};
                self.reads += times * u64::from(access.shape.kind != Write);
                self.writes += times * u64::from(access.shape.kind != Read);
            }
            let Some((block, count)) = completed(record) else {
                continue;
            };
            let code = &batch.raw.code[block];
            let decode = |index| {
                Decoder::new(64, code.instruction(index), DecoderOptions::NONE)
                    .decode()
                    .code()
            };
            let decoded =
                blocks[block].get_or_insert_with(|| (0..code.ends.len()).map(decode).collect());
            decoded[..count]
                .iter()
                .for_each(|&code| self.codes[code as usize] += 1);
            self.user += if code.user { count as u64 } else { 0 };
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<(), AnalysisError> {
        self.blocks = PerBlock::default();
        Ok(())
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        self.codes.resize(later.codes.len(), 0);
        self.codes
            .iter_mut()
            .zip(later.codes)
            .for_each(|(sum, count)| *sum += count);
        self.user += later.user;
        self.reads += later.reads;
        self.writes += later.writes;
        Ok(())
    }
}

/// Codes are stored by name, because their numbers change with iced's version.
impl Storable for Mix {
    fn store(&mut self, part: &mut PartWriter) -> Result<(), Error> {
        let counted = Code::values()
            .zip(&self.codes)
            .filter(|&(_, &count)| count > 0);
        let named: BTreeMap<_, _> = counted
            .map(|(code, count)| (format!("{code:?}"), count))
            .collect();
        part.put(&(named, self.user, self.reads, self.writes))
    }

    fn restore(&self, _: Interval, part: &mut PartReader) -> Result<Self, Error> {
        let (mut named, user, reads, writes): (BTreeMap<String, u64>, _, _, _) = part.get()?;
        part.require(are_possible(named.values().copied().chain([reads, writes])))?;
        let codes: Vec<_> = Code::values()
            .map(|code| named.remove(&format!("{code:?}")).unwrap_or(0))
            .collect();
        part.require(named.is_empty() && user <= codes.iter().sum())?;
        Ok(Self {
            codes,
            user,
            reads,
            writes,
            ..Self::default()
        })
    }
}
