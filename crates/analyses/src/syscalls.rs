//! Counts system calls, and the kernel's instructions within them.
//!
//! A call is known by the kernel's function for it, so no table of numbers is needed.

use crate::{Storable, per_block::PerBlock, storable::are_possible};
use rustc_hash::FxHashMap;
use serde::Serialize;
use std::{collections::BTreeMap, sync::Arc};
use tracefan_guest::Kernel;
use tracefan_store::{PartReader, PartWriter};
use tracefan_trace::{Analysis, AnalysisError, Batch, Error, Event, Interval, completed};

const HANDLER: &str = "__x64_sys_";
/// The calls whose functions have another name.
const RENAMED: [(&str, &str); 6] = [
    ("newstat", "stat"),
    ("newfstat", "fstat"),
    ("newlstat", "lstat"),
    ("newuname", "uname"),
    ("sendfile64", "sendfile"),
    ("umount", "umount2"),
];

#[derive(Debug, Serialize)]
pub struct Syscall {
    /// The name of the process when it made the call.
    pub process: String,
    pub name: String,
    pub calls: u64,
    /// From the start of the kernel's function to the return to user mode, while the caller was running.
    pub instructions: u64,
}

/// A process and a call.
type Key = (Arc<str>, Arc<str>);

#[derive(Default)]
struct Thread {
    /// What it is in; `None` until this interval shows it.
    call: Option<Option<Key>>,
    /// The instructions before that, which belong to whatever it was in when the interval began.
    inherited: u64,
}

#[derive(Default)]
pub struct Syscalls {
    /// The calls and the instructions.
    counts: BTreeMap<Key, (u64, u64)>,
    threads: FxHashMap<u32, Thread>,
    running: Option<(u32, Arc<str>)>,
    handlers: FxHashMap<u64, Arc<str>>,
    blocks: PerBlock<Option<Arc<str>>>,
}

fn handlers(kernel: &Kernel) -> FxHashMap<u64, Arc<str>> {
    let handlers = kernel.functions.iter().filter_map(|symbol| {
        // A dot marks a part that the compiler split off.
        let name = symbol
            .name
            .strip_prefix(HANDLER)
            .filter(|name| !name.contains('.'))?;
        Some((
            symbol.address,
            RENAMED
                .iter()
                .find(|(old, _)| *old == name)
                .map_or(name, |(_, new)| new)
                .into(),
        ))
    });
    handlers.collect()
}

impl Thread {
    fn charge(&mut self, instructions: u64, counts: &mut BTreeMap<Key, (u64, u64)>) {
        match &self.call {
            None => self.inherited += instructions,
            Some(Some(key)) => counts.entry(key.clone()).or_default().1 += instructions,
            Some(None) => {}
        }
    }
}

impl Syscalls {
    /// The dearest first.
    pub fn calls(&self) -> Vec<Syscall> {
        let calls = self
            .counts
            .iter()
            .map(|((process, name), &(calls, instructions))| Syscall {
                process: process.to_string(),
                name: name.to_string(),
                calls,
                instructions,
            });
        let mut calls: Vec<_> = calls.collect();
        calls.sort_by_key(|call| std::cmp::Reverse(call.instructions));
        calls
    }
}

impl Analysis for Syscalls {
    fn fork(&self, _: Interval) -> Result<Self, AnalysisError> {
        Ok(Self::default())
    }

    fn observe(&mut self, _: Event) {
        crate::needs_batches()
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        if self.handlers.is_empty() {
            self.handlers = handlers(batch.live.ok_or(crate::NEEDS_CONSUMER)?.kernel);
        }
        if self.handlers.is_empty() || self.running.is_none() && batch.tasks.is_empty() {
            return Err(
                "syscalls needs a guest kernel with BTF and kallsyms that has booted; record with another --kernel, or leave the boot out with --intervals".into()
            );
        }
        let blocks = self.blocks.of(batch);
        for (task, records) in batch.stretches() {
            if let Some(task) = task {
                self.running = Some((task.tid, task.name.as_str().into()));
            }
            let Some((tid, process)) = &self.running else {
                continue;
            };
            let (thread, mut instructions) = (self.threads.entry(*tid).or_default(), 0);
            for (block, count) in records.iter().filter_map(|&record| completed(record)) {
                let code = &batch.raw.code[block];
                let handler = blocks[block]
                    .get_or_insert_with(|| self.handlers.get(&code.address.0).cloned());
                if handler.is_some() || code.user && thread.call != Some(None) {
                    thread.charge(std::mem::take(&mut instructions), &mut self.counts);
                    let key = handler.clone().map(|name| (process.clone(), name));
                    key.iter()
                        .for_each(|key| self.counts.entry(key.clone()).or_default().0 += 1);
                    thread.call = Some(key);
                }
                instructions += count as u64;
            }
            thread.charge(instructions, &mut self.counts);
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<(), AnalysisError> {
        (self.blocks, self.handlers) = Default::default();
        Ok(())
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        for (tid, Thread { call, inherited }) in later.threads {
            let thread = self.threads.entry(tid).or_default();
            thread.charge(inherited, &mut self.counts);
            thread.call = call.or(thread.call.take());
        }
        for (key, (calls, instructions)) in later.counts {
            let sums = self.counts.entry(key).or_default();
            *sums = (sums.0 + calls, sums.1 + instructions);
        }
        Ok(())
    }
}

type StoredKey = (String, String);
/// The counts, and each thread's id, call and inherited instructions.
type Stored = (
    Vec<(StoredKey, (u64, u64))>,
    Vec<(u32, Option<Option<StoredKey>>, u64)>,
);

impl Storable for Syscalls {
    fn store(&mut self, part: &mut PartWriter) -> Result<(), Error> {
        let owned = |(process, name): &Key| (process.to_string(), name.to_string());
        let counts = self
            .counts
            .iter()
            .map(|(key, &counts)| (owned(key), counts));
        let threads = (self.threads.iter()).map(|(&tid, it)| {
            (
                tid,
                it.call.as_ref().map(|call| call.as_ref().map(owned)),
                it.inherited,
            )
        });
        let stored: Stored = (counts.collect(), threads.collect());
        part.put(&stored)
    }

    fn restore(&self, _: Interval, part: &mut PartReader) -> Result<Self, Error> {
        let (counts, threads): Stored = part.get()?;
        let counted = counts
            .iter()
            .flat_map(|&(_, (calls, instructions))| [calls, instructions]);
        part.require(are_possible(
            counted.chain(threads.iter().map(|&(.., inherited)| inherited)),
        ))?;
        let shared = |(process, name): StoredKey| (process.into(), name.into());
        let threads = (threads.into_iter()).map(|(tid, call, inherited)| {
            (
                tid,
                Thread {
                    call: call.map(|call| call.map(shared)),
                    inherited,
                },
            )
        });
        let counts = counts
            .into_iter()
            .map(|(key, counts)| (shared(key), counts));
        Ok(Self {
            counts: counts.collect(),
            threads: threads.collect(),
            ..Self::default()
        })
    }
}
