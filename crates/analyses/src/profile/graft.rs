//! Puts each interval's tree under the stacks that its threads really had.

use super::{
    numbering::Numbering,
    perf_map::{Generated, PerfMaps},
    tally::{Change, Counts, Handover, Tally},
};
use rustc_hash::FxHashMap;
use tracefan_trace::stacks::{Site, Stack, StackFrame, Tree};
use tracefan_trace::{Symbol, Symbols};

#[derive(Default)]
struct Thread {
    stack: Stack,
    is_in_kernel: bool,
    space: Option<u64>,
}

/// The stacks in user mode of the threads that have made a new one which has not run yet.
#[derive(Default)]
struct Forks {
    count: usize,
    /// `None` if they differ, since it is not known which thread is whose.
    stack: Option<Stack>,
}

impl Forks {
    fn add(&mut self, mut stack: Stack) {
        let has_user_part = stack.leave_kernel();
        let is_alike = self
            .stack
            .as_ref()
            .is_some_and(|it| it.position == stack.position);
        self.stack = (has_user_part && (self.count == 0 || is_alike)).then_some(stack);
        self.count += 1;
    }

    fn take(&mut self) -> Option<Stack> {
        self.count = self.count.checked_sub(1)?;
        self.stack.clone()
    }
}

/// What a number in the tree stands for.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Code {
    pub symbol: Symbol,
    /// For a block that is yet to be named.
    generated: Option<Generated>,
}

/// All intervals so far.
#[derive(Default)]
pub struct Grafted {
    pub processes: Numbering<String>,
    pub functions: Numbering<Code>,
    pub tree: Tree,
    /// By process and node.
    pub counts: FxHashMap<(u32, u32), Counts>,
    threads: FxHashMap<u32, Thread>,
    forks: Forks,
    perf_maps: PerfMaps,
}

impl Grafted {
    pub fn add(&mut self, tally: Tally, symbols: &mut Symbols) {
        self.perf_maps.add(tally.perf_maps);
        let mut functions = Vec::new();
        for (place, number) in tally.functions.iter().zip(0..) {
            functions.push(self.functions.number(&Code {
                symbol: symbols.at(place),
                generated: tally.generated.get(&number).copied(),
            }));
        }
        let processes: Vec<_> = tally
            .processes
            .iter()
            .map(|it| self.processes.number(it))
            .collect();

        // For each of the interval's nodes: where it is in our tree, and whether it is entered there as it was in its own.
        let mut positions: Vec<Site> = Vec::new();
        let mut is_entered = Vec::new();
        let mut handovers = tally.handovers.into_iter();
        for node in &tally.nodes {
            let mut position = Site::default();
            let mut enters = false;
            if let Some(function) = node.function {
                position = positions[node.parent as usize];
                position.is_calling |= !node.is_jump;
                enters = self.tree.enter(&mut position, functions[function as usize]);
            } else if !positions.is_empty()
                && let Some(handover) = handovers.next()
            {
                position = self.take_over(handover, &positions);
            }
            positions.push(position);
            is_entered.push(enters);
        }
        for counted in tally.counted {
            let node = counted.node as usize;
            if counted.counts.instructions + counted.counts.calls == 0
                || tally.nodes[node].function.is_none()
            {
                continue;
            }
            let key = (processes[counted.process as usize], positions[node].node);
            let sums = self.counts.entry(key).or_default();
            sums.instructions += counted.counts.instructions;
            if is_entered[node] {
                sums.calls += counted.counts.calls;
            }
        }
    }

    /// The same counts, with the blocks of generated code joined into their functions. `None` if there are none.
    pub fn with_generated_code_named(&self) -> Option<Self> {
        let codes = self.functions.values();
        let blocks = Vec::from_iter(codes.iter().filter_map(|code| code.generated));
        if blocks.is_empty() {
            return None;
        }
        let names = self.perf_maps.names(&blocks);
        let mut named = Self {
            processes: self.processes.clone(),
            ..Self::default()
        };
        let mut functions = Vec::new();
        for code in codes {
            let mut symbol = code.symbol.clone();
            if let Some(name) = code.generated.and_then(|block| names.get(&block)) {
                symbol.function.clone_from(name);
            }
            let generated = None;
            functions.push(named.functions.number(&Code { symbol, generated }));
        }

        // For each of our nodes: where it is in the new tree, and whether it is entered there.
        let mut places: Vec<(Site, bool)> = Vec::new();
        for node in self.tree.nodes() {
            let mut position = Site::default();
            let mut enters = false;
            if let Some(function) = node.function {
                (position, _) = places[node.parent as usize];
                position.is_calling = !node.is_jump;
                enters = named
                    .tree
                    .enter(&mut position, functions[function as usize]);
            }
            places.push((position, enters));
        }
        for (&(process, node), counts) in &self.counts {
            let (position, enters) = places[node as usize];
            let sums = named.counts.entry((process, position.node)).or_default();
            sums.instructions += counts.instructions;
            sums.calls += if enters { counts.calls } else { 0 };
        }
        Some(named)
    }

    /// Gives where the thread is afterwards.
    fn take_over(&mut self, handover: Handover, positions: &[Site]) -> Site {
        let thread = self.threads.entry(handover.thread).or_default();
        if let Some(stack) = handover.stack {
            let ours = |theirs: Site| {
                let mut position = positions[theirs.node as usize];
                position.is_calling |= theirs.is_calling;
                position
            };
            thread.is_in_kernel |= stack.frames.iter().any(|frame| frame.slot.is_none());
            thread.stack.position = ours(stack.position);
            thread
                .stack
                .frames
                .extend(stack.frames.iter().map(|frame| StackFrame {
                    slot: frame.slot,
                    resume: ours(frame.resume),
                }));
        }
        match handover.change {
            Change::Nothing => {}
            Change::InKernel if thread.is_in_kernel => {}
            Change::InKernel => {
                thread.stack.enter_kernel();
                thread.is_in_kernel = true;
            }
            Change::InUserMode if !thread.is_in_kernel => {}
            Change::InUserMode => {
                if !thread.stack.leave_kernel() {
                    thread.stack = Stack::default();
                }
                thread.is_in_kernel = false;
            }
            Change::Space(space) => {
                if thread
                    .space
                    .replace(space)
                    .is_some_and(|before| before != space)
                {
                    thread.stack = Stack::default();
                }
            }
            Change::Leave(slot) => {
                if !thread.stack.leave(slot) {
                    thread.stack.leave_function(&self.tree);
                }
            }
            Change::Unwind(slot) => {
                thread.stack.unwind(slot);
            }
            Change::Fork => self.forks.add(thread.stack.clone()),
            Change::Start { is_process } => {
                let inherited = self.forks.take().filter(|_| is_process);
                *thread = Thread {
                    stack: inherited.unwrap_or_default(),
                    is_in_kernel: true,
                    space: None,
                };
                thread.stack.enter_kernel();
                // The call was made before this, so its return will find no frame.
                thread.stack.position.is_calling = false;
            }
        }
        thread.stack.position
    }
}
