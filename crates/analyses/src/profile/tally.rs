//! What a consumer finds in one interval.
//!
//! It does not know the stack that a thread starts the interval with, so it counts under a root that stands for that.
//! Whenever a thread does something that depends on its older frames, the consumer *hands over* the frames that it
//! knows, and goes on under a new root. The merge, which knows all frames, works out what each root stands for.

use super::perf_map::{Generated, PerfMaps};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use tracefan_trace::stacks::{Node, Stack};
use tracefan_trace::{Place, are_possible};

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

impl Tally {
    /// Whether each number in it names something that comes before.
    pub fn is_possible(&self) -> bool {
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
