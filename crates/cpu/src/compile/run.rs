//! Running host code, and going on where it leaves.

use super::{
    host::{Reason, Resume, SideExit, flags},
    refill::Mended,
};
use crate::{
    Cpu,
    code::Jumps,
    gpr::RSP,
    mmu::Intent,
    op::{Branch, Counter, Header, OpRef, run_next, slot},
    trace::NO_PASSAGE,
};

/// What host code gives back: the number of its side exit, and RDX, such as the target of an indirect branch.
#[derive(Clone, Copy)]
struct Left(usize, u64);

/// In place of a side exit: the run is closed, and the dispatcher is next.
const CLOSED: usize = usize::MAX;

impl Cpu {
    /// Call it before host code is entered at the start of a fragment. Says whether it may be.
    #[inline(always)]
    fn prepare_host_code(&mut self) -> bool {
        let top = self.context.regs[RSP];
        if self.mmu.tlb.is_bypassed || top >> 63 != top >> 62 & 1 {
            return false;
        }
        if self.mmu.tlb.take_change() {
            self.context.stack = self.stack_page(top);
        }
        self.context.packed_flags = flags::pack(&self.flags);
        true
    }

    /// # Safety
    /// `place` is the start of a fragment, with [`Self::prepare_host_code`] done, or where a mended look-up goes on. A
    /// tracer has lent its room.
    #[inline(always)]
    unsafe fn run_host_code(&mut self, place: usize, mut rdx: u64) -> Left {
        let host = &self.code.blocks.host;
        let enter = host.arena.address(host.trampolines().enter);
        let code = host.arena.address(place);
        self.context.call_stack = host.calls.top();
        let exit;
        // SAFETY: only the emitter and the trampolines write the arena. Their code touches this CPU's context and tables, its
        // stack of calls, the room that the tracer has lent, and RAM through the TLB. It follows `Trampolines::enter`.
        unsafe {
            std::arch::asm!(
            "push rbx", "push rbp", "lea rax, [rip + 2f]", "push rax", "jmp rcx", "2:", "pop rbp", "pop rbx",
            in("rdi") &raw mut *self, in("rsi") code, inout("rcx") enter => exit, inout("rdx") rdx,
            out("r12") _, out("r13") _, out("r14") _, out("r15") _, clobber_abi("sysv64"),
            );
        }
        self.code.blocks.host.calls.set_top(self.context.call_stack);
        Left(exit, rdx)
    }

    /// Gives the operation of a side exit, and makes its block the running one.
    #[inline(always)]
    fn op_of(&mut self, exit: SideExit) -> OpRef {
        self.context.regs[usize::from(slot::PAGE)] =
            self.code.gates.table.bases[usize::from(exit.page)];
        self.block(exit.block).op(exit.position)
    }

    /// Gives the state the form that it has in the interpreter, in the middle of a block.
    #[inline(always)]
    fn resume(&mut self, resume: &Resume) {
        let context = &mut self.context;
        context.budget += i64::from(resume.charged);
        context.regs[RSP] = context.regs[RSP].wrapping_add_signed(resume.stack_lag.into());
        let is_first_round = context.budget == context.budget_before_loop;
        self.flags = match resume.recipe {
            Some(recipe) if !(recipe.is_carried && is_first_round) => recipe.flags(&context.regs),
            _ => flags::unpack(context.packed_flags),
        };
    }

    /// Stays in host code through a refill of the TLB, an exception and a change of privilege.
    #[inline(never)]
    fn run_untraced(&mut self, counter: OpRef) -> Left {
        let mut place = Counter::at(counter).host_code();
        let mut rdx = 0;
        loop {
            // SAFETY: the place is from a counter or from `mend`, and the caller or the last round has prepared for it.
            let left = unsafe { self.run_host_code(place, rdx) };
            let exit = self.code.blocks.host.exits[left.0];
            let Reason::Resume(resume) = exit.reason else {
                return left;
            };
            match resume.look_up.map(|look_up| self.mend(look_up, exit.page)) {
                Some(Mended::At(next, value)) => {
                    (place, rdx) = (next, value);
                    continue;
                }
                Some(Mended::Faults) => {}
                None if resume.is_transfer => {}
                _ => return left,
            }
            self.resume(&resume);
            self.op_of(exit).run(self);
            match self.block_after_transfer() {
                Some(header) if header.entry().is_some() && self.prepare_host_code() => {
                    place = Counter::at(header.first()).host_code();
                }
                _ => return Left(CLOSED, 0),
            }
        }
    }

    #[inline(never)]
    fn run_traced(&mut self, counter: OpRef) -> Left {
        self.context.trace = self.tracer.lend(self.context.budget as usize);
        // SAFETY: the place is from a counter, and the room is lent.
        let left = unsafe { self.run_host_code(Counter::at(counter).host_code(), 0) };
        let (accesses, pending) = match self.code.blocks.host.exits[left.0].reason {
            Reason::Resume(resume) => (resume.accesses.into(), resume.pending.into()),
            _ => (0, 0),
        };
        // SAFETY: host code has written all up to its cursors, and the pending accesses.
        unsafe { self.tracer.take_back(self.context.trace, accesses, pending) };
        left
    }

    #[inline(never)]
    fn run_compactly_traced(&mut self, counter: OpRef) -> Left {
        let entered = self.context.regs[RSP];
        let block = counter.header().block_id();
        self.context.trace = self
            .tracer
            .lend_compactly(self.context.budget as usize, block);
        // SAFETY: the place is from a counter, and the room is lent.
        let left = unsafe { self.run_host_code(Counter::at(counter).host_code(), 0) };
        let (open, lag) = match self.code.blocks.host.exits[left.0].reason {
            Reason::Resume(resume) => (resume.passage, resume.stack_lag),
            _ => (NO_PASSAGE, 0),
        };
        let stack = [
            entered,
            self.context.regs[RSP].wrapping_add_signed(lag.into()),
        ];
        // SAFETY: host code has written all up to its cursors, and the anchors of the open passage.
        unsafe {
            self.tracer
                .take_back_compactly(self.context.trace, open, stack)
        };
        left
    }

    /// The key under which a movable block at `address` is found in any process, if the TLB has its page.
    fn movable_key(&self, address: u64) -> Option<u64> {
        let host = self.mmu.tlb.lookup_as(address, 1, Intent::Fetch, true)?;
        Some(host | 1 << Jumps::HOST_BIT)
    }

    /// Sends the host code that leads to a block through the interpreter again, because another block
    /// has taken its address.
    #[cold]
    pub(crate) fn unlink(&mut self, header: Header, address: u64) {
        for key in [address].into_iter().chain(self.movable_key(address)) {
            self.code.jumps.forget(key);
        }
        self.code.blocks.host.unlink(header.block_id());
    }

    /// The code page of the block at `header`, if that is compiled and lies at `address` for all we know.
    #[inline(always)]
    fn open_page(&self, header: Header, address: u64) -> Option<u16> {
        header.entry()?;
        let page = self.code.blocks.slot_of(header)?;
        let base = self.code.gates.base_if_open(page)?;
        (header.address().wrapping_add(base) == address).then_some(page)
    }

    #[inline(never)]
    fn link_branch(&mut self, exit: usize, branch: Branch) {
        let address = self.rebased(branch.target());
        if let Some(page) = self.open_page(branch.link(), address) {
            self.code
                .blocks
                .host
                .link(exit, branch.link(), address, page);
        }
    }

    #[inline(never)]
    fn link_indirect(&mut self, target: u64) {
        let header = *self.code.blocks.recent(target);
        let (Some(_), Some(entry)) = (self.open_page(header, target), header.entry()) else {
            return;
        };
        let code = self
            .code
            .blocks
            .host
            .arena
            .address(entry)
            .expose_provenance() as u64;
        let movable_key = self.movable_key(target).filter(|_| header.is_movable());
        for key in movable_key.into_iter().chain([target]) {
            *self.code.jumps.slot(key) = [key, code];
        }
    }

    /// Links each branch of the kernel whose target is compiled.
    pub(crate) fn link_kernel(&mut self) {
        for index in 0..self.code.blocks.host.exits.len() {
            let exit = self.code.blocks.host.exits[index];
            if !matches!(exit.reason, Reason::Branch(_)) {
                continue;
            }
            let target = crate::Virtual(Branch::at(self.op_of(exit)).target());
            let blocks = &mut self.code.blocks;
            if let Some(page) = blocks.latest_kernel_page(target.page())
                && let Some(id) = blocks.find_in(page.into(), target.offset())
                && let Some(header) = blocks.header(id)
            {
                blocks.host.link(index, header, target.0, page);
            }
        }
    }
}

/// The handler of a counter whose fragment is compiled.
pub(super) fn run_compiled(c: &mut Cpu, counter: OpRef) {
    if !c.prepare_host_code() {
        // SAFETY: a counter comes before its fragment.
        return unsafe { run_next(c, counter) };
    }
    let Left(index, target) = if !c.tracer.enabled {
        c.run_untraced(counter)
    } else if c.tracer.is_compact() {
        c.run_compactly_traced(counter)
    } else {
        c.run_traced(counter)
    };
    if index == CLOSED {
        return;
    }
    let exit = c.code.blocks.host.exits[index];
    if let Reason::Resume(resume) = exit.reason {
        c.resume(&resume);
        let op = c.op_of(exit);
        if resume.wants_bypass(target, c.in_user_mode()) {
            c.count_towards_bypass(index, op);
        }
        return op.run(c);
    }
    c.flags = flags::unpack(c.context.packed_flags);
    if let Reason::Indirect = exit.reason {
        c.link_indirect(target);
        return c.enter_address(target);
    }
    let op = c.op_of(exit);
    if let Reason::Branch(_) = exit.reason {
        if Branch::at(op).link().entry().is_some() {
            c.link_branch(index, Branch::at(op));
        }
        return c.enter_link(op);
    }
    c.rip = match exit.reason {
        Reason::Refused => c.rebased(op.header().address()),
        _ => target,
    };
    c.code.blocks.refused = Some((op.header(), c.rip));
}
