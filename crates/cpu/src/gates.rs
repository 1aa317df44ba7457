//! Which code pages may run without a look at the page tables.
//!
//! Each code page has a *gate*. The dispatcher opens it once it has found the page mapped, and whatever could
//! change that closes it.

use crate::{Cpu, Frame};

const PAGES: usize = 1 << u16::BITS;

const CLOSED: i32 = 0;
/// An open gate, for the kernel and for user mode. Both have every bit that a budget can have, so that host code
/// tests its gate and its budget at once.
const OPEN: [i32; 2] = [!0, !(1 << 30)];

/// By the number of the code page. Zeros are a valid value, with all gates closed.
#[repr(C)]
pub(crate) struct Gates {
    pub states: [i32; PAGES],
    /// Where each movable page was when its gate was last opened. The others have 0.
    pub bases: [u64; PAGES],
}

impl Gates {
    /// What a gate holds while it is open for this privilege.
    #[inline(always)]
    pub fn open_for(user: bool) -> i32 {
        OPEN[usize::from(user)]
    }

    /// Says whether it was open.
    pub fn close(&mut self, page: usize) -> bool {
        let state = self.states.get_mut(page);
        state.is_some_and(|state| std::mem::replace(state, CLOSED) != CLOSED)
    }
}

/// The code pages whose gates have been opened, for the kernel and for user mode.
#[derive(Default)]
pub(crate) struct Opened([Vec<u16>; 2]);

impl Cpu {
    /// Lets the blocks of a code page of this privilege run unchecked, at `base`.
    #[inline]
    pub(crate) fn open_gate(&mut self, page: u16, base: u64, user: bool) {
        let gates = &mut self.tables.gates;
        gates.bases[usize::from(page)] = base;
        let state = &mut gates.states[usize::from(page)];
        if std::mem::replace(state, Gates::open_for(user)) == CLOSED {
            self.opened.0[usize::from(user)].push(page);
        }
    }

    /// Sends each block of a privilege through the page tables before it runs again.
    pub(crate) fn close_gates(&mut self, user: bool) {
        for page in self.opened.0[usize::from(user)].drain(..) {
            self.tables.gates.close(page.into());
        }
        self.attention |= user == self.in_user_mode();
    }

    /// Whether code in `frame` may have run since the last call for it. Call it between runs.
    pub fn has_run(&mut self, frame: Frame) -> bool {
        let gates = &mut self.tables.gates;
        let mut was_open = false;
        for &page in self.blocks.pages_in(frame) {
            was_open |= gates.close(page as usize);
        }
        was_open
    }

    /// The base of a code page, if its gate is open for the current privilege.
    #[inline(always)]
    pub(crate) fn base_if_open(&self, page: u16) -> Option<u64> {
        let gates = &self.tables.gates;
        (gates.states[usize::from(page)] == self.open_state).then(|| gates.bases[usize::from(page)])
    }
}

impl Opened {
    /// The user code pages whose gates are still open, with their bases.
    pub fn user_pages(&self, gates: &Gates) -> impl Iterator<Item = (u16, u64)> {
        let pages = self.0[1].iter().copied();
        pages
            .filter(|&page| gates.states[usize::from(page)] != CLOSED)
            .map(|page| (page, gates.bases[usize::from(page)]))
    }
}
