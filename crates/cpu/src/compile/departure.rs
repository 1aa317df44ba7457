//! Running host code, going on where it leaves, and linking it so that it need not leave again.

use super::{
    arena::{self, Arena},
    assembler::Assembler,
    flags,
    frame::{BUDGET_CHECK, Enter, Frame, Left, NEAR_ENTRY},
};
use crate::{Cpu, op::OpRef};

/// Ends a list of links. Departure 0 is that of every indirect branch, and is never linked.
const NO_LINK: u32 = 0;

#[derive(Clone, Copy)]
pub(super) enum Reason {
    /// The interpreter is to go on with the operation.
    Resume {
        /// Taken from the budget for the part of the block before it.
        charged: u8,
        /// The accesses that the stretch has traced, and how many of them lie beyond the cursor.
        accesses: u8,
        pending: u8,
    },
    /// The operation, a direct branch, was taken. Its jump's displacement ends at `site`.
    Branch {
        site: u32,
        next_link: u32,
    },
    Indirect,
    /// The operation is the header of a block whose entry check failed.
    Refused,
}

#[derive(Clone, Copy)]
pub(super) struct Departure {
    pub op: OpRef,
    pub reason: Reason,
}

/// The host code of a block cache.
#[derive(Default)]
pub(crate) struct Compiled {
    pub arena: Arena,
    /// `Some(None)` on a host that allows no host code.
    frame: Option<Option<Frame>>,
    pub(super) departures: Vec<Departure>,
    /// For each block, the first of the departures whose jumps lead straight to it.
    links: Vec<u32>,
}

impl Compiled {
    /// Gives the shared code, if there is room to compile another stretch.
    pub(super) fn prepare(&mut self, traced: bool, any: OpRef) -> Option<Frame> {
        let frame = self.frame.get_or_insert_with(|| {
            self.arena.open()?;
            let (frame, code) = Frame::assemble(traced);
            self.departures.push(Departure {
                op: any,
                reason: Reason::Indirect,
            });
            self.arena.append(&code, self.departures.len());
            Some(frame)
        });
        frame.filter(|_| !self.arena.is_full())
    }

    #[inline(always)]
    fn frame(&self) -> Frame {
        self.frame.flatten().expect("there is code")
    }

    /// Makes the block, if it is compiled, look for the breakpoint whenever it is entered, or no longer.
    pub fn arm(&mut self, header: OpRef, armed: bool) {
        let Some(entry) = header.entry() else { return };
        let mut call = Assembler::new(entry + NEAR_ENTRY);
        call.call_to(self.frame().breakpoint);
        self.arena.patch(
            entry + NEAR_ENTRY,
            if armed { &call.bytes } else { &BUDGET_CHECK },
        );
    }

    fn aim(&mut self, site: u32, target: usize) {
        self.arena.patch(
            site as usize - 4,
            &(target as u32).wrapping_sub(site).to_le_bytes(),
        );
    }

    fn link(&mut self, departure: usize, site: u32, block: usize, target: usize) {
        self.links.resize(self.links.len().max(block + 1), NO_LINK);
        let next_link = std::mem::replace(&mut self.links[block], departure as u32);
        self.departures[departure].reason = Reason::Branch { site, next_link };
        self.aim(site, target);
    }
}

impl Cpu {
    /// Sends the host code that leads to a block through the interpreter again, because another block
    /// has taken its address.
    #[cold]
    pub(crate) fn unlink(&mut self, header: OpRef) {
        self.tables.jumps.forget(header.imm);
        let compiled = &mut self.blocks.compiled;
        let mut next = compiled
            .links
            .get_mut(header.block_id() as usize)
            .map_or(NO_LINK, std::mem::take);
        while let Reason::Branch { site, next_link } = compiled.departures[next as usize].reason {
            compiled.aim(site, arena::stub(next as usize));
            next = next_link;
        }
    }

    /// The entry of the block at `header`, if it is compiled and its page is mapped for all we know.
    #[inline(always)]
    fn open_entry(&self, header: OpRef) -> Option<usize> {
        let entry = header.entry()?;
        (self.tables.page_epochs[usize::from(self.blocks.slot_of(header)?)] == self.epoch)
            .then_some(entry)
    }

    #[inline(never)]
    fn link_branch(&mut self, departure: usize, site: u32, op: OpRef) {
        let header = op.link();
        if let Some(entry) = self.open_entry(header) {
            // Code that runs shows that its own page is mapped.
            let near = self.blocks.slot_of(header) == self.blocks.slot_of(op.header());
            let target = entry + if near { NEAR_ENTRY } else { 0 };
            self.blocks
                .compiled
                .link(departure, site, header.block_id() as usize, target);
        }
    }

    #[inline(never)]
    fn link_indirect(&mut self, target: u64) {
        let header = *self.blocks.recent(target);
        if let Some(entry) = self.open_entry(header).filter(|_| header.imm == target) {
            let code = self.blocks.compiled.arena.address(entry);
            *self.tables.jumps.slot(target) = [target, code.expose_provenance() as u64];
        }
    }

    #[inline(always)]
    fn run_host_code(&mut self, place: usize) -> Left {
        let Compiled { arena, .. } = &self.blocks.compiled;
        let (enter, code) = (
            arena.address(self.blocks.compiled.frame().enter),
            arena.address(place),
        );
        self.context.flags = flags::pack(&self.flags);
        // SAFETY: only the emitter and the frame write the arena. Their code touches this CPU's fields, the
        // room that the tracer has lent, and RAM through the TLB.
        let left = unsafe { std::mem::transmute::<*const u8, Enter>(enter)(self, code) };
        self.flags = flags::unpack(self.context.flags);
        left
    }

    #[inline(never)]
    fn run_traced_host_code(&mut self, place: usize) -> Left {
        self.context.records = self.tracer.lend(self.budget as usize);
        let left = self.run_host_code(place);
        let (accesses, pending) = match self.blocks.compiled.departures[left.0].reason {
            Reason::Resume {
                accesses, pending, ..
            } => (accesses.into(), pending.into()),
            _ => (0, 0),
        };
        // SAFETY: host code has written all up to its cursors, and the pending accesses.
        unsafe {
            self.tracer
                .take_back(self.context.records, accesses, pending)
        };
        left
    }
}

/// The handler of a counter whose stretch is compiled.
pub(super) fn run_compiled(c: &mut Cpu, counter: OpRef) {
    let place = counter.disp.get() as usize;
    let Left(index, target) = if c.tracer.enabled {
        c.run_traced_host_code(place)
    } else {
        c.run_host_code(place)
    };
    let Departure { op, reason } = c.blocks.compiled.departures[index];
    match reason {
        Reason::Resume { charged, .. } => {
            c.budget += i64::from(charged);
            op.run(c)
        }
        Reason::Branch { site, .. } => {
            if op.link().entry().is_some() {
                c.link_branch(index, site, op);
            }
            c.enter_link(op)
        }
        Reason::Indirect => {
            c.link_indirect(target);
            c.enter_address(target)
        }
        Reason::Refused => (c.rip, c.blocks.refused) = (op.imm, Some(op)),
    }
}
