//! Predecoded operations, and the wrappers that turn an instruction's meaning into its handlers.
//!
//! A handler ends by calling the next one, which the optimiser turns into a jump. An instruction
//! that reaches memory has two, made from one closure: the fast one gives up on anything but a TLB
//! hit and has no hooks; the full one walks page tables, raises faults and feeds the trace.

use crate::{Cpu, exit::Outcome};
use std::{cell::Cell, ops::Deref, ptr::NonNull};

/// Values of an [`Op`]'s register fields beyond the 16 general registers.
pub(crate) mod slot {
    pub const ZERO: u8 = 16;
    pub const FS_BASE: u8 = 17;
    pub const GS_BASE: u8 = 18;
    /// Holds an address that needed an operation of its own.
    pub const ADDRESS: u8 = 19;
    /// Holds a value of a compiled instruction between two accesses.
    pub const TARGET: u8 = 20;
    /// Holds the base of the running block's code page, to which its addresses are relative.
    pub const PAGE: u8 = 21;
    /// Added to the number of RAX, RCX, RDX or RBX for AH, CH, DH or BH.
    pub const HIGH_BYTE: u8 = 32;
    pub const IMMEDIATE: u8 = 0xfe;
    pub const MEMORY: u8 = 0xff;
}

pub(crate) type Handler = fn(&mut Cpu, OpRef);

/// One operation of a block. A block's first one is its header and never runs: see [`Op::header`].
#[derive(Clone)]
#[repr(C, align(32))]
pub(crate) struct Op {
    pub handler: Cell<Handler>,
    /// The immediate operand, or a direct branch's target from [`slot::PAGE`].
    pub imm: u64,
    /// The displacement of the memory operand, or a direct branch's link to its target's header.
    pub disp: Cell<u64>,
    /// The first operand: a register number, or a [`slot`].
    pub dst: u8,
    /// The second operand.
    pub src: u8,
    /// The third operand if that is a register or memory, else the first operand's size in bytes.
    pub aux: u8,
    pub base: u8,
    pub index: u8,
    /// How far the index is shifted.
    pub scale: u8,
    /// The distance from the block's header, in operations.
    pub position: u8,
    /// The instructions of the block up to and including this one.
    pub count: u8,
}

impl Op {
    pub fn blank() -> Self {
        Self {
            handler: Handlers::same(|_, _| {
                unreachable!("every operation that runs is given a handler")
            })
            .plain
            .into(),
            imm: 0,
            disp: Cell::new(0),
            dst: 0,
            src: 0,
            aux: 0,
            base: slot::ZERO,
            index: slot::ZERO,
            scale: 0,
            position: 0,
            count: 0,
        }
    }

    /// A header holds the block's address in `imm`, its slot and entry in `disp`, its number, and in `scale`
    /// whether it is movable.
    pub fn header(rip: u64, id: u32, is_movable: bool) -> Self {
        let [dst, src, aux, base] = id.to_le_bytes();
        Self {
            imm: rip,
            scale: is_movable.into(),
            dst,
            src,
            aux,
            base,
            ..Self::blank()
        }
    }

    /// Of a header: the epoch in this slot says whether the block may run unchecked.
    #[inline(always)]
    pub fn slot(&self) -> u16 {
        self.disp.get() as u16
    }

    pub fn set_slot(&self, slot: u16) {
        self.disp.set(self.disp.get() >> 16 << 16 | u64::from(slot));
    }

    /// Of a header: the place of the block's host code.
    #[inline(always)]
    pub fn entry(&self) -> Option<usize> {
        Some((self.disp.get() >> 16) as usize).filter(|&entry| entry != 0)
    }

    pub fn set_entry(&self, entry: usize) {
        self.disp.set((entry as u64) << 16 | u64::from(self.slot()));
    }

    pub fn is_movable(&self) -> bool {
        self.scale != 0
    }

    #[inline(always)]
    pub fn block_id(&self) -> u32 {
        u32::from_le_bytes([self.dst, self.src, self.aux, self.base])
    }

    /// The operand size of an instruction with at most two operands.
    #[inline(always)]
    pub fn size(&self) -> usize {
        self.aux.into()
    }
}

/// A pointer to an operation in the block cache.
///
/// The cache frees blocks only all at once, between two runs of the dispatcher, and forgets every
/// `OpRef` when it does. Each block starts with a header and ends with an operation that leaves it.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct OpRef(NonNull<Op>);

impl Deref for OpRef {
    type Target = Op;

    #[inline(always)]
    fn deref(&self) -> &Op {
        // SAFETY: the block is alive, as the type's comment explains, and is never borrowed mutably.
        unsafe { self.0.as_ref() }
    }
}

impl OpRef {
    pub fn first_of(ops: &[Op]) -> Self {
        Self(NonNull::from(ops).cast())
    }

    #[inline(always)]
    pub fn next(self) -> Self {
        // SAFETY: only operations that do not end their block ask for the next one.
        Self(unsafe { self.0.add(1) })
    }

    #[inline(always)]
    pub fn header(self) -> Self {
        // SAFETY: the decoder set `position` to this operation's index in its block.
        Self(unsafe { self.0.sub(self.position.into()) })
    }

    pub fn as_link(self) -> u64 {
        self.0.as_ptr().expose_provenance() as u64
    }

    /// The header that this direct branch is linked to.
    #[inline(always)]
    pub fn link(self) -> Self {
        let target = std::ptr::with_exposed_provenance_mut(self.disp.get() as usize);
        // SAFETY: a direct branch's `disp` always comes from `as_link`.
        Self(unsafe { NonNull::new_unchecked(target) })
    }

    #[inline(always)]
    pub fn run(self, c: &mut Cpu) {
        self.handler.get()(c, self)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Path {
    /// Memory accesses fail, without a trap, unless they hit the TLB. The instruction then starts again
    /// on the full path, so it must change nothing before its last access is certain.
    Fast,
    Full,
}

#[derive(Clone, Copy)]
pub(crate) struct Handlers {
    pub plain: Handler,
    pub traced: Handler,
    pub ends_block: bool,
}

impl Handlers {
    pub fn same<F: Fn(&mut Cpu, OpRef) + Copy>(_: F) -> Self {
        fn handler<F: Fn(&mut Cpu, OpRef) + Copy>(c: &mut Cpu, op: OpRef) {
            conjure::<F>()(c, op)
        }
        Self {
            plain: handler::<F>,
            traced: handler::<F>,
            ends_block: false,
        }
    }

    pub fn ending_block(self) -> Self {
        Self {
            ends_block: true,
            ..self
        }
    }
}

/// Recreates a closure that captures nothing from its type, so that handlers need no data pointer.
#[inline(always)]
fn conjure<F: Copy>() -> F {
    const {
        assert!(
            size_of::<F>() == 0,
            "an instruction's closure must capture nothing"
        )
    };
    // SAFETY: `F` has no bytes and is `Copy`, and each caller was instantiated from a value of it.
    unsafe { std::mem::zeroed() }
}

/// An instruction that can neither fault nor reach memory.
pub(crate) fn simple<F: Fn(&mut Cpu, OpRef) + Copy>(_: F) -> Handlers {
    Handlers::same(|c, op| {
        conjure::<F>()(c, op);
        op.next().run(c)
    })
}

#[inline(never)]
fn run_full<F: Fn(&mut Cpu, OpRef, Path) -> Outcome + Copy>(c: &mut Cpu, op: OpRef) {
    c.current = op.count;
    match conjure::<F>()(c, op, Path::Full) {
        Ok(()) if !c.attention => op.next().run(c),
        Ok(()) => c.leave_after(op),
        Err(_) => c.leave_before(op),
    }
}

fn run_fast<F: Fn(&mut Cpu, OpRef, Path) -> Outcome + Copy>(c: &mut Cpu, op: OpRef) {
    match conjure::<F>()(c, op, Path::Fast) {
        Ok(()) => op.next().run(c),
        Err(_) => run_full::<F>(c, op),
    }
}

/// A frequent instruction that reaches memory. Mark the closure `#[inline(always)]`.
pub(crate) fn quick<F: Fn(&mut Cpu, OpRef, Path) -> Outcome + Copy>(_: F) -> Handlers {
    Handlers {
        plain: run_fast::<F>,
        traced: run_full::<F>,
        ends_block: false,
    }
}

/// [`quick`] if `MEMORY`; otherwise the closure cannot fail and needs no full path.
pub(crate) fn quick_if<const MEMORY: bool, F: Fn(&mut Cpu, OpRef, Path) -> Outcome + Copy>(
    f: F,
) -> Handlers {
    if MEMORY {
        quick(f)
    } else {
        Handlers::same(|c, op| {
            let _ = conjure::<F>()(c, op, Path::Fast);
            op.next().run(c)
        })
    }
}

/// An instruction that always takes the full path.
pub(crate) fn slow<F: Fn(&mut Cpu, OpRef) -> Outcome + Copy>(_: F) -> Handlers {
    fn full_only<G: Fn(&mut Cpu, OpRef, Path) -> Outcome + Copy>(_: G) -> Handlers {
        Handlers {
            plain: run_full::<G>,
            traced: run_full::<G>,
            ends_block: false,
        }
    }
    full_only(|c, op, _| conjure::<F>()(c, op))
}

/// An instruction that gives the next RIP and then returns to the dispatcher.
pub(crate) fn transfer<F: Fn(&mut Cpu, OpRef) -> Outcome<u64> + Copy>(_: F) -> Handlers {
    Handlers::same(|c, op| {
        c.current = op.count;
        match conjure::<F>()(c, op) {
            Ok(target) => c.leave_to(op, target),
            Err(_) => c.leave_before(op),
        }
    })
    .ending_block()
}

/// A near branch that reaches memory and gives its target. `DIRECT` ones follow their link instead.
pub(crate) fn branch<const DIRECT: bool, F: Fn(&mut Cpu, OpRef, Path) -> Outcome<u64> + Copy>(
    _: F,
) -> Handlers {
    #[inline(always)]
    fn go<const DIRECT: bool>(c: &mut Cpu, op: OpRef, target: u64) {
        if DIRECT {
            c.follow_link(op)
        } else {
            c.jump_to(op, target)
        }
    }
    #[inline(never)]
    fn full<const DIRECT: bool, F: Fn(&mut Cpu, OpRef, Path) -> Outcome<u64> + Copy>(
        c: &mut Cpu,
        op: OpRef,
    ) {
        c.current = op.count;
        match conjure::<F>()(c, op, Path::Full) {
            Ok(target) if !c.attention => go::<DIRECT>(c, op, target),
            Ok(target) => c.leave_to(op, target),
            Err(_) => c.leave_before(op),
        }
    }
    let fast = Handlers::same(|c, op| match conjure::<F>()(c, op, Path::Fast) {
        Ok(target) => go::<DIRECT>(c, op, target),
        Err(_) => full::<DIRECT, F>(c, op),
    });
    Handlers {
        traced: full::<DIRECT, F>,
        ..fast.ending_block()
    }
}

/// Expands `$body` once for each listed value, with `$name` as a constant. The last value is the default.
macro_rules! specialise {
    ($name:ident: $type:ty = $value:expr, [$($case:expr),+; $last:expr] => $body:expr) => {
        match $value {
            $(value if value == $case => {
                const $name: $type = $case;
                $body
            })+
            _ => {
                const $name: $type = $last;
                $body
            }
        }
    };
}
pub(crate) use specialise;

/// Specialises on an operand size in bytes.
macro_rules! sized {
    ($name:ident = $size:expr => $body:expr) => {
        $crate::op::specialise!($name: usize = $size, [1, 2, 4; 8] => $body)
    };
}
pub(crate) use sized;

/// Specialises on a condition number.
macro_rules! conditional {
    ($name:ident = $condition:expr => $body:expr) => {
        $crate::op::specialise!($name: u8 = $condition, [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14; 15] => $body)
    };
}
pub(crate) use conditional;
