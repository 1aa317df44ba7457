//! What a consumer finds in one interval.
//!
//! It does not know the stack that a thread starts the interval with, so it counts under a root that stands for that.
//! Whenever a thread does something that depends on its older frames, the consumer *hands over* the frames that it
//! knows, and goes on under a new root. The merge, which knows all frames, works out what each root stands for.

use super::perf_map::{Generated, PerfMaps};
use crate::stacks::{Node, Stack};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use tracefan_trace::{Error, PartReader, PartWriter, Place, are_possible};

/// Results that have no stacks consist of one section. Those with stacks name this process there, as no task can be.
const STACKS_FOLLOW: &str = "the stacks are in the next section";

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Change {
    /// The interval ends, or the thread runs in it for the first time.
    Nothing,
    InKernel,
    InUserMode,
    /// The thread runs user code in this address space.
    Space(u64),
    /// A return from this slot, and a long jump out of it.
    Leave(u64),
    Unwind(u64),
    /// The thread has made a new one.
    Fork,
    /// The thread is new, and the first of its process or not.
    Start {
        is_process: bool,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Handover {
    pub thread: u32,
    /// `None` the first time.
    pub stack: Option<Stack>,
    pub change: Change,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Counts {
    pub instructions: u64,
    pub calls: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Counted {
    pub process: u32,
    pub node: u32,
    pub counts: Counts,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Tally {
    pub processes: Vec<String>,
    /// A place in each function.
    pub functions: Vec<Place>,
    /// Those of them that are one block of generated code.
    pub generated: BTreeMap<u32, Generated>,
    pub perf_maps: PerfMaps,
    /// The first is a root for code that has no stack. Each other root has a handover, in order.
    pub nodes: Vec<Node>,
    pub handovers: Vec<Handover>,
    pub counted: Vec<Counted>,
}

/// Places, and for each process a count for each of them.
type Flat = (Vec<Place>, BTreeMap<String, Vec<u64>>);

impl Tally {
    pub fn store(&self, part: &mut PartWriter) -> Result<(), Error> {
        let mark: Flat = (Vec::new(), [(STACKS_FOLLOW.into(), Vec::new())].into());
        part.put(&mark)?;
        part.put(self)
    }

    pub fn restore(part: &mut PartReader) -> Result<Self, Error> {
        let flat: Flat = part.get()?;
        let tally = if flat.1.contains_key(STACKS_FOLLOW) {
            part.get()?
        } else {
            Self::without_stacks(flat)
        };
        part.require(tally.is_possible())?;
        Ok(tally)
    }

    fn without_stacks((functions, processes): Flat) -> Self {
        let in_root = |function| Node {
            parent: 0,
            function,
            is_jump: false,
        };
        let mut tally = Self::default();
        tally.nodes.push(in_root(None));
        tally
            .nodes
            .extend((0..functions.len() as u32).map(Some).map(in_root));
        tally.functions = functions;
        for ((name, counts), process) in processes.into_iter().zip(0..) {
            tally.processes.push(name);
            for (instructions, node) in counts.into_iter().zip(1..) {
                let counts = Counts {
                    instructions,
                    calls: 0,
                };
                tally.counted.push(Counted {
                    process,
                    node,
                    counts,
                });
            }
        }
        tally
    }

    /// Whether each number in it names something that comes before.
    fn is_possible(&self) -> bool {
        let mut handovers = self.handovers.iter();
        let is_sound = |(node, number): (&Node, u32)| match node.function {
            Some(function) => node.parent < number && (function as usize) < self.functions.len(),
            None if number == 0 => true,
            None => handovers.next().is_some_and(|handover| {
                handover.stack.iter().all(|stack| {
                    let mut frames = stack.frames.iter();
                    stack.position.node < number && frames.all(|frame| frame.resume.node < number)
                })
            }),
        };
        let is_named = |it: &Counted| {
            (it.process as usize) < self.processes.len() && (it.node as usize) < self.nodes.len()
        };
        let counts = self.counted.iter().map(|it| it.counts);
        self.nodes.iter().zip(0..).all(is_sound)
            && self.counted.iter().all(is_named)
            && are_possible(counts.flat_map(|it| [it.instructions, it.calls]))
    }
}
