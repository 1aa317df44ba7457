//! Host code apart from what it does: its memory, its conventions, its side exits and its links.

mod address;
pub(super) mod arena;
pub(super) mod assembler;
mod call_stack;
mod code;
mod exits;
pub(super) mod flags;
pub(super) mod trampolines;

pub(super) use address::{Address, STACK};
pub(crate) use code::{HostCode, Image};
pub(super) use exits::{Link, LookUp, Reach, Reason, Resume, SideExit};
