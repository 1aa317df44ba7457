//! Follows the stacks of all threads through one interval, in its consumer.

use super::{
    ANONYMOUS, UNKNOWN,
    numbering::Numbering,
    perf_map::{Generated, PerfMaps},
    tally::{Change, Counted, Counts, Handover, Tally},
};
use rustc_hash::FxHashMap;
use std::sync::{Arc, Mutex, PoisonError};
use tracefan_trace::stacks::{Effects, Ending, LongJumps, Node, Stack, Transfer, Tree, is_within};
use tracefan_trace::{
    AnalysisError, Batch, Observer, Place, Privilege, Symbol, Symbols, Task,
    blocks::{Block, PerBlock, Record, Records, Run},
    guest::Guest,
};

/// The kernel calls these for each new thread: the first in its maker, and the second in the thread itself.
const FORK_FUNCTION: &str = "wake_up_new_task";
const START_FUNCTION: &str = "schedule_tail";
/// With page-table isolation, a process has two top-level tables that differ in this bit of their address.
const ISOLATION_BIT: u64 = 1 << 12;
/// An entry into the kernel is looked for among this many frames.
const LOOK_BACK: usize = 256;

/// What tells a function from others.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Identity {
    Known(Symbol),
    /// This host lacks the file, which that of the merge may have. Each block is then a function for the time being.
    Pending(Place),
    /// Likewise, since its name may come as late as at the end of the run.
    Generated(Generated),
}

#[derive(Clone, Copy)]
enum Role {
    Ordinary,
    Pending,
    Generated,
    Fork,
    Start,
}

#[derive(Clone, Copy)]
struct Known {
    function: u32,
    role: Role,
    privilege: Privilege,
    ending: Option<Ending>,
    loads_stack_pointer: bool,
}

#[derive(Default)]
struct Thread {
    stack: Stack,
    /// What it last ran, if it has in this interval.
    mode: Option<Privilege>,
    space: Option<u64>,
    /// The merge has ended all older frames within this slot.
    unwound: Option<u64>,
    long_jumps: LongJumps,
}

/// The functions that have run.
struct Functions {
    symbols: Arc<Mutex<Symbols>>,
    numbers: Numbering<Identity>,
    places: Vec<Place>,
    generated: FxHashMap<u32, Generated>,
}

impl Functions {
    #[cold]
    fn describe(&mut self, block: Block, pid: u32, guest: Guest) -> Known {
        let place = guest.locate_block(block);
        let mut symbols = self.symbols.lock().unwrap_or_else(PoisonError::into_inner);
        let symbol = symbols.at(&place);
        let address = block.address();
        let generated = (symbol.object == ANONYMOUS).then_some(Generated { pid, address });
        let role = match (block.privilege(), symbol.function.as_str()) {
            (Privilege::Kernel, FORK_FUNCTION) => Role::Fork,
            (Privilege::Kernel, START_FUNCTION) => Role::Start,
            _ if generated.is_some() => Role::Generated,
            (Privilege::User, UNKNOWN) if place.is_in_file() => Role::Pending,
            _ => Role::Ordinary,
        };
        let function = self.numbers.number(&match (role, generated) {
            (_, Some(generated)) => Identity::Generated(generated),
            (Role::Pending, _) => Identity::Pending(place.clone()),
            _ => Identity::Known(symbol),
        });
        if function as usize == self.places.len() {
            self.places.push(place);
            self.generated.extend(generated.map(|it| (function, it)));
        }
        Known {
            function,
            role,
            privilege: block.privilege(),
            ending: Ending::of(block),
            loads_stack_pointer: Effects::loads_stack_pointer(block),
        }
    }
}

pub struct Follower {
    functions: Functions,
    known: PerBlock<Known>,
    effects: Effects,
    tree: Tree,
    handovers: Vec<Handover>,
    processes: Numbering<String>,
    /// For each node, the counts of the process that was last there; and those of the processes before.
    latest: Vec<Counted>,
    earlier: FxHashMap<(u32, u32), Counts>,
    /// The running task, and the other threads.
    task: Task,
    process: u32,
    thread: Thread,
    threads: FxHashMap<u32, Thread>,
    space: Option<u64>,
    perf_maps: PerfMaps,
}

impl Follower {
    pub fn new(symbols: Arc<Mutex<Symbols>>) -> Self {
        let mut processes = Numbering::default();
        let mut follower = Self {
            functions: Functions {
                symbols,
                numbers: Numbering::default(),
                places: Vec::new(),
                generated: FxHashMap::default(),
            },
            known: PerBlock::default(),
            effects: Effects::default(),
            tree: Tree::default(),
            handovers: Vec::new(),
            process: processes.number(&UNKNOWN.to_owned()),
            processes,
            latest: Vec::new(),
            earlier: FxHashMap::default(),
            task: Task::default(),
            thread: Thread::default(),
            threads: FxHashMap::default(),
            space: None,
            perf_maps: PerfMaps::default(),
        };
        follower.open_root(None, Change::Nothing);
        follower
    }

    fn open_root(&mut self, stack: Option<Stack>, change: Change) {
        let thread = self.task.key();
        self.handovers.push(Handover {
            thread,
            stack,
            change,
        });
        self.thread.stack.position = self.tree.add_root();
        self.thread.unwound = None;
    }

    /// Leaves it to the merge to apply `change` to the running thread.
    #[cold]
    fn hand_over(&mut self, change: Change) {
        let stack = std::mem::take(&mut self.thread.stack);
        self.open_root(Some(stack), change);
    }

    fn switch_to(&mut self, task: &Task) {
        self.process = self.processes.number(&task.name);
        let before = std::mem::replace(&mut self.task, task.clone());
        self.threads
            .insert(before.key(), std::mem::take(&mut self.thread));
        match self.threads.remove(&task.key()) {
            Some(thread) => self.thread = thread,
            None => self.open_root(None, Change::Nothing),
        }
    }

    #[inline(always)]
    fn be_in(&mut self, mode: Privilege) {
        if self.thread.mode != Some(mode) {
            self.change_mode(mode);
        }
        // After `exec` it is another.
        if mode == Privilege::User
            && self.thread.space != self.space
            && let Some(space) = self.space
        {
            self.thread.space = Some(space);
            self.hand_over(Change::Space(space));
        }
    }

    #[cold]
    fn change_mode(&mut self, mode: Privilege) {
        match (self.thread.mode.replace(mode), mode) {
            (Some(_), Privilege::Kernel) => self.thread.stack.enter_kernel(),
            (None, Privilege::Kernel) => self.hand_over(Change::InKernel),
            (Some(_), Privilege::User) if self.thread.stack.leave_kernel() => {}
            (_, Privilege::User) => self.hand_over(Change::InUserMode),
        }
    }

    /// Whether a frame from before the last handover may lie within `slot`.
    fn may_reach_older_frames(&self, slot: u64) -> bool {
        let frames = &self.thread.stack.frames;
        let is_in_known_kernel_entry = frames
            .iter()
            .rev()
            .take(LOOK_BACK)
            .any(|it| it.slot.is_none());
        let is_unwound = self.thread.unwound.is_some_and(|it| is_within(slot, it));
        let is_under_known_frame = frames
            .last()
            .and_then(|it| it.slot)
            .is_some_and(|it| is_within(slot, it));
        !(is_in_known_kernel_entry || is_unwound || is_under_known_frame)
    }

    fn hand_over_slot(&mut self, change: Change, slot: u64) {
        let has_frames = !self.thread.stack.frames.is_empty();
        self.hand_over(change);
        self.thread.unwound = (!has_frames).then_some(slot);
    }

    #[cold]
    fn leave_unknown_frame(&mut self, slot: u64) {
        if self.may_reach_older_frames(slot) {
            self.hand_over_slot(Change::Leave(slot), slot);
        } else {
            self.thread.stack.leave_function(&self.tree);
        }
    }

    /// Ends the frames that a long jump has left. The stack pointer before `later` shows which.
    #[cold]
    fn long_jump(&mut self, later: Records, last_pointer: Option<u64>) {
        let Some(landing) = self
            .effects
            .pointer_before(later, Privilege::User, last_pointer)
        else {
            return;
        };
        let slot = landing.lowest.wrapping_sub(1);
        self.thread.stack.unwind(slot);
        if self.may_reach_older_frames(slot) {
            self.hand_over_slot(Change::Unwind(slot), slot);
        }
    }

    #[inline(always)]
    fn known(&mut self, block: Block, guest: Guest) -> Known {
        *self.known.get_or_insert_with(block, || {
            self.functions.describe(block, self.task.pid, guest)
        })
    }

    #[inline(always)]
    fn counts(&mut self) -> &mut Counts {
        let node = self.thread.stack.position.node;
        if self
            .latest
            .get(node as usize)
            .is_none_or(|it| it.process != self.process)
        {
            self.start_counting(node);
        }
        &mut self.latest[node as usize].counts
    }

    #[cold]
    fn start_counting(&mut self, node: u32) {
        let fresh = |node| Counted {
            process: self.process,
            node,
            counts: Counts::default(),
        };
        self.latest
            .extend((self.latest.len() as u32..=node).map(fresh));
        let before = std::mem::replace(&mut self.latest[node as usize], fresh(node));
        if before.counts.instructions + before.counts.calls > 0 {
            let sums = self.earlier.entry((before.process, node)).or_default();
            sums.instructions += before.counts.instructions;
            sums.calls += before.counts.calls;
        }
    }

    #[cold]
    fn prepare_for(&mut self, role: Role) {
        let position = self.thread.stack.position;
        match role {
            Role::Fork if position.is_calling => self.hand_over(Change::Fork),
            Role::Start if position.is_calling => {
                let is_process = self.task.pid == self.task.tid;
                self.hand_over(Change::Start { is_process });
                self.thread.space = None;
            }
            // Or else each block would nest under the one before.
            Role::Pending if !position.is_calling => self.thread.stack.leave_function(&self.tree),
            Role::Generated if !position.is_calling => self.leave_generated_block(),
            _ => {}
        }
    }

    /// Generated code has its frame's first block on the stack, and under that at most the block that runs. With
    /// the calling blocks too, a function that calls itself in two places would have a stack for each of its calls.
    fn leave_generated_block(&mut self) {
        let is_generated = |node: Node| {
            node.function
                .is_some_and(|it| self.functions.generated.contains_key(&it))
        };
        let node = self.tree.node(self.thread.stack.position.node);
        if node.is_jump && is_generated(node) && is_generated(self.tree.node(node.parent)) {
            self.thread.stack.leave_function(&self.tree);
        }
    }

    #[inline(always)]
    fn run_block(&mut self, known: Known, completed: usize) {
        self.be_in(known.privilege);
        if !matches!(known.role, Role::Ordinary) {
            self.prepare_for(known.role);
        }
        let may_be_jump_within = matches!(known.role, Role::Pending | Role::Generated)
            && !self.thread.stack.position.is_calling;
        let is_entered = self
            .tree
            .enter(&mut self.thread.stack.position, known.function);
        let counts = self.counts();
        counts.instructions += completed as u64;
        counts.calls += u64::from(is_entered && !may_be_jump_within);
    }

    #[inline(always)]
    fn transfer(&mut self, run: Run, known: Known) {
        let Some(ending) = known.ending.filter(|it| it.index < run.completed()) else {
            return;
        };
        match (ending.transfer, ending.slot(run.indexed_accesses())) {
            (Transfer::Call, Some(slot)) => {
                if matches!(known.role, Role::Generated) {
                    self.leave_generated_block();
                }
                self.thread.stack.call(slot)
            }
            (_, Some(slot)) if !self.thread.stack.leave(slot) => self.leave_unknown_frame(slot),
            // Under `--only kernel`, nothing else shows the return.
            (Transfer::SystemReturn, _) => self.change_mode(Privilege::User),
            _ => {}
        }
    }

    /// `last_pointer` is user mode's stack pointer after `records`, if it is known.
    fn follow(&mut self, mut records: Records, guest: Guest, last_pointer: Option<u64>) {
        while let Some(record) = records.next() {
            match record {
                Record::Run(run) if run.completed() > 0 => {
                    let known = self.known(run.block(), guest);
                    self.run_block(known, run.completed());
                    self.transfer(run, known);
                    if known.privilege == Privilege::User
                        && (self.thread.long_jumps).ends(
                            run,
                            known.loads_stack_pointer,
                            &mut self.effects,
                        )
                    {
                        self.long_jump(records.clone(), last_pointer);
                    }
                }
                Record::Repeat(repeat) => {
                    let known = self.known(repeat.block(), guest);
                    self.run_block(known, repeat.is_finished().into());
                }
                Record::Interrupt(interrupt) => {
                    self.be_in(Privilege::Kernel);
                    if let Some(slot) = Ending::slot_of_interrupt(interrupt.accesses()) {
                        self.thread.stack.call(slot);
                    }
                }
                Record::AddressSpace { root, .. } => self.space = Some(root & !ISOLATION_BIT),
                _ => {}
            }
        }
    }
}

impl Observer for Follower {
    type Part = Tally;

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        let guest = batch.guest().ok_or(crate::NEEDS_GUEST)?;
        let mut stretches = batch.stretches().peekable();
        while let Some((task, records)) = stretches.next() {
            if let Some(task) = task {
                self.switch_to(task);
            }
            let ends_in_user_mode =
                stretches.peek().is_none() && guest.privilege() == Privilege::User;
            self.follow(
                records,
                guest,
                ends_in_user_mode.then(|| guest.registers().rsp),
            );
        }
        self.perf_maps.note_write(guest);
        Ok(())
    }

    fn finish(mut self) -> Result<Tally, AnalysisError> {
        self.hand_over(Change::Nothing);
        let mut threads = Vec::from_iter(std::mem::take(&mut self.threads));
        threads.sort_unstable_by_key(|&(key, _)| key);
        for (key, thread) in threads {
            self.task = Task::new(0, key, b"", b"");
            self.open_root(Some(thread.stack), Change::Nothing);
        }
        let earlier = self.earlier.into_iter();
        let mut counted = self.latest;
        counted.extend(earlier.map(|((process, node), counts)| Counted {
            process,
            node,
            counts,
        }));
        Ok(Tally {
            processes: self.processes.into_values(),
            functions: self.functions.places,
            generated: self.functions.generated.into_iter().collect(),
            perf_maps: self.perf_maps,
            nodes: self.tree.nodes().into(),
            handovers: self.handovers,
            counted,
        })
    }
}
