//! Counts instructions by process and function.
//!
//! A consumer only finds out where in which file the code lies. The merge looks the function up, so a
//! consumer on another host does not need the programs.

use crate::{
    Storable,
    elf::{Files, demangle},
    per_block::PerBlock,
    storable::are_possible,
};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use std::{cell::OnceCell, collections::BTreeMap, ffi::OsStr, os::unix::ffi::OsStrExt, path::Path};
use tracefan_cpu::trace::Code;
use tracefan_guest::{Live, Mapping, Symbols};
use tracefan_store::{PartReader, PartWriter};
use tracefan_trace::{Analysis, AnalysisError, Batch, Error, Event, Interval, completed};

const UNKNOWN: &str = "[unknown]";

#[derive(Debug, Serialize)]
pub struct Function {
    pub process: String,
    /// The file's name, or `[kernel]`, `[vdso]` or `[anonymous]`.
    pub object: String,
    pub function: String,
    pub instructions: u64,
}

#[derive(PartialEq, Eq, Hash, Serialize, Deserialize)]
enum Place {
    Named {
        object: String,
        function: String,
    },
    InFile {
        path: Vec<u8>,
        offset: u64,
        code: Vec<u8>,
    },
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
    files: Files,
    /// What is merged: for each object and function, the count of each process.
    sums: FxHashMap<(String, String), BTreeMap<String, u64>>,
    tally: Tally,
    numbers: FxHashMap<Place, usize>,
    /// The number of the place of each block's first instruction.
    blocks: PerBlock<usize>,
    process: Option<String>,
    modules: OnceCell<Symbols>,
}

/// A batch ends before the kernel is entered, so its user code is all from the mappings that `live` shows.
fn locate(code: &Code, live: Live, modules: &OnceCell<Symbols>) -> Place {
    let address = code.address.0;
    if !code.user {
        let in_module = || {
            modules
                .get_or_init(|| live.module_symbols().unwrap_or_default())
                .at(address)
        };
        let symbol = live.kernel.function_at(address).or_else(in_module);
        let function = symbol.map_or(UNKNOWN, |symbol| &symbol.name).into();
        return Place::Named {
            object: "[kernel]".into(),
            function,
        };
    }
    let object = match live.mapping_at(address) {
        Some(Mapping::File { path, offset }) => {
            return Place::InFile {
                path: path.as_os_str().as_bytes().into(),
                offset,
                code: code.bytes.to_vec(),
            };
        }
        Some(Mapping::Vdso) => "[vdso]",
        Some(Mapping::Anonymous) => "[anonymous]",
        None => UNKNOWN,
    };
    Place::Named {
        object: object.into(),
        function: UNKNOWN.into(),
    }
}

impl Place {
    /// The object and the function.
    fn resolve(self, files: &mut Files) -> (String, String) {
        match self {
            Self::Named { object, function } => (object, function),
            Self::InFile { path, offset, code } => {
                let path = Path::new(OsStr::from_bytes(&path));
                let function = files.get(path).and_then(|elf| elf.function(offset, &code));
                let name = path.file_name().unwrap_or_default().to_string_lossy();
                (name.into(), function.unwrap_or_else(|| UNKNOWN.into()))
            }
        }
    }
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
        for ((object, function), counts) in &self.sums {
            let function = demangle(function);
            for (process, count) in counts {
                *sums
                    .entry((process.clone(), object.clone(), function.clone()))
                    .or_default() += count;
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
        Ok(Self::default())
    }

    fn observe(&mut self, _: Event) {
        crate::needs_batches()
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        let (live, blocks) = (
            batch.live.ok_or(crate::NEEDS_CONSUMER)?,
            self.blocks.of(batch),
        );
        for (task, records) in batch.stretches() {
            if let Some(task) = task {
                self.process = Some(task.name.clone());
            }
            let process = self.process.as_deref().unwrap_or(UNKNOWN);
            let counts = self.tally.counts.entry(process.into()).or_default();
            for (block, count) in records.iter().filter_map(|&record| completed(record)) {
                let place = *blocks[block].get_or_insert_with(|| {
                    number(
                        &mut self.numbers,
                        locate(&batch.raw.code[block], live, &self.modules),
                    )
                });
                add(counts, place, count as u64);
            }
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<(), AnalysisError> {
        (self.blocks, self.modules) = Default::default();
        let mut places = Vec::from_iter(std::mem::take(&mut self.numbers));
        places.sort_unstable_by_key(|&(_, number)| number);
        self.tally.places = places.into_iter().map(|(place, _)| place).collect();
        Ok(())
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        let functions: Vec<_> = later
            .tally
            .places
            .into_iter()
            .map(|it| it.resolve(&mut self.files))
            .collect();
        for (process, counts) in later.tally.counts {
            for (function, count) in functions.iter().zip(counts).filter(|&(_, count)| count > 0) {
                *self
                    .sums
                    .entry(function.clone())
                    .or_default()
                    .entry(process.clone())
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
