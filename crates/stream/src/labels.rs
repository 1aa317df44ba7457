//! The functions and source lines of blocks.

use addr2line::Loader;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use std::{path::PathBuf, sync::Arc};
use tracefan_replay::{
    Batch, Place, Symbol, Symbols,
    blocks::{Block, PerBlock, Record},
};

#[derive(PartialEq, Eq)]
pub struct Label {
    pub symbol: Symbol,
    /// `FILE:LINE` for each instruction that DWARF has one for.
    pub lines: Vec<Option<String>>,
}

/// A block's address and bytes. A trace in a temporary file numbers its blocks anew.
type Key = (u64, Vec<u8>);

fn key(block: Block) -> Key {
    (block.address(), block.bytes().into())
}

/// A block, and where it comes from.
#[derive(Serialize, Deserialize)]
pub struct Located {
    key: Key,
    /// Those of its instructions.
    offsets: Vec<u16>,
    place: Place,
}

impl Located {
    fn new(block: Block, place: Place) -> Self {
        let offsets = block
            .instructions()
            .map(|it| it.address.wrapping_sub(block.address()) as u16);
        Self {
            key: key(block),
            offsets: offsets.collect(),
            place,
        }
    }
}

/// Where the blocks of one interval come from, which only its consumer can see.
#[derive(Default)]
pub struct Places {
    seen: PerBlock<()>,
    pub blocks: Vec<Located>,
}

impl Places {
    pub fn observe(&mut self, batch: Batch) {
        let Some(guest) = batch.guest() else {
            return;
        };
        for (block, _) in batch.records().filter_map(Record::completed) {
            let locate = || {
                self.blocks
                    .push(Located::new(block, guest.locate_block(block)))
            };
            self.seen.get_or_insert_with(block, locate);
        }
    }
}

/// Those of one interval.
#[derive(Default)]
pub struct Labels(FxHashMap<Key, Arc<Label>>);

impl Labels {
    pub fn of(&self, block: Block) -> Option<Arc<Label>> {
        self.0.get(&key(block)).cloned()
    }
}

/// Reads each program once.
#[derive(Default)]
pub struct Labeller {
    symbols: Symbols,
    dwarf: FxHashMap<PathBuf, Option<Loader>>,
}

impl Labeller {
    pub fn label(&mut self, blocks: Vec<Located>) -> Labels {
        let labels = blocks.into_iter().map(|block| {
            let label = Label {
                symbol: self.symbols.at(&block.place),
                lines: self.lines(&block).unwrap_or_default(),
            };
            (block.key, Arc::new(label))
        });
        Labels(labels.collect())
    }

    fn lines(&mut self, block: &Located) -> Option<Vec<Option<String>>> {
        let (path, start) = self.symbols.in_debug_file(&block.place)?;
        let dwarf = self.dwarf.entry(path);
        let dwarf = dwarf
            .or_insert_with_key(|path| Loader::new(path).ok())
            .as_ref()?;
        let lines = block.offsets.iter().map(|&offset| {
            let location = dwarf
                .find_location(start.wrapping_add(offset.into()))
                .ok()??;
            Some(format!("{}:{}", location.file?, location.line?))
        });
        Some(lines.collect())
    }
}
