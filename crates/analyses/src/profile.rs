//! Counts instructions by process and function.

use crate::{
    elf::{Files, demangle},
    per_block::PerBlock,
};
use rustc_hash::FxHashMap;
use serde::Serialize;
use std::{cell::OnceCell, collections::BTreeMap};
use tracefan_cpu::trace::Code;
use tracefan_guest::{Live, Mapping, Symbols};
use tracefan_trace::{Analysis, AnalysisError, Batch, Event, Interval, completed};

const UNKNOWN: &str = "[unknown]";

#[derive(Debug, Serialize)]
pub struct Function {
    pub process: String,
    /// The file's name, or `[kernel]`, `[vdso]` or `[anonymous]`.
    pub object: String,
    pub function: String,
    pub instructions: u64,
}

/// An object, and a function in it.
type Place = (String, String);

#[derive(Default)]
pub struct Profile {
    files: Files,
    /// For each process, by the number of the place.
    counts: BTreeMap<String, Vec<u64>>,
    places: FxHashMap<Place, usize>,
    /// The number of the place of each block's first instruction.
    blocks: PerBlock<usize>,
    process: Option<String>,
    modules: OnceCell<Symbols>,
}

/// A batch ends before the kernel is entered, so its user code is all from the mappings that `live` shows.
fn locate(code: &Code, live: Live, files: &Files, modules: &OnceCell<Symbols>) -> Place {
    let address = code.address.0;
    if !code.user {
        let in_module = || modules.get_or_init(|| live.module_symbols().unwrap_or_default()).at(address);
        let symbol = live.kernel.function_at(address).or_else(in_module);
        return ("[kernel]".into(), symbol.map_or(UNKNOWN, |symbol| &symbol.name).into());
    }
    let object = match live.mapping_at(address) {
        Some(Mapping::File { path, offset }) => {
            let elf = files.get(&path);
            let function = elf.as_ref().and_then(|elf| elf.function(offset, &code.bytes));
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            return (name.into(), function.unwrap_or_else(|| UNKNOWN.into()));
        }
        Some(Mapping::Vdso) => "[vdso]",
        Some(Mapping::Anonymous) => "[anonymous]",
        None => UNKNOWN,
    };
    (object.into(), UNKNOWN.into())
}

fn number(places: &mut FxHashMap<Place, usize>, place: Place) -> usize {
    let next = places.len();
    *places.entry(place).or_insert(next)
}

fn add(counts: &mut Vec<u64>, place: usize, count: u64) {
    if counts.len() <= place {
        counts.resize(place + 1, 0);
    }
    counts[place] += count;
}

impl Profile {
    /// The hottest first.
    pub fn functions(&self) -> Vec<Function> {
        let mut sums = BTreeMap::<_, u64>::new();
        for ((object, function), &place) in &self.places {
            let function = demangle(function);
            for (process, counts) in &self.counts {
                if let Some(&count @ 1..) = counts.get(place) {
                    *sums.entry((process.clone(), object.clone(), function.clone())).or_default() += count;
                }
            }
        }
        let mut functions: Vec<_> = (sums.into_iter())
            .map(|((process, object, function), instructions)| Function {
                process,
                object,
                function,
                instructions,
            })
            .collect();
        functions.sort_by_key(|function| std::cmp::Reverse(function.instructions));
        functions
    }
}

impl Analysis for Profile {
    fn fork(&self, _: Interval) -> Result<Self, AnalysisError> {
        Ok(Self { files: self.files.clone(), ..Self::default() })
    }

    fn observe(&mut self, _: Event) {
        crate::needs_batches()
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        let (live, blocks) = (batch.live.ok_or(crate::NEEDS_CONSUMER)?, self.blocks.of(batch));
        for (task, records) in batch.stretches() {
            if let Some(task) = task {
                self.process = Some(task.name.clone());
            }
            let counts = self.counts.entry(self.process.as_deref().unwrap_or(UNKNOWN).into()).or_default();
            for (block, count) in records.iter().filter_map(|&record| completed(record)) {
                let place = *blocks[block].get_or_insert_with(|| {
                    number(&mut self.places, locate(&batch.raw.code[block], live, &self.files, &self.modules))
                });
                add(counts, place, count as u64);
            }
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<(), AnalysisError> {
        (self.blocks, self.modules) = Default::default();
        Ok(())
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        let mut ours = vec![0; later.places.len()];
        later.places.into_iter().for_each(|(place, theirs)| ours[theirs] = number(&mut self.places, place));
        for (process, counts) in later.counts {
            let sums = self.counts.entry(process).or_default();
            ours.iter()
                .zip(counts)
                .filter(|&(_, count)| count > 0)
                .for_each(|(&place, count)| add(sums, place, count));
        }
        Ok(())
    }
}
