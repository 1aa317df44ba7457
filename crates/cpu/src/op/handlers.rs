//! The wrappers that turn an instruction's meaning into its handlers.
//!
//! A handler ends by calling the next one, which the optimiser turns into a jump. An instruction
//! that reaches memory has two, made from one closure: the fast one gives up on anything but a TLB
//! hit and has no hooks; the full one walks page tables, raises faults and feeds the trace.

use super::{Handler, OpRef};
use crate::{Cpu, exit::Outcome};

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

/// Goes on after `op`.
///
/// # Safety
/// It is not the last of its block. That holds in each handler without `ends_block`: the decoder ends a block with one that has it.
#[inline(always)]
pub(crate) unsafe fn run_next(c: &mut Cpu, op: OpRef) {
    // SAFETY: the caller's promise.
    unsafe { op.next() }.run(c)
}

/// An instruction that can neither fault nor reach memory.
pub(crate) fn simple<F: Fn(&mut Cpu, OpRef) + Copy>(_: F) -> Handlers {
    Handlers::same(|c, op| {
        conjure::<F>()(c, op);
        // SAFETY: this handler does not end its block.
        unsafe { run_next(c, op) }
    })
}

#[inline(never)]
fn run_full<F: Fn(&mut Cpu, OpRef, Path) -> Outcome + Copy>(c: &mut Cpu, op: OpRef) {
    c.current = op.count;
    match conjure::<F>()(c, op, Path::Full) {
        // SAFETY: this handler does not end its block.
        Ok(()) if !c.code.gates.attention => unsafe { run_next(c, op) },
        Ok(()) => c.leave_after(op),
        Err(_) => c.leave_before(op),
    }
}

fn run_fast<F: Fn(&mut Cpu, OpRef, Path) -> Outcome + Copy>(c: &mut Cpu, op: OpRef) {
    match conjure::<F>()(c, op, Path::Fast) {
        // SAFETY: this handler does not end its block.
        Ok(()) => unsafe { run_next(c, op) },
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
            // SAFETY: this handler does not end its block.
            unsafe { run_next(c, op) }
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
            Ok(target) if !c.code.gates.attention => go::<DIRECT>(c, op, target),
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
