//! Side exits: the places at which host code may leave, each with all that is needed to go on from there.

use super::flags::Recipe;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct SideExit {
    /// The operation: the number of its block, and its position there.
    pub block: u32,
    pub position: u8,
    /// The code page of the block.
    pub page: u16,
    pub reason: Reason,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Reason {
    /// Nothing of the operation is done yet.
    Resume(Resume),
    /// The operation, a direct branch, was taken.
    Branch(Link),
    /// An indirect branch to the address in RDX has found no host code. There is one such exit, the first.
    Indirect,
    /// The operation is the first of a block whose entry check failed.
    Refused,
    /// The same, for a block that may not lie at the address in RDX.
    Misplaced,
}

/// What a fragment has done before an operation.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Resume {
    /// Taken from the budget for the part of the block before it.
    pub charged: u8,
    /// What is yet to be added to the stack pointer.
    pub stack_lag: i16,
    /// The accesses that the fragment has traced, and how many of them lie beyond the cursor.
    pub accesses: u8,
    pub pending: u8,
    /// What the fragment has added to a compact trace.
    pub passage: u32,
    /// Gives the flags, if those that are stored are out of date.
    pub recipe: Option<Recipe>,
    /// Whether the operation looks up more bytes than it needs itself.
    pub shares_look_up: bool,
    /// The operation changes the privilege.
    pub is_transfer: bool,
    /// What may have missed the TLB, if host code can go on once that is mended.
    pub look_up: Option<LookUp>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct LookUp {
    /// The address of its first byte.
    pub base: u8,
    pub index: u8,
    pub scale: u8,
    pub displacement: i32,
    pub len: u16,
    pub writes: bool,
    /// Whether the operation itself writes if the look-up does.
    pub has_own_intent: bool,
    /// The place of its code.
    pub start: u32,
    /// If the bytes are just those that the operation writes: how long that code is. It leaves their host address in RDX.
    pub sole_write: Option<u8>,
    /// Whether host addresses from earlier look-ups, but for the stack's, are used after it.
    pub keeps_others: bool,
}

/// The jump or call that a direct branch has become.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Link {
    /// The place at which it ends.
    pub site: u32,
    /// The next side exit that is linked to the same block.
    pub next: u32,
    pub reach: Reach,
    /// It is an unconditional jump.
    pub is_jump: bool,
}

/// Which entry of its target a branch may be linked to.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Reach {
    /// The near one, if the target is in its own code page.
    Near,
    /// Any. The target's address is in RDX, and changes with the base.
    Far,
    /// Any. The target's address is always the same.
    Fixed,
}
