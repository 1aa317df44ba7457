//! Follows a thread's call stack through its blocks, from user code through the kernel. The profile, the exports and
//! the filter for a function all build on this.
//!
//! A frame is known by its *slot*: the address at which its return address lies. So a return ends the right frames
//! even after a `longjmp`. A jump into another function, as in a tail call, nests that function under the one that
//! jumped, until control comes back to that one or the frame ends.

mod effects;
mod ending;
mod tree;

pub use effects::{Effects, LongJumps, StackPointer};
pub use ending::{Ending, Transfer};
pub use tree::{Node, Site, Tree};

use serde::{Deserialize, Serialize};

/// Linux aligns each of its stacks to their size.
const KERNEL_STACK_BYTES: u64 = 16 << 10;
/// Slots of user mode that are further apart are taken to be on different stacks.
const USER_STACK_BYTES: u64 = 8 << 20;
/// The kernel's `error_entry` and `paranoid_entry` move their return address below the registers that they save.
const SAVED_REGISTER_BYTES: u64 = 15 * 8;
/// A return looks for its frame under this many that are on other stacks.
const MAX_FOREIGN_FRAMES: usize = 64;
/// Beyond this, the older half of the frames is forgotten. A stack of 8 MiB holds no more.
const MAX_FRAMES: usize = 1 << 20;

/// A call, an interrupt or an entry into the kernel that has not ended.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct StackFrame {
    /// `None` for the entry into the kernel, which only the return to user mode ends.
    pub slot: Option<u64>,
    /// Where the thread is once the frame has ended.
    pub resume: Site,
}

/// That of one thread.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Stack {
    /// The outermost first.
    pub frames: Vec<StackFrame>,
    /// Where the thread is now.
    pub position: Site,
}

/// Whether `slot` is deeper than `other` in the same stack, or the same.
#[inline(always)]
pub fn is_within(slot: u64, other: u64) -> bool {
    if slot >> 63 == 1 {
        slot <= other && slot ^ other < KERNEL_STACK_BYTES
    } else {
        slot <= other && other - slot < USER_STACK_BYTES
    }
}

impl Stack {
    #[inline(always)]
    fn push(&mut self, slot: Option<u64>) {
        if self.frames.len() >= MAX_FRAMES {
            self.frames.drain(..MAX_FRAMES / 2);
        }
        let resume = self.position;
        self.frames.push(StackFrame { slot, resume });
        self.position.is_calling = true;
    }

    /// Ends the frames whose slots are within `slot`, and gives the slot of the last.
    #[inline(always)]
    pub fn unwind(&mut self, slot: u64) -> Option<u64> {
        let mut last = None;
        let is_dead = |frame: &mut StackFrame| frame.slot.is_some_and(|it| is_within(it, slot));
        while let Some(frame) = self.frames.pop_if(is_dead) {
            self.position = frame.resume;
            last = frame.slot;
        }
        last
    }

    /// A call or an interrupt has put its return address at `slot`.
    #[inline(always)]
    pub fn call(&mut self, slot: u64) {
        self.unwind(slot);
        self.push(Some(slot));
    }

    /// A return has taken its address from `slot`. Says whether that was a frame's.
    #[inline(always)]
    pub fn leave(&mut self, slot: u64) -> bool {
        self.unwind(slot) == Some(slot)
            || self.leave_moved_frame(slot)
            || self.leave_other_stack(slot)
    }

    #[cold]
    fn leave_moved_frame(&mut self, slot: u64) -> bool {
        let original = Some(slot.wrapping_add(SAVED_REGISTER_BYTES));
        let is_moved = slot >> 63 == 1 && self.frames.last().is_some_and(|it| it.slot == original);
        if is_moved {
            self.end_from(self.frames.len() - 1);
        }
        is_moved
    }

    #[cold]
    fn leave_other_stack(&mut self, slot: u64) -> bool {
        let recent = self.frames.iter().rev().take(MAX_FOREIGN_FRAMES);
        let mut in_this_mode = recent.map_while(|frame| frame.slot);
        let Some(above) = in_this_mode.position(|it| it == slot) else {
            return false;
        };
        self.end_from(self.frames.len() - 1 - above);
        true
    }

    /// A return that was no frame's, as from a signal handler, ends only the function that ran.
    pub fn leave_function(&mut self, tree: &Tree) {
        let node = tree.node(self.position.node);
        if node.is_jump {
            self.position.node = node.parent;
        }
    }

    fn end_from(&mut self, index: usize) {
        self.position = self.frames[index].resume;
        self.frames.truncate(index);
    }

    fn kernel_entry(&self) -> Option<usize> {
        self.frames.iter().rposition(|frame| frame.slot.is_none())
    }

    /// The thread leaves user mode.
    pub fn enter_kernel(&mut self) {
        self.push(None);
    }

    /// Says whether the entry was among its frames.
    pub fn leave_kernel(&mut self) -> bool {
        let entry = self.kernel_entry();
        if let Some(entry) = entry {
            self.end_from(entry);
        }
        entry.is_some()
    }
}
