//! Runs `rcpps` and `rsqrtps` from the tables of the producer's host: see [`crate::Approximations`].

use super::{
    unit::{SSE, unit_of},
    vector::read_source,
};
use crate::{
    Cpu,
    exit::Outcome,
    insn::Decoded,
    op::{Handlers, OpRef, slow, specialise},
};
use iced_x86::Mnemonic::*;

pub(super) fn select(d: &mut Decoded) -> Option<Handlers> {
    let (root, scalar) = match d.mnemonic() {
        Rcpps | Vrcpps => (false, false),
        Rcpss | Vrcpss => (false, true),
        Rsqrtps | Vrsqrtps => (true, false),
        Rsqrtss | Vrsqrtss => (true, true),
        _ => return None,
    };
    d.borrowed.approximations.as_ref()?;
    let size = if scalar { 4 } else { d.size_of(0) };
    Some(
        specialise!(ROOT: bool = root, [true; false] => specialise!(SIZE: usize = size, [4, 16; 32] =>
            specialise!(UNIT: u8 = unit_of(d.instruction), [SSE; super::AVX] =>
                slow(|c, op| approximate(c, op, ROOT, SIZE, UNIT))
            )
        )),
    )
}

fn approximate(c: &mut Cpu, op: OpRef, root: bool, size: usize, unit: u8) -> Outcome {
    // A scalar form keeps the other elements: of its destination, or with AVX of its first source.
    let (kept, source) = match (unit, size) {
        (SSE, _) | (_, 16..) => (op.dst, op.src),
        _ => (op.src, op.aux),
    };
    let alignment = if unit == SSE && size == 16 { 16 } else { 1 };
    let operand = read_source(c, op, unit, source, size, alignment)?;
    let mut result = *c.vector(kept);
    let tables = c
        .borrowed
        .approximations
        .as_ref()
        .expect("`select` has seen them");
    for (to, from) in result
        .as_chunks_mut()
        .0
        .iter_mut()
        .zip(operand[..size].as_chunks().0)
    {
        *to = tables
            .look_up(root, u32::from_le_bytes(*from))
            .to_le_bytes();
    }
    c.set_vector(op.dst, unit, &result[..size.max(16)]);
    Ok(())
}
