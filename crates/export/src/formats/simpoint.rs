//! SimPoint's basic block vectors.

use super::Writer;
use iced_x86::FlowControl;
use rustc_hash::FxHashMap;
use std::io::{self, Write};
use tracefan_stream::step::{Step, decode};

/// SimPoint reads no longer line.
const MAX_LINE_BYTES: usize = (1 << 20) - 2;

/// A process and the address of a block. The kernel's blocks are the same for all processes.
type Key = (u32, u64);

/// A block starts where the one before ended in a branch, so the same code gives the same blocks wherever
/// intervals end and interrupts arrive.
#[derive(Clone, Copy, Default)]
struct Position {
    block: usize,
    /// What continues the block.
    next: Option<Key>,
}

pub struct SimPoint {
    slice: u64,
    done: u64,
    ids: FxHashMap<Key, usize>,
    counts: Vec<u64>,
    /// For a hash of the address: the encoding last seen there, and whether it ends a block.
    branches: Vec<(Vec<u8>, bool)>,
    position: Position,
    /// The blocks that were left in the middle, by their process and the address at which they go on.
    interrupted: FxHashMap<Key, usize>,
}

impl SimPoint {
    pub fn new(slice: u64) -> Self {
        Self {
            slice,
            done: 0,
            ids: FxHashMap::default(),
            counts: Vec::new(),
            branches: vec![Default::default(); 1 << 14],
            position: Position::default(),
            interrupted: FxHashMap::default(),
        }
    }

    fn end_slice(&mut self, output: &mut Vec<u8>) -> io::Result<()> {
        let mut counts: Vec<(usize, u64)> = (1..)
            .zip(self.counts.iter().copied())
            .filter(|it| it.1 > 0)
            .collect();
        // If the line would be too long, the rarest blocks are left out.
        counts.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        let mut len = 1;
        counts.retain(|(id, count)| {
            len += (id.ilog10() + count.ilog10()) as usize + 5;
            len <= MAX_LINE_BYTES
        });
        counts.sort_unstable();
        let entries: Vec<String> = counts
            .iter()
            .map(|(id, count)| format!(":{id}:{count}"))
            .collect();
        self.counts.fill(0);
        self.done = 0;
        writeln!(output, "T{}", entries.join(" "))
    }
}

impl Writer for SimPoint {
    fn write(&mut self, step: &Step, output: &mut Vec<u8>) -> io::Result<()> {
        let Some(instruction) = step.instruction().filter(|_| step.completes()) else {
            return Ok(());
        };
        let process = step
            .task
            .filter(|_| step.is_user())
            .map_or(0, |task| task.pid);
        let key = (process, instruction.address);
        if self.position.next != Some(key) {
            if let Some(next) = self.position.next {
                self.interrupted.insert(next, self.position.block);
            }
            let resumed = if self.interrupted.is_empty() {
                None
            } else {
                self.interrupted.remove(&key)
            };
            self.position.block =
                resumed.unwrap_or_else(|| *self.ids.entry(key).or_insert(self.counts.len()));
            self.counts.resize(self.ids.len(), 0);
        }
        let slot = instruction.address as usize % self.branches.len();
        let (encoding, branches) = &mut self.branches[slot];
        if encoding != instruction.bytes {
            instruction.bytes.clone_into(encoding);
            *branches = decode(instruction).flow_control() != FlowControl::Next;
        }
        self.position.next =
            (!*branches).then_some((process, key.1.wrapping_add(encoding.len() as u64)));
        self.counts[self.position.block] += 1;
        self.done += 1;
        if self.done == self.slice {
            self.end_slice(output)
        } else {
            Ok(())
        }
    }

    fn finish(&mut self, output: &mut Vec<u8>) -> io::Result<()> {
        if self.done > 0 {
            self.end_slice(output)
        } else {
            Ok(())
        }
    }
}
