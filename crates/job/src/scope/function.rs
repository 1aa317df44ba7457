//! Follows a function in each thread, from its entry until its frame is gone.
//!
//! A frame is known by the place of its return address. Only the outermost counts, so recursion and tail calls need
//! no care. It is left by the `ret` that reads this place, which no signal handler does on whatever stack it runs; or
//! by a jump that loads the stack pointer and lands above it, as `longjmp` and the unwinding of an exception do.

use super::{NEEDS_GUEST, NEEDS_TASKS, search};
use crate::{JobError, Portable, Replayer, error::refuse};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, PoisonError},
};
use tracefan_replay::{
    AnalysisError, Batch, Collector, Error, Interval, Observer, PartReader, PartWriter, Place,
    Privilege, Recording, Resumable, Symbols,
    blocks::{Block, PerBlock, Record, Records, Run},
    guest::Guest,
    stacks::{Effects, Ending, LongJumps, StackPointer, Transfer},
};

/// The last function of the kernel that a thread runs. Its id may then be given to another.
const THREAD_END: &str = "do_task_dead";

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Outermost {
    /// The return address lies here, or at most `slack` above.
    slot: u64,
    slack: u64,
    /// The address space, for a function of user mode.
    root: Option<u64>,
}

/// What a thread does that may end a frame.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
enum Leaving {
    Return {
        slot: u64,
    },
    /// In user mode.
    LongJump {
        stack_pointer: u64,
    },
    /// This ends a function of the kernel, and after `exec` one of the old program.
    ToUserMode {
        root: u64,
    },
    Death,
}

impl Outermost {
    fn is_left_by(self, exit: Leaving) -> bool {
        match exit {
            Leaving::Return { slot } => slot.wrapping_sub(self.slot) <= self.slack,
            Leaving::LongJump { stack_pointer } => {
                self.root.is_some() && stack_pointer > self.slot.saturating_add(self.slack)
            }
            Leaving::ToUserMode { root } => self.root != Some(root),
            Leaving::Death => true,
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Thread {
    frame: Option<Outermost>,
    /// In a search: all that could have ended a frame from before the interval.
    exits: Option<FxHashSet<Leaving>>,
    #[serde(skip)]
    long_jumps: LongJumps,
}

impl Thread {
    fn take(&mut self, exit: Leaving) {
        self.frame.take_if(|frame| frame.is_left_by(exit));
        if let Some(exits) = &mut self.exits {
            exits.insert(exit);
        }
    }
}

/// What is worked out once for each block.
#[derive(Clone, Copy)]
struct Traits {
    starts_function: bool,
    ends_thread: bool,
    loads_stack_pointer: bool,
    ending: Option<Ending>,
}

/// Follows the threads through one interval.
struct Tracker {
    entries: Entries,
    threads: FxHashMap<u32, Thread>,
    running: Option<u32>,
    root: u64,
    is_in_user_mode: bool,
    thread_end: Option<Option<u64>>,
    blocks: PerBlock<Traits>,
    effects: Effects,
}

impl Tracker {
    fn new(entries: Entries) -> Self {
        Self {
            entries,
            threads: FxHashMap::default(),
            running: None,
            root: 0,
            is_in_user_mode: false,
            thread_end: None,
            blocks: PerBlock::default(),
            effects: Effects::default(),
        }
    }

    fn traits(&mut self, block: Block, guest: Guest) -> Traits {
        *self.blocks.get_or_insert_with(block, || {
            let address = block.address();
            let place = guest.locate(address);
            let mut starts_function = self.entries.has(&place);
            if starts_function && block.privilege() == Privilege::Kernel {
                starts_function = guest.locate(address.wrapping_sub(1)) != place;
            }
            let thread_end = self.thread_end.get_or_insert_with(|| {
                let mut functions = guest.kernel_functions();
                Some(functions.find(|&(_, name)| name == THREAD_END)?.0)
            });
            Traits {
                starts_function,
                ends_thread: *thread_end == Some(address),
                loads_stack_pointer: Effects::loads_stack_pointer(block),
                ending: Ending::of(block),
            }
        })
    }

    /// Tells `note` for each record in turn whether it is inside the function.
    fn follow(&mut self, batch: Batch, mut note: impl FnMut(bool)) -> Result<(), AnalysisError> {
        let guest = batch.guest().ok_or(NEEDS_GUEST)?;
        let mut stretches = batch.stretches().peekable();
        while let Some((task, records)) = stretches.next() {
            if let Some(task) = task {
                self.running = Some(task.key());
            }
            let Some(tid) = self.running else {
                // The kernel has not booted.
                records.for_each(|_| note(false));
                continue;
            };
            let mut thread = self.threads.remove(&tid).unwrap_or_default();
            if let Entries::Named(..) = self.entries {
                thread.exits.get_or_insert_default();
            }
            let last_pointer = stretches.peek().is_none().then(|| guest.registers().rsp);
            self.follow_thread(&mut thread, records, guest, last_pointer, &mut note);
            self.threads.insert(tid, thread);
        }
        Ok(())
    }

    fn follow_thread(
        &mut self,
        thread: &mut Thread,
        mut records: Records,
        guest: Guest,
        last_pointer: Option<u64>,
        note: &mut impl FnMut(bool),
    ) {
        loop {
            let from_here = records.clone();
            let Some(record) = records.next() else {
                return;
            };
            let Some((block, _)) = record.completed() else {
                if let Record::AddressSpace { root, .. } = record {
                    self.root = root;
                }
                note(thread.frame.is_some());
                continue;
            };
            let mode = block.privilege();
            let is_user = mode == Privilege::User;
            let traits = self.traits(block, guest);
            if is_user && !self.is_in_user_mode {
                thread.take(Leaving::ToUserMode { root: self.root });
            }
            self.is_in_user_mode = is_user;
            if traits.ends_thread {
                thread.take(Leaving::Death);
            }
            if traits.starts_function && thread.frame.is_none() {
                let pointer = self.effects.pointer_before(from_here, mode, last_pointer);
                let StackPointer { lowest, slack } = pointer.unwrap_or_default();
                thread.frame = Some(Outermost {
                    slot: lowest,
                    slack,
                    root: is_user.then_some(self.root),
                });
            }
            note(thread.frame.is_some());
            if let Record::Run(run) = record {
                self.leave_after(thread, run, traits, &records, last_pointer);
            }
        }
    }

    /// Takes the exits at the end of `run`, which `later` follows.
    fn leave_after(
        &mut self,
        thread: &mut Thread,
        run: Run,
        traits: Traits,
        later: &Records,
        last_pointer: Option<u64>,
    ) {
        if let Some(ending) = traits.ending.filter(|it| it.transfer == Transfer::Return)
            && let Some(slot) = ending.slot(run.indexed_accesses())
        {
            thread.take(Leaving::Return { slot });
        }
        if self.is_in_user_mode
            && (thread.long_jumps).ends(run, traits.loads_stack_pointer, &mut self.effects)
            && let Some(landing) =
                self.effects
                    .pointer_before(later.clone(), Privilege::User, last_pointer)
        {
            thread.take(Leaving::LongJump {
                stack_pointer: landing.lowest,
            });
        }
    }
}

/// What becomes of the threads in an interval, if none of them is in the function at its start.
#[derive(Serialize, Deserialize)]
struct Finding {
    interval: u32,
    threads: FxHashMap<u32, Thread>,
    entries: FxHashSet<Place>,
}

/// Tells where the function starts.
enum Entries {
    /// By the host's files, which all consumers share. It notes those that it finds.
    Named(String, Arc<Mutex<Symbols>>, FxHashSet<Place>),
    Known(FxHashSet<Place>),
}

impl Entries {
    /// In the kernel, whether the function holds `place`.
    fn has(&mut self, place: &Place) -> bool {
        match self {
            Self::Named(name, symbols, found) => {
                let mut symbols = symbols.lock().unwrap_or_else(PoisonError::into_inner);
                let is_entry = symbols.is_entry_of(place, name);
                found.extend(is_entry.then(|| place.clone()));
                is_entry
            }
            Self::Known(places) => places.contains(place),
        }
    }
}

struct Searcher(Interval, Tracker);

impl Observer for Searcher {
    type Part = Finding;

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.1.follow(batch, |_| {})
    }

    fn finish(self) -> Result<Finding, AnalysisError> {
        let Self(Interval(interval), tracker) = self;
        let (Entries::Named(_, _, entries) | Entries::Known(entries)) = tracker.entries;
        Ok(Finding {
            interval,
            threads: tracker.threads,
            entries,
        })
    }
}

#[derive(Default)]
struct Search {
    name: String,
    symbols: Arc<Mutex<Symbols>>,
    borders: Borders,
    /// Of the threads that are inside after the last interval.
    frames: FxHashMap<u32, Outermost>,
    knows_tasks: bool,
}

impl Collector for Search {
    type Observer = Searcher;

    fn observer(&self, interval: Interval) -> Result<Searcher, AnalysisError> {
        let entries = Entries::Named(
            self.name.clone(),
            self.symbols.clone(),
            FxHashSet::default(),
        );
        Ok(Searcher(interval, Tracker::new(entries)))
    }

    fn add_part(&mut self, finding: Finding) -> Result<(), AnalysisError> {
        self.knows_tasks |= !finding.threads.is_empty();
        self.borders.entries.extend(finding.entries);
        for (tid, thread) in finding.threads {
            let inherited = self.frames.remove(&tid);
            if let Some(frame) = inherited {
                let inside = self.borders.inside.entry(finding.interval);
                inside.or_default().push((tid, frame));
            }
            let exits = thread.exits.unwrap_or_default();
            let lasts = |frame: &Outermost| !exits.iter().any(|&exit| frame.is_left_by(exit));
            // Whatever was entered within the inherited frame has ended with it.
            if let Some(frame) = inherited.filter(lasts).or(thread.frame) {
                self.frames.insert(tid, frame);
            }
        }
        Ok(())
    }
}

impl Resumable for Search {
    fn write_part(finding: &mut Finding, file: &mut PartWriter) -> Result<(), Error> {
        file.put(finding)
    }

    fn read_part(&self, _: Interval, file: &mut PartReader) -> Result<Finding, Error> {
        file.get()
    }
}

impl Portable for Search {
    const NAME: &str = "function";
    type Options = String;

    fn create(name: String, _: &Recording) -> Result<Self, AnalysisError> {
        Ok(Self {
            name,
            ..Self::default()
        })
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Borders {
    /// Where the function starts. With these, a consumer needs no symbols from its host.
    entries: FxHashSet<Place>,
    /// By interval, the threads that run in it and are inside the function at its start.
    inside: BTreeMap<u32, Vec<(u32, Outermost)>>,
}

impl Borders {
    pub fn find(name: &str, end: u32, replayer: &Replayer) -> Result<Self, JobError> {
        let words = ("finding the function", "the function cannot be followed");
        search(words, name, end, replayer, |found: &mut Search| {
            if !found.knows_tasks {
                refuse!("{NEEDS_TASKS}");
            }
            if found.borders.entries.is_empty() {
                refuse!(
                    "no function named {name:?} is entered; it may be inlined, or its program stripped or changed \
                     since. `tracefan replay --analysis profile` shows the names"
                );
            }
            Ok(std::mem::take(&mut found.borders))
        })
    }

    pub fn inside(&self, Interval(interval): Interval) -> Inside {
        let mut tracker = Tracker::new(Entries::Known(self.entries.clone()));
        for &(tid, frame) in self.inside.get(&interval).into_iter().flatten() {
            tracker.threads.entry(tid).or_default().frame = Some(frame);
        }
        Inside(tracker)
    }
}

/// Tells which records of an interval are inside the function.
pub struct Inside(Tracker);

impl Inside {
    pub fn bar(&mut self, batch: Batch, passes: &mut [bool]) -> Result<(), AnalysisError> {
        let mut passes = passes.iter_mut();
        self.0.follow(batch, |is_inside| {
            if let Some(passes) = passes.next() {
                *passes &= is_inside;
            }
        })
    }
}
