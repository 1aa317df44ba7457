//! Counts instructions by process and function.

use crate::{Shown, Table, registry::register};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::{cmp::Reverse, collections::BTreeMap, io::Write, path::PathBuf};
use tracefan_job::Portable;
use tracefan_text::words::{grouped, percent, printable};
use tracefan_trace::{
    Analysis, AnalysisError, Batch, Error, Interval, PartReader, PartWriter, Place, Recording,
    Storable, Symbol, Symbols, are_possible,
    blocks::{PerBlock, Record},
};

const UNKNOWN: &str = "[unknown]";

#[derive(Debug, Serialize)]
pub struct Function {
    pub process: String,
    /// The file's name, or `[kernel]`, `[vdso]` or `[anonymous]`.
    pub object: String,
    pub function: String,
    pub instructions: u64,
}

/// What a fork counts.
#[derive(Default, Serialize, Deserialize)]
struct Tally {
    /// In the order of their numbers; filled in at the end.
    places: Vec<Place>,
    /// For each process, by the number of the place.
    counts: BTreeMap<String, Vec<u64>>,
}

#[derive(Default)]
pub struct Profile {
    symbols: Symbols,
    /// What is merged: the count of each process and function.
    sums: BTreeMap<(String, Symbol), u64>,
    tally: Tally,
    numbers: FxHashMap<Place, usize>,
    /// The number of the place of each block's first instruction.
    blocks: PerBlock<usize>,
    process: Option<String>,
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
        let functions = self
            .sums
            .iter()
            .map(|((process, symbol), &instructions)| Function {
                process: process.clone(),
                object: symbol.object.clone(),
                function: symbol.function.clone(),
                instructions,
            });
        let mut functions: Vec<_> = functions.collect();
        functions.sort_by_key(|function| Reverse(function.instructions));
        functions
    }
}

impl Analysis for Profile {
    fn fork(&self, _: Interval) -> Result<Self, AnalysisError> {
        Ok(Self::default())
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        let guest = batch.guest().ok_or(crate::NEEDS_CONSUMER)?;
        for (task, records) in batch.stretches() {
            if let Some(task) = task {
                self.process = Some(task.name.clone());
            }
            let process = self.process.as_deref().unwrap_or(UNKNOWN);
            let counts = self.tally.counts.entry(process.into()).or_default();
            for (block, count) in records.filter_map(Record::completed) {
                let locate = || number(&mut self.numbers, guest.locate_block(block));
                let place = *self.blocks.get_or_insert_with(block, locate);
                add(counts, place, count as u64);
            }
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<(), AnalysisError> {
        self.blocks = PerBlock::default();
        let mut places = Vec::from_iter(std::mem::take(&mut self.numbers));
        places.sort_unstable_by_key(|&(_, number)| number);
        self.tally.places = places.into_iter().map(|(place, _)| place).collect();
        Ok(())
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        let Tally { places, counts } = later.tally;
        let symbols: Vec<_> = places.iter().map(|place| self.symbols.at(place)).collect();
        for (process, counts) in counts {
            for (symbol, count) in symbols.iter().zip(counts).filter(|&(_, count)| count > 0) {
                *self
                    .sums
                    .entry((process.clone(), symbol.clone()))
                    .or_default() += count;
            }
        }
        Ok(())
    }
}

impl Storable for Profile {
    fn store(&mut self, part: &mut PartWriter) -> Result<(), Error> {
        part.put(&self.tally)
    }

    fn restore(&self, _: Interval, part: &mut PartReader) -> Result<Self, Error> {
        let tally: Tally = part.get()?;
        part.require(
            tally
                .counts
                .values()
                .all(|counts| counts.len() <= tally.places.len()),
        )?;
        part.require(are_possible(tally.counts.values().flatten().copied()))?;
        Ok(Self {
            tally,
            ..Self::default()
        })
    }
}

fn folded_path(recording: &Recording) -> PathBuf {
    recording.directory().join(tracefan_store::PROFILE)
}

register!(
    Profile,
    "Count instructions by process and function, and write them as folded stacks for a flame graph",
    place = 2
);

impl Portable for Profile {
    const NAME: &str = "profile";
    type Options = ();

    fn create((): (), _: &Recording) -> Result<Self, AnalysisError> {
        Ok(Self::default())
    }

    fn conclude(&mut self, recording: &Recording) -> Result<(), Error> {
        let mut stacks = String::new();
        for it in self.functions() {
            let names = [it.process, it.object, it.function];
            let frames = names.map(|name| printable(&name).replace(';', ":"));
            stacks += &format!("{} {}\n", frames.join(";"), it.instructions);
        }
        let path = folded_path(recording);
        let mut file = tracefan_store::create_private(&path)?;
        file.write_all(stacks.as_bytes())
            .map_err(Error::io("write", &path))
    }
}

impl Shown for Profile {
    fn json(&self) -> Value {
        json!(self.functions())
    }

    fn table(&self, recording: &Recording) -> Table {
        let total = self.sums.values().sum();
        let row = |it: Function| {
            format!(
                "{:>16} {:5.1}%  {:15}  {:20}  {}",
                grouped(it.instructions),
                percent(it.instructions, total),
                it.process,
                it.object,
                it.function
            )
        };
        let path = folded_path(recording);
        Table {
            title: format!("profile: folded stacks are in {}", path.display()),
            head: format!(
                "{:>16}  share  {:15}  {:20}  function",
                "instructions", "process", "object"
            ),
            rows: self.functions().into_iter().map(row).collect(),
        }
    }

    fn is_empty(&self) -> bool {
        self.sums.is_empty()
    }
}
