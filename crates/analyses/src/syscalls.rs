//! Counts system calls, and the kernel's instructions within them.
//!
//! A call is known by the kernel's function for it, so no table of numbers is needed.

use crate::{Shown, Table, registry::register};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::{cmp::Reverse, collections::BTreeMap, sync::Arc};
use tracefan_job::Portable;
use tracefan_text::words::grouped;
use tracefan_trace::{
    AnalysisError, Batch, Collector, Error, Interval, Observer, PartReader, PartWriter, Privilege,
    Recording, Resumable, are_possible,
    blocks::{PerBlock, Record, Records},
    guest::Guest,
};

const NEEDS_SYMBOLS: &str = "syscalls needs a guest kernel with BTF and kallsyms that has booted; record with another --kernel, or leave the boot out with --intervals";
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

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Call {
    process: Arc<str>,
    name: Arc<str>,
}

#[derive(Default, Serialize, Deserialize)]
struct Counts {
    calls: u64,
    instructions: u64,
}

#[derive(Default, Serialize, Deserialize)]
struct Thread {
    /// The call that it is in, if any; `None` until this interval shows it.
    call: Option<Option<Call>>,
    /// The instructions before that, which belong to whatever it was in when the interval began.
    inherited: u64,
}

struct Running {
    tid: u32,
    process: Arc<str>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Syscalls {
    counts: BTreeMap<Call, Counts>,
    threads: FxHashMap<u32, Thread>,
}

#[derive(Default)]
pub struct Counter {
    seen: Syscalls,
    running: Option<Running>,
    /// The names of the calls, by the address of their functions.
    handlers: FxHashMap<u64, Arc<str>>,
    blocks: PerBlock<Option<Arc<str>>>,
}

/// The system call that a function of the kernel serves.
fn call_served_by(function: &str) -> Option<&str> {
    let name = function.strip_prefix(HANDLER)?;
    // A dot marks a part that the compiler split off.
    if name.contains('.') {
        return None;
    }
    let renamed = RENAMED.iter().find(|(old, _)| *old == name);
    Some(renamed.map_or(name, |(_, new)| new))
}

fn handlers(guest: Guest) -> FxHashMap<u64, Arc<str>> {
    guest
        .kernel_functions()
        .filter_map(|(address, function)| Some((address, call_served_by(function)?.into())))
        .collect()
}

impl Thread {
    fn charge(&mut self, instructions: u64, counts: &mut BTreeMap<Call, Counts>) {
        match &self.call {
            None => self.inherited += instructions,
            Some(Some(call)) => {
                counts.entry(call.clone()).or_default().instructions += instructions
            }
            Some(None) => {}
        }
    }

    fn may_be_in_a_call(&self) -> bool {
        !matches!(self.call, Some(None))
    }
}

impl Syscalls {
    /// The dearest first.
    pub fn calls(&self) -> Vec<Syscall> {
        let calls = self.counts.iter().map(|(call, counts)| Syscall {
            process: call.process.to_string(),
            name: call.name.to_string(),
            calls: counts.calls,
            instructions: counts.instructions,
        });
        let mut calls: Vec<_> = calls.collect();
        calls.sort_by_key(|call| Reverse(call.instructions));
        calls
    }
}

impl Counter {
    /// Counts records of the running thread.
    fn count(&mut self, records: Records) {
        let Some(running) = &self.running else {
            return;
        };
        let Syscalls { counts, threads } = &mut self.seen;
        let thread = threads.entry(running.tid).or_default();
        let mut uncharged = 0;
        for (block, completed) in records.filter_map(Record::completed) {
            let look_up = || self.handlers.get(&block.address()).cloned();
            if let Some(name) = self.blocks.get_or_insert_with(block, look_up) {
                thread.charge(std::mem::take(&mut uncharged), counts);
                let call = Call {
                    process: running.process.clone(),
                    name: name.clone(),
                };
                counts.entry(call.clone()).or_default().calls += 1;
                thread.call = Some(Some(call));
            } else if thread.may_be_in_a_call() && block.privilege() == Privilege::User {
                thread.charge(std::mem::take(&mut uncharged), counts);
                thread.call = Some(None);
            }
            uncharged += completed as u64;
        }
        thread.charge(uncharged, counts);
    }
}

impl Observer for Counter {
    type Part = Syscalls;

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        if self.handlers.is_empty() {
            self.handlers = handlers(batch.guest().ok_or(crate::NEEDS_GUEST)?);
        }
        for (task, records) in batch.stretches() {
            if let Some(task) = task {
                self.running = Some(Running {
                    tid: task.tid,
                    process: task.name.as_str().into(),
                });
            }
            self.count(records);
        }
        if self.handlers.is_empty() || self.running.is_none() {
            return Err(NEEDS_SYMBOLS.into());
        }
        Ok(())
    }

    fn finish(self) -> Result<Syscalls, AnalysisError> {
        Ok(self.seen)
    }
}

impl Collector for Syscalls {
    type Observer = Counter;

    fn observer(&self, _: Interval) -> Result<Counter, AnalysisError> {
        Ok(Counter::default())
    }

    fn add_part(&mut self, later: Self) -> Result<(), AnalysisError> {
        for (tid, Thread { call, inherited }) in later.threads {
            let thread = self.threads.entry(tid).or_default();
            thread.charge(inherited, &mut self.counts);
            if call.is_some() {
                thread.call = call;
            }
        }
        for (call, counts) in later.counts {
            let sums = self.counts.entry(call).or_default();
            sums.calls += counts.calls;
            sums.instructions += counts.instructions;
        }
        Ok(())
    }
}

impl Resumable for Syscalls {
    fn write_part(part: &mut Self, file: &mut PartWriter) -> Result<(), Error> {
        file.put(part)
    }

    fn read_part(&self, _: Interval, file: &mut PartReader) -> Result<Self, Error> {
        let part: Self = file.get()?;
        let counted = part
            .counts
            .values()
            .flat_map(|it| [it.calls, it.instructions]);
        let inherited = part.threads.values().map(|thread| thread.inherited);
        file.require(are_possible(counted.chain(inherited)))?;
        Ok(part)
    }
}

register!(
    Syscalls,
    "Count system calls and their instructions",
    place = 3
);

impl Portable for Syscalls {
    const NAME: &str = "syscalls";
    // A call's end is seen in user mode, and its instructions in the kernel.
    const SEES_BOTH_MODES: bool = true;
    type Options = ();

    fn create((): (), _: &Recording) -> Result<Self, AnalysisError> {
        Ok(Self::default())
    }
}

impl Shown for Syscalls {
    fn json(&self) -> Value {
        json!(self.calls())
    }

    fn table(&self, _: &Recording) -> Table {
        let calls = self.calls();
        let total = calls.iter().map(|it| it.calls).sum();
        let row = |it: &Syscall| {
            let instructions = grouped(it.instructions);
            let calls = grouped(it.calls);
            format!(
                "{instructions:>16} {calls:>12}  {:15}  {}",
                it.process, it.name
            )
        };
        Table {
            title: format!("syscalls: {} in all", grouped(total)),
            head: format!(
                "{:>16} {:>12}  {:15}  call",
                "instructions", "calls", "process"
            ),
            rows: calls.iter().map(row).collect(),
        }
    }

    fn is_empty(&self) -> bool {
        self.counts.is_empty()
    }
}
