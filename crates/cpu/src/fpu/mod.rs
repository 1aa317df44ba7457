//! x87, MMX, SSE and AVX.
//!
//! Moves and state management are written in Rust. Whatever computes runs on the host's own instruction,
//! through a [`stub`], so its result is the one that native user mode gets.

mod host;
mod image;
mod masked;
mod moves;
mod registers;
mod save;
mod stub;
mod unit;
mod vector;
mod x87;

pub(crate) use masked::is_gather;
pub(crate) use moves::{clears_register, moved_bytes};
pub(crate) use registers::offset_of_vector;
pub use registers::{Fpu, X87};
pub(crate) use unit::{AVX, READY, Unit, Units, unit_of};

use crate::{
    insn::Decoded,
    op::{Handlers, slow},
};

pub(crate) fn select(d: &mut Decoded) -> Option<Handlers> {
    const FAMILIES: [fn(&mut Decoded) -> Option<Handlers>; 5] = [
        moves::select,
        masked::select,
        save::select,
        x87::select,
        vector::select,
    ];
    if !d.model.runs_on_this_host() {
        return Some(slow(|c, _| {
            Err(c.unsupported(&format!("a host with {}", c.model.name())))
        }));
    }
    FAMILIES.iter().find_map(|family| family(d))
}
