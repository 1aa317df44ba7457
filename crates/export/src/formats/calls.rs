//! When each function of a thread begins and ends, for Perfetto.

use rustc_hash::FxHashMap;
use std::sync::Arc;
use tracefan_replay::{
    Symbol, Task,
    stacks::{Ending, Stack, Transfer, Tree},
};
use tracefan_stream::{
    chunk::Code,
    step::{Action, Step},
};

/// A function that has ended, or whose thread's turn has.
pub struct Ended {
    pub symbol: Arc<Symbol>,
    /// The number of its first instruction.
    pub start: u64,
}

#[derive(Default)]
struct Thread {
    stack: Stack,
    is_in_kernel: bool,
    process: String,
    /// The process has a new name, as after `exec`, so its frames in user mode are no more.
    is_renamed: bool,
}

#[derive(Default)]
pub struct Calls {
    tree: Tree,
    symbols: Vec<Arc<Symbol>>,
    numbers: FxHashMap<Symbol, u32>,
    /// The running thread, and the others.
    tid: u32,
    thread: Thread,
    threads: FxHashMap<u32, Thread>,
    /// The nodes that are open, from the outermost on, each with its start.
    open: Vec<(u32, u64)>,
    /// The function and the ending of each code of the chunk.
    codes: Vec<(u32, Option<Ending>)>,
}

impl Calls {
    /// Without labels, no function is shown.
    pub fn start_chunk(&mut self, codes: &[Arc<Code>], endings: &[&Option<Ending>]) {
        self.codes.clear();
        for (code, &&ending) in codes.iter().zip(endings) {
            let Some(label) = &code.label else {
                return self.codes.clear();
            };
            let number = *self.numbers.entry(label.symbol.clone()).or_insert_with(|| {
                self.symbols.push(label.symbol.clone().into());
                self.symbols.len() as u32 - 1
            });
            self.codes.push((number, ending));
        }
    }

    pub fn switch_to(&mut self, task: &Task) {
        self.threads
            .insert(self.tid, std::mem::take(&mut self.thread));
        self.tid = task.key();
        self.thread = self.threads.remove(&self.tid).unwrap_or_default();
        self.thread.is_renamed |= self.thread.process != task.name;
        self.thread.process.clone_from(&task.name);
    }

    fn set_mode(&mut self, is_in_kernel: bool) {
        let thread = &mut self.thread;
        if is_in_kernel && !thread.is_in_kernel {
            thread.stack.enter_kernel();
        } else if !is_in_kernel && thread.is_in_kernel {
            thread.stack.leave_kernel();
        }
        thread.is_in_kernel = is_in_kernel;
        if !is_in_kernel && thread.is_renamed {
            thread.stack = Stack::default();
            thread.is_renamed = false;
        }
    }

    /// Adds the functions that ended before `step` to `ended`, the innermost first.
    pub fn follow(&mut self, step: &Step, ended: &mut Vec<Ended>) {
        if self.codes.is_empty() {
            return;
        }
        self.set_mode(!step.is_user());
        let Action::Instruction { code, index, .. } = step.action else {
            if let Some(slot) = Ending::slot_of_interrupt(step.accesses.iter().copied()) {
                self.thread.stack.call(slot);
            }
            return;
        };
        let (function, ending) = self.codes[code];
        self.tree.enter(&mut self.thread.stack.position, function);
        self.show(self.thread.stack.position.node, step.number, ended);

        let Some(ending) = ending.filter(|ending| ending.index == index) else {
            return;
        };
        let stack = &mut self.thread.stack;
        match (
            ending.transfer,
            ending.slot(step.accesses.iter().map(|&it| (index, it))),
        ) {
            (Transfer::Call, Some(slot)) => stack.call(slot),
            (_, Some(slot)) if !stack.leave(slot) => stack.leave_function(&self.tree),
            _ => {}
        }
    }

    /// Ends the turn of the running thread.
    pub fn end_all(&mut self, ended: &mut Vec<Ended>) {
        self.end_above(0, ended);
    }

    /// A node comes after its callers in the tree, so the open ones are in the order of their numbers.
    fn end_above(&mut self, node: u32, ended: &mut Vec<Ended>) {
        while let Some((open, start)) = self.open.pop_if(|(open, _)| *open > node) {
            if let Some(function) = self.tree.node(open).function {
                let symbol = self.symbols[function as usize].clone();
                ended.push(Ended { symbol, start });
            }
        }
    }

    /// Makes `node` and its callers the open ones.
    fn show(&mut self, mut node: u32, now: u64, ended: &mut Vec<Ended>) {
        let mut entered = Vec::new();
        loop {
            self.end_above(node, ended);
            if self.open.last().map_or(0, |&(open, _)| open) == node {
                break;
            }
            entered.push((node, now));
            node = self.tree.node(node).parent;
        }
        self.open.extend(entered.into_iter().rev());
    }
}
