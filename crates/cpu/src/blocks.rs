//! The cache of decoded blocks.
//!
//! A block is straight-line code within one page that may leave early by conditional branches. It is
//! keyed by its virtual and physical address, and runs unchecked while its epoch is the CPU's.

use crate::{
    Frame, Physical,
    compile::{Arena, Template},
    op::{Op, OpRef},
    trace::Code,
};
use rustc_hash::FxHashMap;
use std::ops::Range;

/// No block holds more instructions.
pub const MAX_BLOCK_STEPS: u64 = 48;
pub(crate) const JUMP_CACHE_SHIFT: u8 = 14;
pub(crate) const JUMP_CACHE_SLOTS: usize = 1 << JUMP_CACHE_SHIFT;
/// Bounds the cache at about 200 MiB.
const MAX_CACHED_OPS: usize = 3 << 20;
/// The epoch of a block that must go through the dispatcher. The CPU never has it.
pub(crate) const UNCHECKED: u64 = 0;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    pub rip: u64,
    pub physical: Physical,
    pub user: bool,
}

pub(crate) struct Block {
    /// Never grows, so that pointers to operations stay valid.
    pub ops: Vec<Op>,
    /// For each operation, until the block is compiled.
    pub templates: Vec<Option<Template>>,
    /// For an instruction that straddles two pages, which is a block of its own: the second frame.
    pub second_frame: Option<Frame>,
    /// The frames still hold the bytes that were decoded.
    pub live: bool,
}

/// The blocks decoded from one frame.
#[derive(Default)]
struct FrameCode {
    /// One bit for each 64 bytes that hold code.
    lines: u64,
    blocks: Vec<u32>,
}

pub(crate) struct Blocks {
    jump_cache: Box<[OpRef; JUMP_CACHE_SLOTS]>,
    /// The target of every link that has none yet.
    nowhere: Vec<Op>,
    blocks: Vec<Block>,
    /// The instructions of each block, by block number.
    pub code: Vec<Code>,
    by_key: FxHashMap<Key, u32>,
    by_frame: FxHashMap<Frame, FrameCode>,
    cached_ops: usize,
    pub arena: Arena,
    /// How often the cache was emptied, each time starting the block numbers again.
    pub generation: u32,
}

fn lines_of(bytes: Range<usize>) -> u64 {
    let (first, last) = (bytes.start / 64, (bytes.end.max(bytes.start + 1) - 1).min(4095) / 64);
    u64::MAX << first & u64::MAX >> (63 - last)
}

impl Blocks {
    pub fn new() -> Self {
        let nowhere = vec![Op::header(0, 0)];
        let jump_cache = vec![OpRef::first_of(&nowhere); JUMP_CACHE_SLOTS].into_boxed_slice();
        Self {
            jump_cache: jump_cache.try_into().unwrap_or_else(|_| unreachable!("the length is right")),
            nowhere,
            blocks: Vec::new(),
            code: Vec::new(),
            by_key: FxHashMap::default(),
            by_frame: FxHashMap::default(),
            cached_ops: 0,
            arena: Arena::default(),
            generation: 0,
        }
    }

    pub fn nowhere(&self) -> OpRef {
        OpRef::first_of(&self.nowhere)
    }

    /// The slot for the header of a block recently entered at `rip`. It may hold any other.
    #[inline(always)]
    pub fn recent(&mut self, rip: u64) -> &mut OpRef {
        &mut self.jump_cache[(rip ^ rip >> JUMP_CACHE_SHIFT) as usize % JUMP_CACHE_SLOTS]
    }

    pub fn jump_cache_address(&self) -> u64 {
        self.jump_cache.as_ptr().expose_provenance() as u64
    }

    /// Takes the templates of the operations that follow `op` in its block.
    pub fn templates_after(&mut self, mut op: OpRef) -> Vec<(OpRef, Option<Template>)> {
        let templates = std::mem::take(&mut self.blocks[op.header().block_id() as usize].templates);
        let following = templates.into_iter().skip(usize::from(op.position) + 1).map(|template| {
            op = op.next();
            (op, template)
        });
        following.collect()
    }

    pub fn next_id(&self) -> u32 {
        self.blocks.len() as u32
    }

    /// Whether `header` starts a live block for `key` that lies in one page.
    pub fn matches(&self, header: OpRef, key: Key) -> bool {
        let id = header.block_id() as usize;
        header != self.nowhere() && header.imm == key.rip && {
            let (block, code) = (&self.blocks[id], &self.code[id]);
            block.live
                && block.second_frame.is_none()
                && code.physical == key.physical
                && code.user == key.user
        }
    }

    pub fn find(&self, key: Key) -> Option<&Block> {
        self.by_key.get(&key).map(|&id| &self.blocks[id as usize]).filter(|block| block.live)
    }

    /// Stores a block. One that is not `live` runs once and cannot be found again.
    pub fn insert(&mut self, block: Block, code: Code) -> OpRef {
        let id = self.next_id();
        if block.live {
            self.by_key.insert(Key { rip: code.address.0, physical: code.physical, user: code.user }, id);
        }
        let start = code.physical.offset();
        let first = (code.physical.frame(), start..start + code.bytes.len());
        for (frame, bytes) in [first].into_iter().chain(block.second_frame.map(|frame| (frame, 0..15))) {
            let entry = self.by_frame.entry(frame).or_default();
            entry.lines |= lines_of(bytes);
            entry.blocks.push(id);
        }
        let header = OpRef::first_of(&block.ops);
        // The bookkeeping of a block weighs about as much as six operations.
        self.cached_ops += block.ops.len() + 6;
        self.blocks.push(block);
        self.code.push(code);
        header
    }

    /// Makes every write to `frame` count as a write to code.
    pub fn cover(&mut self, frame: Frame) {
        self.by_frame.entry(frame).or_default().lines = u64::MAX;
    }

    /// Drops the blocks of `frame` if `bytes` may hold code, and says whether it did.
    pub fn invalidate(&mut self, frame: Frame, bytes: Range<usize>) -> bool {
        if self.by_frame.get(&frame).is_some_and(|code| code.lines & lines_of(bytes) == 0) {
            return false;
        }
        for id in self.by_frame.remove(&frame).unwrap_or_default().blocks {
            let block = &mut self.blocks[id as usize];
            block.live = false;
            block.ops[0].disp.set(UNCHECKED);
        }
        true
    }

    pub fn is_full(&self) -> bool {
        self.cached_ops > MAX_CACHED_OPS || self.arena.is_full()
    }

    /// Frees every block. The caller must hold no [`OpRef`].
    pub fn clear(&mut self) {
        let mut by_frame = std::mem::take(&mut self.by_frame);
        by_frame.values_mut().for_each(|code| code.blocks = Vec::new());
        *self = Self { by_frame, generation: self.generation + 1, ..Self::new() };
    }
}
