//! Running host code, going on where it leaves, and linking it so that it need not leave again.

use super::{
    arena::{self, Arena},
    assembler::{Assembler, RAX, RDX, alu, condition},
    call_stack::CallStack,
    deferral::Recipe,
    emitter::Tools,
    flags,
    frame::{Entrance, Frame, GATE_TEST_BYTES, test_gate},
    loops::{BUDGET_TEST, FAILING_TEST},
};
use crate::{
    Cpu,
    op::{Branch, Counter, Header, OpRef, slot},
    trace::NO_PASSAGE,
};
use rustc_hash::FxHashMap;

/// Ends a list of links. Departure 0 is that of every indirect branch, and is never linked.
const NO_LINK: u32 = 0;
const NOP: u8 = 0x90;

/// What a stretch has done before the operation with which the interpreter is to go on.
#[derive(Clone, Copy)]
pub(super) struct Resume {
    /// Taken from the budget for the part of the block before it.
    pub charged: u8,
    /// The accesses that the stretch has traced, and how many of them lie beyond the cursor.
    pub accesses: u8,
    pub pending: u8,
    /// What the stretch has added to a compact trace.
    pub passage: u32,
    /// Gives the flags, if those that are stored are out of date.
    pub recipe: Option<Recipe>,
    /// Whether the operation looks up more bytes than it needs itself.
    pub shares_look_up: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Reason {
    Resume(Resume),
    /// The operation, a direct branch, was taken. Its jump's displacement ends at `site`.
    Branch {
        site: u32,
        next_link: u32,
        reach: Reach,
    },
    Indirect,
    /// The operation is the first of a block whose entry check failed.
    Refused,
    /// The same, for a block that may not lie at the address in RDX.
    Misplaced,
}

/// Which entry of its target a branch may be linked to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    /// The near one, if the target is in its own code page.
    Near,
    /// Any. The target's address is in RDX, and changes with the base.
    Far,
    /// Any. The target's address is always the same.
    Fixed,
}

/// What host code gives back: the number of its departure, and RDX, such as the target of an indirect branch.
struct Left(usize, u64);

#[derive(Clone, Copy)]
pub(super) struct Departure {
    pub op: OpRef,
    pub reason: Reason,
    /// The code page of the operation.
    pub page: u16,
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
    /// For each block that is a [loop](super::loops): where it tests the budget.
    pub(super) loop_tests: FxHashMap<u32, usize>,
    /// For each departure that was taken at a [border](super::borders): how often.
    pub(super) borders: FxHashMap<usize, u64>,
    calls: CallStack,
    pub(super) tools: Tools,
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
                page: 0,
            });
            self.arena.append(&code, self.departures.len());
            self.calls = CallStack::new(
                self.arena
                    .address(frame.outermost_return)
                    .expose_provenance(),
            );
            Some(frame)
        });
        frame.filter(|_| !self.arena.is_full())
    }

    #[inline(always)]
    fn frame(&self) -> Frame {
        self.frame.flatten().expect("there is code")
    }

    /// Makes the block, if it is compiled, look for the breakpoint whenever it is entered, or no longer.
    pub fn arm(&mut self, header: Header, page: u16, armed: bool) {
        let Some(entry) = header.entry() else { return };
        let entrance = Entrance {
            is_movable: header.is_movable(),
        };
        let near_entry = entry + entrance.checks();
        let mut test = Assembler::new(near_entry);
        if armed {
            test.call_to(self.frame().breakpoint[usize::from(entrance.is_movable)]);
            test.bytes.resize(GATE_TEST_BYTES, NOP);
        } else {
            test_gate(&mut test, page);
        }
        assert_eq!(test.bytes.len(), GATE_TEST_BYTES);
        self.arena.patch(near_entry, &test.bytes);
        if let Some(&place) = self.loop_tests.get(&header.block_id()) {
            let test = if armed { FAILING_TEST } else { BUDGET_TEST };
            self.arena.patch(place, &test);
        }
    }

    /// Leads from fixed code to the far entry of a movable block at `address`.
    fn bridge_to_movable(&mut self, far_entry: usize, address: u64) -> usize {
        let place = self.arena.aside();
        let mut bridge = Assembler::new(place);
        bridge.constant(RDX, address);
        bridge.jump_to(far_entry);
        self.arena.append_aside(&bridge.bytes);
        place
    }

    /// Leads from movable code to a fixed block in `page`, if RDX holds its address.
    fn bridge_to_fixed(&mut self, entry: usize, header: Header, page: u16) -> usize {
        self.departures.push(Departure {
            op: header.first(),
            reason: Reason::Misplaced,
            page,
        });
        self.arena.append(&[], self.departures.len());
        let place = self.arena.aside();
        let mut bridge = Assembler::new(place);
        bridge.constant(RAX, header.address());
        bridge.alu(alu::CMP, 8, RDX, RAX);
        bridge.jump_if_to(condition::ZERO, entry);
        bridge.jump_to(arena::stub(self.departures.len() - 1));
        self.arena.append_aside(&bridge.bytes);
        place
    }

    fn aim(&mut self, site: u32, target: usize) {
        self.arena.patch(
            site as usize - 4,
            &(target as u32).wrapping_sub(site).to_le_bytes(),
        );
    }

    fn link(&mut self, departure: usize, block: usize, target: usize) {
        self.links.resize(self.links.len().max(block + 1), NO_LINK);
        if let Reason::Branch {
            site, next_link, ..
        } = &mut self.departures[departure].reason
        {
            *next_link = std::mem::replace(&mut self.links[block], departure as u32);
            let site = *site;
            self.aim(site, target);
        }
    }
}

impl Cpu {
    /// Sends the host code that leads to a block through the interpreter again, because another block
    /// has taken its address.
    #[cold]
    pub(crate) fn unlink(&mut self, header: Header, address: u64) {
        self.tables.jumps.forget(address);
        let compiled = &mut self.blocks.compiled;
        let mut next = compiled
            .links
            .get_mut(header.block_id() as usize)
            .map_or(NO_LINK, std::mem::take);
        while let Reason::Branch {
            site, next_link, ..
        } = compiled.departures[next as usize].reason
        {
            compiled.aim(site, arena::stub(next as usize));
            next = next_link;
        }
    }

    /// The far entry of the block at `header`, if it is compiled and lies at `address` for all we know.
    #[inline(always)]
    fn open_entry(&self, header: Header, address: u64) -> Option<usize> {
        let entry = header.entry()?;
        let base = self.base_if_open(self.blocks.slot_of(header)?)?;
        (header.address().wrapping_add(base) == address).then_some(entry)
    }

    #[inline(never)]
    fn link_branch(&mut self, index: usize, reach: Reach) {
        let Departure { op, page, .. } = self.blocks.compiled.departures[index];
        let branch = Branch::at(op);
        let header = branch.link();
        let address = self.rebased(branch.target());
        let (Some(far_entry), Some(its_page)) = (
            self.open_entry(header, address),
            self.blocks.slot_of(header),
        ) else {
            return;
        };
        let compiled = &mut self.blocks.compiled;
        let is_movable = header.is_movable();
        let target = match reach {
            _ if compiled.arena.is_full() => return,
            Reach::Near if its_page == page => far_entry + Entrance { is_movable }.checks(),
            Reach::Near => return,
            Reach::Far if is_movable => far_entry,
            Reach::Far => compiled.bridge_to_fixed(far_entry, header, its_page),
            Reach::Fixed if is_movable => compiled.bridge_to_movable(far_entry, address),
            Reach::Fixed => far_entry,
        };
        compiled.link(index, header.block_id() as usize, target);
    }

    #[inline(never)]
    fn link_indirect(&mut self, target: u64) {
        let header = *self.blocks.recent(target);
        if let Some(entry) = self.open_entry(header, target) {
            let code = self.blocks.compiled.arena.address(entry);
            *self.tables.jumps.slot(target) = [target, code.expose_provenance() as u64];
        }
    }

    #[inline(always)]
    fn run_host_code(&mut self, place: usize) -> Left {
        let compiled = &self.blocks.compiled;
        let enter = compiled.arena.address(compiled.frame().enter);
        let code = compiled.arena.address(place);
        self.context.call_stack = compiled.calls.top();
        self.context.flags = flags::pack(&self.flags);
        let (departure, target);
        // SAFETY: only the emitter and the frame write the arena. Their code touches this CPU's fields, its stack of
        // calls, the room that the tracer has lent, and RAM through the TLB. It follows `Frame::enter`.
        unsafe {
            std::arch::asm!(
            "push rbx", "push rbp", "lea rax, [rip + 2f]", "push rax", "jmp rcx", "2:", "pop rbp", "pop rbx",
            in("rdi") &raw mut *self, in("rsi") code, inout("rcx") enter => departure, out("rdx") target,
            out("r12") _, out("r13") _, out("r14") _, out("r15") _, clobber_abi("sysv64"),
            );
        }
        self.flags = flags::unpack(self.context.flags);
        self.blocks.compiled.calls.set_top(self.context.call_stack);
        Left(departure, target)
    }

    #[inline(never)]
    fn run_traced_host_code(&mut self, place: usize) -> Left {
        self.context.records = self.tracer.lend(self.budget as usize);
        let left = self.run_host_code(place);
        let (accesses, pending) = match self.blocks.compiled.departures[left.0].reason {
            Reason::Resume(resume) => (resume.accesses.into(), resume.pending.into()),
            _ => (0, 0),
        };
        // SAFETY: host code has written all up to its cursors, and the pending accesses.
        unsafe {
            self.tracer
                .take_back(self.context.records, accesses, pending)
        };
        left
    }

    #[inline(never)]
    fn run_compactly_traced_host_code(&mut self, place: usize, block: u32) -> Left {
        let entered = self.stack_pointer();
        self.context.records = self.tracer.lend_compactly(self.budget as usize, block);
        let left = self.run_host_code(place);
        let open = match self.blocks.compiled.departures[left.0].reason {
            Reason::Resume(resume) => resume.passage,
            _ => NO_PASSAGE,
        };
        let stack = [entered, self.stack_pointer()];
        // SAFETY: host code has written all up to its cursors, and the anchors of the open passage.
        unsafe {
            self.tracer
                .take_back_compactly(self.context.records, open, stack)
        };
        left
    }
}

/// The handler of a counter whose stretch is compiled.
pub(super) fn run_compiled(c: &mut Cpu, counter: OpRef) {
    if !c.prepare_stack_page() {
        return counter.next().run(c);
    }
    let place = Counter::at(counter).host_code();
    let Left(index, target) = if !c.tracer.enabled {
        c.run_host_code(place)
    } else if c.tracer.is_compact() {
        c.run_compactly_traced_host_code(place, counter.header().block_id())
    } else {
        c.run_traced_host_code(place)
    };
    let Departure { op, reason, page } = c.blocks.compiled.departures[index];
    c.regs[usize::from(slot::PAGE)] = c.tables.gates.bases[usize::from(page)];
    match reason {
        Reason::Resume(resume) => {
            c.budget += i64::from(resume.charged);
            if let Some(recipe) = resume.recipe {
                recipe.restore_flags(c);
            }
            if resume.is_at_border(target) {
                c.note_border(index);
            }
            op.run(c)
        }
        Reason::Branch { reach, .. } => {
            if Branch::at(op).link().entry().is_some() {
                c.link_branch(index, reach);
            }
            c.enter_link(op)
        }
        Reason::Indirect => {
            c.link_indirect(target);
            c.enter_address(target)
        }
        Reason::Refused | Reason::Misplaced => {
            c.rip = if matches!(reason, Reason::Refused) {
                c.rebased(op.header().address())
            } else {
                target
            };
            c.blocks.refused = Some((op.header(), c.rip));
        }
    }
}
