//! Which code pages may run without a look at the page tables.
//!
//! Each code page has a *gate*. The dispatcher opens it once it has found the page mapped, and whatever could
//! change that closes it.

use crate::{Frame, mmu::half, parked::Parked, room::write_fields};

const PAGES: usize = 1 << u16::BITS;
/// A database server runs some hundred pages for each query. Parking one is far cheaper than checking it again.
const MAX_PARKED: usize = 2048;

const CLOSED: i32 = 0;
/// An open gate, for the kernel and for user mode. Both have every bit that a budget can have, so that host code
/// tests its gate and its budget at once.
const OPEN: [i32; 2] = [!0, !(1 << 30)];

/// By the number of the code page. Zeros are a valid value, with all gates closed.
#[repr(C)]
pub(crate) struct Table {
    pub states: [i32; PAGES],
    /// Where each movable page was when its gate was last opened. The others have 0.
    pub bases: [u64; PAGES],
}

#[repr(C)]
pub(crate) struct Gates {
    /// Makes the running block stop after the current instruction.
    pub attention: bool,
    /// What a gate holds while it is open for the current privilege.
    open_state: i32,
    /// Some block runs from the half of the address space that belongs to the other privilege.
    crossed: bool,
    /// The code pages whose gates have been opened, for the kernel and for user mode.
    opened: [Vec<u16>; 2],
    /// User code pages, with their bases.
    parked: Parked<(u16, u64), MAX_PARKED>,
    pub table: Table,
}

impl Table {
    /// Says whether it was closed.
    #[inline]
    fn open(&mut self, page: u16, base: u64, user: bool) -> bool {
        self.bases[usize::from(page)] = base;
        std::mem::replace(&mut self.states[usize::from(page)], OPEN[usize::from(user)]) == CLOSED
    }
}

impl Gates {
    /// # Safety
    /// `place` is room for them, and holds zeros.
    pub(super) unsafe fn make_at(place: *mut Self) {
        // SAFETY: the caller's promise.
        unsafe {
            write_fields!(place: Gates {
                attention: false,
                open_state: OPEN[0],
                crossed: false,
                opened: Default::default(),
                parked: Parked::default(),
            } but table);
        }
    }

    fn is_for_user(&self) -> bool {
        self.open_state == OPEN[1]
    }

    /// Call it whenever the privilege may have changed.
    pub fn set_user(&mut self, user: bool) {
        self.attention |= user != self.is_for_user();
        self.open_state = OPEN[usize::from(user)];
    }

    pub fn note_fetch(&mut self, address: u64) {
        self.crossed |= half(address) == usize::from(self.is_for_user());
    }

    /// Lets the blocks of a code page of this privilege run unchecked, at `base`.
    #[inline]
    pub fn open(&mut self, page: u16, base: u64, user: bool) {
        if self.table.open(page, base, user) {
            self.opened[usize::from(user)].push(page);
        }
    }

    /// The base of a code page, if its gate is open for the current privilege.
    #[inline(always)]
    pub fn base_if_open(&self, page: u16) -> Option<u64> {
        let page = usize::from(page);
        (self.table.states[page] == self.open_state).then(|| self.table.bases[page])
    }

    /// Says whether it was open.
    pub(super) fn close(&mut self, page: usize) -> bool {
        let state = self.table.states.get_mut(page);
        state.is_some_and(|state| std::mem::replace(state, CLOSED) != CLOSED)
    }

    /// Sends each block of a privilege through the page tables before it runs again.
    pub(super) fn close_all(&mut self, user: bool) {
        for page in self.opened[usize::from(user)].drain(..) {
            self.table.states[usize::from(page)] = CLOSED;
        }
        self.attention |= user == self.is_for_user();
    }

    /// The same for each block in one half of the address space.
    pub fn close_half(&mut self, half: usize) {
        let both = std::mem::take(&mut self.crossed);
        for user in [false, true] {
            if both || user == (half == 0) {
                self.close_all(user);
            }
        }
    }

    /// Call it before the lower half is closed, when the space `root` is left.
    pub fn park(&mut self, root: Frame) {
        // Nothing would drop a parked page of the upper half.
        let pages = if self.crossed {
            &[][..]
        } else {
            &self.opened[1]
        };
        let Table { states, bases } = &self.table;
        let open = pages
            .iter()
            .filter(|&&page| states[usize::from(page)] != CLOSED);
        self.parked
            .put(root, open.map(|&page| (page, bases[usize::from(page)])));
    }

    /// Call it once the lower half has been closed, when the space `root` is entered.
    pub fn unpark(&mut self, root: Frame) {
        for &(page, base) in self.parked.take(root) {
            if self.table.open(page, base, true) {
                self.opened[1].push(page);
            }
        }
    }

    /// Call it when mappings of the lower half change, and when code pages die or get other numbers.
    #[inline]
    pub fn forget_parked(&mut self) {
        self.parked.clear();
    }
}
