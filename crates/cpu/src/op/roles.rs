//! The operations that are no instruction with operands, each as a type that gives its fields their meaning.

use super::{Displacement, Handler, Op, OpRef};
use std::{ops::Range, ptr::NonNull};

/// The first operation of a block. It never runs.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct Header(OpRef);

/// A header keeps its slot in this many low bits of a word, and its entry above them.
const SLOT_BITS: u32 = u16::BITS;

/// What kind of block a header starts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Form {
    Fixed,
    Movable,
    Superblock,
}

impl Header {
    /// The number in the header that unlinked branches lead to.
    pub const NO_BLOCK: u32 = u32::MAX;

    pub fn blank(address: u64, block_id: u32, form: Form) -> Op {
        let [dst, src, aux, base] = block_id.to_le_bytes();
        Op {
            imm: address,
            scale: form as u8,
            dst,
            src,
            aux,
            base,
            ..Op::blank()
        }
    }

    /// Makes a block of `ops`, the first of which is from [`Self::blank`].
    ///
    /// # Safety
    /// They stay where they are, and are not borrowed mutably, for as long as the header or any [`OpRef`] from it is used.
    pub unsafe fn lay_out(ops: &mut [Op]) -> Self {
        let last = u8::try_from(ops.len() - 1).expect("a block has few operations");
        assert!(last > 0, "a block has an operation");
        ops[0].index = last;
        for (op, position) in ops.iter_mut().zip(0..=last) {
            op.position = position;
        }
        Self(OpRef(NonNull::from(ops).cast()))
    }

    #[inline(always)]
    pub(super) fn at(op: OpRef) -> Self {
        Self(op)
    }

    /// The operation that runs first.
    #[inline(always)]
    pub fn first(self) -> OpRef {
        // SAFETY: `lay_out` has checked that there is one.
        unsafe { self.0.next() }
    }

    #[inline(always)]
    pub fn op(self, position: u8) -> OpRef {
        assert!(position <= self.0.index);
        // SAFETY: that is the position of the block's last operation.
        OpRef(unsafe { self.0.0.add(position.into()) })
    }

    /// All but the header itself.
    pub fn ops(self) -> impl Iterator<Item = OpRef> {
        (1..=self.0.index).map(move |position| self.op(position))
    }

    /// That of the block, from the base of its code page.
    #[inline(always)]
    pub fn address(self) -> u64 {
        self.0.imm
    }

    #[inline(always)]
    pub fn block_id(self) -> u32 {
        u32::from_le_bytes([self.0.dst, self.0.src, self.0.aux, self.0.base])
    }

    pub fn is_movable(self) -> bool {
        self.0.scale == Form::Movable as u8
    }

    #[inline(always)]
    pub fn is_superblock(self) -> bool {
        self.0.scale == Form::Superblock as u8
    }

    /// The gate in this slot says whether the block may run unchecked.
    #[inline(always)]
    pub fn slot(self) -> u16 {
        self.0.displacement.0.get() as u16
    }

    /// The place of the block's host code.
    #[inline(always)]
    pub fn entry(self) -> Option<usize> {
        let entry = (self.0.displacement.0.get() >> SLOT_BITS) as usize;
        (entry != 0).then_some(entry)
    }

    pub fn set_slot(self, slot: u16) {
        self.set(slot, self.entry().unwrap_or(0));
    }

    pub fn set_entry(self, entry: usize) {
        self.set(self.slot(), entry);
    }

    fn set(self, slot: u16, entry: usize) {
        let word = (entry as u64) << SLOT_BITS | u64::from(slot);
        self.0.displacement.0.set(word);
    }
}

/// A branch whose target is known, and which remembers the block that it last found there.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct Branch(OpRef);

/// A direct branch has this in place of a scale.
const BRANCH: u8 = 0xb0;

fn link_word(header: Header) -> u64 {
    header.0.0.as_ptr().expose_provenance() as u64
}

impl Branch {
    /// Makes `op` a direct branch to `target`, which is counted from the base of its code page.
    pub fn op(op: Op, target: u64, link: Header) -> Op {
        Op {
            imm: target,
            displacement: Displacement::new(link_word(link)),
            scale: BRANCH,
            src: 0,
            ..Self::with_note(op, 0)
        }
    }

    /// Gives the direct branch `op` a number of up to 24 bits for its handler.
    pub fn with_note(op: Op, note: u32) -> Op {
        let [aux, base, index, _] = note.to_le_bytes();
        Op {
            aux,
            base,
            index,
            ..op
        }
    }

    /// Makes the direct branch `op` one that [was taken](Self::was_taken).
    pub fn taken_before(op: Op) -> Op {
        Op { src: 1, ..op }
    }

    #[inline(always)]
    pub fn note(self) -> u32 {
        u32::from_le_bytes([self.0.aux, self.0.base, self.0.index, 0])
    }

    /// `op` must come from [`Self::op`].
    #[inline(always)]
    pub fn at(op: OpRef) -> Self {
        Self(op)
    }

    #[inline(always)]
    pub fn target(self) -> u64 {
        self.0.imm
    }

    #[inline(always)]
    pub fn link(self) -> Header {
        assert!(self.0.scale == BRANCH);
        let header = std::ptr::with_exposed_provenance_mut(self.0.displacement.0.get() as usize);
        // SAFETY: the word of a direct branch always comes from `link_word`.
        Header(OpRef(unsafe { NonNull::new_unchecked(header) }))
    }

    pub fn was_taken(self) -> bool {
        self.0.src != 0 || self.link().block_id() != Header::NO_BLOCK
    }

    pub fn set_link(self, header: Header) {
        assert!(self.0.scale == BRANCH);
        self.0.displacement.0.set(link_word(header));
    }
}

/// The operation before a fragment that can be compiled. It counts down, and then leads to the host code.
#[derive(Clone, Copy)]
pub(crate) struct Counter(OpRef);

impl Counter {
    /// `templates` are the fragment's among those of the cache.
    pub fn op(handler: Handler, entries: u64, templates: Range<usize>) -> Op {
        Op {
            handler: handler.into(),
            displacement: Displacement::new(entries),
            imm: templates.start as u64,
            dst: templates.len() as u8,
            ..Op::blank()
        }
    }

    /// `op` must come from [`Self::op`].
    #[inline(always)]
    pub fn at(op: OpRef) -> Self {
        Self(op)
    }

    /// Those of a block. Only a counter belongs to no instruction.
    pub fn all_in(header: Header) -> impl Iterator<Item = OpRef> {
        header.ops().filter(|op| op.count == 0)
    }

    /// The operation that counts for the fragment in which `op` lies.
    pub fn before(op: OpRef) -> OpRef {
        let earlier =
            Self::all_in(op.header()).take_while(|counter| counter.position < op.position);
        earlier.last().expect("a fragment starts with one")
    }

    pub fn templates(self) -> Range<usize> {
        let first = self.0.imm as usize;
        first..first + usize::from(self.0.dst)
    }

    /// Says whether the count had run out.
    #[inline(always)]
    pub fn count_down(self) -> bool {
        let left = &self.0.displacement.0;
        left.replace(left.get().wrapping_sub(1)) == 0
    }

    /// From now on `handler` runs the host code at `place`.
    pub fn lead_to(self, place: usize, handler: Handler) {
        self.0.displacement.0.set(place as u64);
        self.0.handler.set(handler);
    }

    /// The place that it leads to.
    #[inline(always)]
    pub fn host_code(self) -> usize {
        self.0.displacement.0.get() as usize
    }
}
