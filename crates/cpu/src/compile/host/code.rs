//! The host code of a code cache, and the links that let it run on from block to block.

use super::{
    Link, Reach, Reason, SideExit,
    arena::{self, Arena},
    assembler::{Assembler, RAX, RCX, RDX, alu, condition},
    call_stack::CallStack,
    trampolines::{BUDGET_TEST, FAILING_TEST, GATE_TEST_BYTES, Trampolines, near_entry, test_gate},
};
use crate::op::Header;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

/// Ends a list of links. The first side exit is never linked.
const NO_LINK: u32 = 0;
const NOP: u8 = 0x90;
const JUMP_BYTES: usize = 5;
/// It takes the place of a jump to the next instruction.
const LONG_NOP: [u8; JUMP_BYTES] = [0x0f, 0x1f, 0x44, 0, 0];

#[derive(Default)]
pub(crate) struct HostCode {
    pub arena: Arena,
    /// `Some(None)` on a host that allows no host code.
    trampolines: Option<Option<Trampolines>>,
    pub(in crate::compile) exits: Vec<SideExit>,
    /// For each block, the first of the side exits whose jumps lead straight to it.
    links: Vec<u32>,
    /// For each block that is a loop: where it tests the budget.
    pub(in crate::compile) loop_tests: FxHashMap<u32, usize>,
    /// For each code page in which a block was armed: the code that such a block calls.
    breakpoint_tests: FxHashMap<u16, usize>,
    /// For each side exit that has wanted a bypass: how often.
    pub(in crate::compile) bypass_counts: FxHashMap<usize, u64>,
    pub(in crate::compile) calls: CallStack,
}

/// Untraced host code that has never run. It holds no address of the host.
#[derive(Serialize, Deserialize)]
pub(crate) struct Image {
    #[serde(with = "serde_bytes")]
    code: Vec<u8>,
    #[serde(with = "serde_bytes")]
    aside: Vec<u8>,
    exits: Vec<SideExit>,
    links: Vec<u32>,
}

impl HostCode {
    /// Gives the shared code, if there is room to compile another fragment.
    pub(in crate::compile) fn prepare(&mut self, traced: bool) -> Option<Trampolines> {
        let trampolines = self.trampolines.get_or_insert_with(|| {
            self.arena.open()?;
            let (trampolines, code) = Trampolines::assemble(traced);
            self.exits.push(SideExit {
                block: Header::NO_BLOCK,
                position: 0,
                page: 0,
                reason: Reason::Indirect,
            });
            self.arena.append(&code, self.exits.len());
            let outermost_return = self.arena.address(trampolines.outermost_return);
            self.calls = CallStack::new(outermost_return.expose_provenance());
            Some(trampolines)
        });
        trampolines.filter(|_| !self.arena.is_full())
    }

    #[inline(always)]
    pub(in crate::compile) fn trampolines(&self) -> Trampolines {
        self.trampolines.flatten().expect("there is code")
    }

    /// `None` unless something was compiled, and all had room.
    pub fn into_image(self) -> Option<Image> {
        let trampolines = self.trampolines?.filter(|_| !self.arena.is_full())?;
        let [code, aside] = self.arena.contents();
        Some(Image {
            code: code[trampolines.end..].to_vec(),
            aside: aside.to_vec(),
            exits: self.exits,
            links: self.links,
        })
    }

    /// `None` on a host that allows no host code.
    pub fn from_image(image: Image) -> Option<Self> {
        let mut host = Self::default();
        host.prepare(false)?;
        host.arena.append(&image.code, image.exits.len());
        host.arena.append_aside(&image.aside);
        host.exits = image.exits;
        host.links = image.links;
        Some(host)
    }

    /// Adds what `emit` assembles to the code that lies aside, and gives its place.
    fn put_aside(&mut self, emit: impl FnOnce(&mut Assembler)) -> usize {
        let place = self.arena.aside();
        let mut asm = Assembler::new(place);
        emit(&mut asm);
        self.arena.append_aside(&asm.bytes);
        place
    }

    fn breakpoint_test(&mut self, page: u16) -> usize {
        if let Some(&place) = self.breakpoint_tests.get(&page) {
            return place;
        }
        let shared = self.trampolines().breakpoint;
        let place = self.put_aside(|asm| {
            asm.constant(RCX, page.into());
            asm.jump_to(shared);
        });
        self.breakpoint_tests.insert(page, place);
        place
    }

    /// Makes the block, if it is compiled, look for the breakpoint whenever it is entered, or no longer.
    pub fn arm(&mut self, header: Header, page: u16, armed: bool) {
        let Some(entry) = header.entry() else { return };
        let entry = near_entry(entry, header.is_movable());
        let mut test = Assembler::new(entry);
        if armed {
            test.call_to(self.breakpoint_test(page));
            test.bytes.resize(GATE_TEST_BYTES, NOP);
        } else {
            test_gate(&mut test, page);
        }
        assert_eq!(test.bytes.len(), GATE_TEST_BYTES);
        self.arena.patch(entry, &test.bytes);
        if let Some(&place) = self.loop_tests.get(&header.block_id()) {
            let test = if armed { FAILING_TEST } else { BUDGET_TEST };
            self.arena.patch(place, &test);
        }
    }

    /// Leads from movable code to a fixed block in `page`, if RDX holds its address.
    fn bridge_to_fixed(&mut self, entry: usize, header: Header, page: u16) -> usize {
        let misplaced = arena::stub(self.exits.len());
        self.exits.push(SideExit {
            block: header.block_id(),
            position: header.first().position(),
            page,
            reason: Reason::Misplaced,
        });
        self.arena.append(&[], self.exits.len());
        self.put_aside(|asm| {
            asm.constant(RAX, header.address());
            asm.alu(alu::CMP, 8, RDX, RAX);
            asm.jump_if_to(condition::ZERO, entry);
            asm.jump_to(misplaced);
        })
    }

    fn aim(&mut self, link: Link, target: usize) {
        let site = link.site as usize;
        let [a, b, c, d] = (target.wrapping_sub(site) as u32).to_le_bytes();
        match link.is_jump {
            true if target == site => self.arena.patch(site - JUMP_BYTES, &LONG_NOP),
            true => self.arena.patch(site - JUMP_BYTES, &[0xe9, a, b, c, d]),
            false => self.arena.patch(site - 4, &[a, b, c, d]),
        }
    }

    /// Makes the branch of the side exit `index` lead straight to the block at `header`, if that is compiled. The
    /// block lies at `address`, in the code page `page`.
    pub(in crate::compile) fn link(
        &mut self,
        index: usize,
        header: Header,
        address: u64,
        page: u16,
    ) {
        let exit = self.exits[index];
        let (Reason::Branch(link), Some(entry)) = (exit.reason, header.entry()) else {
            return;
        };
        let is_movable = header.is_movable();
        let target = match link.reach {
            _ if self.arena.is_full() => return,
            Reach::Near if page == exit.page => near_entry(entry, is_movable),
            Reach::Near => return,
            Reach::Far if is_movable => entry,
            Reach::Far => self.bridge_to_fixed(entry, header, page),
            Reach::Fixed if is_movable => self.put_aside(|asm| {
                asm.constant(RDX, address);
                asm.jump_to(entry);
            }),
            Reach::Fixed => entry,
        };
        let block = header.block_id() as usize;
        self.links.resize(self.links.len().max(block + 1), NO_LINK);
        let next = std::mem::replace(&mut self.links[block], index as u32);
        self.exits[index].reason = Reason::Branch(Link { next, ..link });
        self.aim(link, target);
    }

    /// Makes the branches that lead straight to a block take their side exits again.
    pub fn unlink(&mut self, block: u32) {
        let first = self.links.get_mut(block as usize);
        let mut next = first.map_or(NO_LINK, std::mem::take) as usize;
        while let Reason::Branch(link) = self.exits[next].reason {
            self.aim(link, arena::stub(next));
            next = link.next as usize;
        }
    }
}
