//! The cache of decoded blocks.
//!
//! A block is straight-line code within one page that may leave early by conditional branches. It belongs
//! to a *code page*: a virtual page, its frame and a privilege. The blocks of a code page run unchecked
//! while its [gate](super::gates) is open.
//!
//! Each process has its libraries at other addresses. So once user code has run at a second address, it is
//! *movable*: it is decoded as if at the page 0, and its code page has a *base* that says where it is now. All other
//! code is *fixed* and has the base 0, which makes its calls cheaper. Traced code is always fixed, because a trace
//! names blocks by their addresses.

use super::{Profile, Superblock};
use crate::{
    Frame, Physical, Virtual,
    compile::{HostCode, Template},
    op::{Branch, Form, Header, Op},
    room::wish_for_huge_pages,
    trace::Code,
};
use rustc_hash::FxHashMap;
use std::ops::Range;

const JUMP_CACHE_SHIFT: u8 = 17;
const JUMP_CACHE_SLOTS: usize = 1 << JUMP_CACHE_SHIFT;
const FOUND_SLOTS: usize = 1 << 15;
/// Bounds the cache at about 400 MiB.
const MAX_CACHED_OPS: usize = 6 << 20;
/// The first few chunks of operations are small. Later ones are worth huge pages.
const CHUNK_OPS: [usize; 2] = [1 << 15, 1 << 19];
const SMALL_CHUNKS: usize = 4;
/// The slot of blocks that must go through the dispatcher. Its gate stays closed.
pub(crate) const UNCHECKED: u16 = 0;

/// A dispatch adds fewer code pages than this, so all that are movable have a gate.
const SPARE_PAGES: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    /// From the base.
    pub rip: u64,
    pub physical: Physical,
    pub user: bool,
    pub is_movable: bool,
}

impl Key {
    /// The same code page at another offset.
    pub fn at(self, offset: usize) -> Self {
        Self {
            rip: Virtual(self.rip).page().0 + offset as u64,
            physical: self.physical.frame().at(offset),
            ..self
        }
    }
}

struct CodePage {
    key: Key,
    /// An instruction that straddles two pages is a block and a code page of its own. This is its second frame.
    second_frame: Option<Frame>,
    /// The frames still hold the bytes that were decoded.
    live: bool,
}

/// A block within one page, and the number of its code page.
#[derive(Clone, Copy)]
struct Found {
    header: Header,
    page: u16,
    offset: u16,
}

/// The code pages in one frame.
#[derive(Default)]
struct FrameCode {
    /// One bit for each 64 bytes that hold code.
    lines: u64,
    pages: Vec<u32>,
    placement: Placement,
}

/// The virtual pages at which user mode has run a frame.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Placement {
    #[default]
    Nowhere,
    Only(Virtual),
    Several,
}

pub(crate) struct Blocks {
    jump_cache: Box<[Header; JUMP_CACHE_SLOTS]>,
    /// No chunk outgrows its capacity, so that pointers to operations stay valid.
    ops: Vec<Vec<Op>>,
    /// The instructions of each block, by block number.
    pub code: Vec<Code>,
    /// The header of each block, once it is decoded.
    headers: Vec<Option<Header>>,
    /// The code page of each block.
    owners: Vec<u32>,
    /// Those of the fragments, as their counters say.
    pub templates: Vec<Template>,
    pages: Vec<CodePage>,
    /// The live code pages, by the key of their first byte.
    by_key: FxHashMap<Key, u32>,
    /// The latest code page that the kernel has at each address.
    pub(super) kernel_pages: FxHashMap<Virtual, u32>,
    /// The numbers of the blocks, by the code page and the offset of their first byte.
    by_place: FxHashMap<(u32, u16), u32>,
    /// For each block, what it was made from if it is a superblock.
    pub(super) superblocks: Vec<Option<Box<Superblock>>>,
    pub profile: Profile,
    /// A direct-mapped cache of those two tables. Each new process asks for the same blocks of its libraries.
    found: Vec<Option<Found>>,
    by_frame: FxHashMap<Frame, FrameCode>,
    /// The frames whose blocks are from another CPU, with the digest of what they held there.
    pub unchecked_frames: FxHashMap<Frame, u128>,
    pub cuts: crate::probes::Cuts,
    cached_ops: usize,
    pub host: HostCode,
    nowhere: Header,
    /// The blocks at the breakpoint.
    pub armed: Vec<Header>,
    /// The jump that left its block for want of a valid link, and its target.
    pub unlinked: Option<(Branch, u64)>,
    /// The compiled block that did not let host code enter, and the address that was wanted.
    pub refused: Option<(Header, u64)>,
    /// How often the cache was emptied, each time starting the block numbers again.
    pub generation: u32,
}

fn lines_of(bytes: Range<usize>) -> u64 {
    let first = bytes.start / 64;
    let last = (bytes.end.max(bytes.start + 1) - 1).min(4095) / 64;
    u64::MAX << first & u64::MAX >> (63 - last)
}

impl Blocks {
    pub fn new() -> Self {
        let mut chunk = vec![Header::blank(0, Header::NO_BLOCK, Form::Fixed), Op::blank()];
        // SAFETY: see `ops`, where the chunk goes.
        let nowhere = unsafe { Header::lay_out(&mut chunk) };
        let jump_cache = vec![nowhere; JUMP_CACHE_SLOTS].into_boxed_slice();
        let no_page = CodePage {
            key: Key {
                rip: 0,
                physical: Physical(0),
                user: false,
                is_movable: false,
            },
            second_frame: None,
            live: false,
        };
        Self {
            jump_cache: jump_cache
                .try_into()
                .unwrap_or_else(|_| unreachable!("the length is right")),
            ops: vec![chunk],
            code: Vec::new(),
            owners: Vec::new(),
            templates: Vec::new(),
            pages: vec![no_page],
            by_key: FxHashMap::default(),
            by_place: FxHashMap::default(),
            found: vec![None; FOUND_SLOTS],
            by_frame: FxHashMap::default(),
            unchecked_frames: FxHashMap::default(),
            cuts: FxHashMap::default(),
            cached_ops: 0,
            host: HostCode::default(),
            nowhere,
            headers: Vec::new(),
            kernel_pages: FxHashMap::default(),
            superblocks: Vec::new(),
            profile: Profile::default(),
            armed: Vec::new(),
            unlinked: None,
            refused: None,
            generation: 0,
        }
    }

    /// The target of every link that has none yet.
    pub fn nowhere(&self) -> Header {
        self.nowhere
    }

    /// The slot for the header of a block recently entered at `rip`. It may hold any other.
    #[inline(always)]
    pub fn recent(&mut self, rip: u64) -> &mut Header {
        &mut self.jump_cache[(rip ^ rip >> JUMP_CACHE_SHIFT) as usize % JUMP_CACHE_SLOTS]
    }

    /// The frames that hold blocks.
    pub fn frames(&self) -> impl Iterator<Item = Frame> {
        let with_blocks = self
            .by_frame
            .iter()
            .filter(|(_, code)| !code.pages.is_empty());
        with_blocks.map(|(&frame, _)| frame)
    }

    /// The numbers of the code pages in `frame`.
    pub fn pages_in(&self, frame: Frame) -> &[u32] {
        self.by_frame.get(&frame).map_or(&[], |code| &code.pages)
    }

    pub fn next_id(&self) -> u32 {
        self.code.len() as u32
    }

    /// The gate of the block's code page, unless there are too many.
    #[inline]
    pub fn slot_of(&self, header: Header) -> Option<u16> {
        self.owners[header.block_id() as usize].try_into().ok()
    }

    #[inline(always)]
    pub fn header(&self, id: u32) -> Option<Header> {
        self.headers[id as usize]
    }

    /// The address and the frame of a code page.
    pub fn place_of(&self, page: u16) -> (Virtual, Frame) {
        let key = self.pages[usize::from(page)].key;
        (Virtual(key.rip), key.physical.frame())
    }

    pub(super) fn is_live(&self, page: u16) -> bool {
        self.pages[usize::from(page)].live
    }

    /// The number of the block at `offset` in a code page.
    pub fn find_in(&self, page: u32, offset: usize) -> Option<u32> {
        self.by_place.get(&(page, offset as u16)).copied()
    }

    /// The number of the live block at `key`, and its second frame.
    pub fn find(&self, key: Key) -> Option<(u32, Option<Frame>)> {
        let id = self.find_in(*self.by_key.get(&key.at(0))?, key.physical.offset())?;
        let page = &self.pages[self.owners[id as usize] as usize];
        page.live.then_some((id, page.second_frame))
    }

    fn found_slot(start: Physical) -> usize {
        (start.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - FOUND_SLOTS.ilog2())) as usize
    }

    pub(super) fn forget_found(&mut self, start: Physical) {
        self.found[Self::found_slot(start)] = None;
    }

    /// The live block at `key` and its gate, if it was [remembered](Self::remember) lately.
    #[inline]
    pub fn recall(&self, key: Key) -> Option<(Header, u16)> {
        let found = self.found[Self::found_slot(key.physical)]?;
        let page = &self.pages[usize::from(found.page)];
        (page.live && page.key.at(found.offset.into()) == key).then_some((found.header, found.page))
    }

    /// For the live block at `key`, which lies within one page.
    pub fn remember(&mut self, key: Key, header: Header) {
        let offset = key.physical.offset() as u16;
        let found = self.slot_of(header).map(|page| Found {
            header,
            page,
            offset,
        });
        self.found[Self::found_slot(key.physical)] = found;
    }

    fn add_page(&mut self, key: Key, second_frame: Option<Frame>) -> u32 {
        let page = self.pages.len() as u32;
        self.pages.push(CodePage {
            key,
            second_frame,
            live: true,
        });
        for frame in [key.physical.frame()].into_iter().chain(second_frame) {
            self.by_frame.entry(frame).or_default().pages.push(page);
        }
        page
    }

    /// The live code page in which `key` lies, which may be a new one.
    pub(super) fn page_for(&mut self, key: Key) -> u32 {
        let first = key.at(0);
        if let Some(&page) = self.by_key.get(&first) {
            return page;
        }
        let page = self.add_page(first, None);
        self.by_key.insert(first, page);
        if !key.user {
            self.kernel_pages.insert(Virtual(first.rip), page);
        }
        page
    }

    /// Gives a new block its number. It can be found in the code page `found_in`.
    pub(super) fn number(&mut self, code: Code, owner: u32, found_in: Option<u32>) -> u32 {
        let id = self.next_id();
        if let Some(page) = found_in {
            self.by_place
                .insert((page, code.physical.offset() as u16), id);
        }
        self.owners.push(owner);
        self.code.push(code);
        self.headers.push(None);
        self.superblocks.push(None);
        id
    }

    /// Stores a block. One that is not `lasting` runs once and cannot be found again.
    pub fn insert(
        &mut self,
        ops: &mut Vec<Op>,
        key: Key,
        code: Code,
        second_frame: Option<Frame>,
        lasting: bool,
    ) -> Header {
        let page = self.page_for(key);
        let owner = if second_frame.is_some() {
            self.add_page(key, second_frame)
        } else {
            page
        };
        let start = code.physical.offset();
        let first = (code.physical.frame(), start..start + code.bytes.len());
        for (frame, bytes) in [first]
            .into_iter()
            .chain(second_frame.map(|frame| (frame, 0..15)))
        {
            self.by_frame.entry(frame).or_default().lines |= lines_of(bytes);
        }
        let id = self.number(code, owner, lasting.then_some(page));
        self.store(id, ops)
    }

    pub(super) fn store(&mut self, id: u32, ops: &mut Vec<Op>) -> Header {
        // The bookkeeping of a block weighs about as much as four operations.
        self.cached_ops += ops.len() + 4;
        if self
            .ops
            .last()
            .is_none_or(|chunk| chunk.len() + ops.len() > chunk.capacity())
        {
            let len = CHUNK_OPS[usize::from(self.ops.len() > SMALL_CHUNKS)];
            let chunk = Vec::<Op>::with_capacity(len);
            wish_for_huge_pages(chunk.as_ptr().cast(), len * size_of::<Op>());
            self.ops.push(chunk);
        }
        let chunk = self.ops.last_mut().expect("there is one");
        let start = chunk.len();
        chunk.append(ops);
        // SAFETY: see `ops`.
        let header = unsafe { Header::lay_out(&mut chunk[start..]) };
        header.set_slot(self.owners[id as usize].try_into().unwrap_or(UNCHECKED));
        self.headers[id as usize] = Some(header);
        header
    }

    /// Sends a block through the dispatcher whenever it could be at the breakpoint.
    pub fn arm(&mut self, header: Header) {
        if header.slot() != UNCHECKED {
            self.armed.push(header);
            self.host.arm(header, header.slot(), true);
            header.set_slot(UNCHECKED);
        }
    }

    pub fn disarm(&mut self) {
        while let Some(header) = self.armed.pop() {
            header.set_slot(self.slot_of(header).unwrap_or(UNCHECKED));
            self.host.arm(header, header.slot(), false);
        }
    }

    /// Makes a write to `bytes` of `frame` count as a write to code.
    pub fn depend_on(&mut self, frame: Frame, bytes: Range<usize>) {
        self.by_frame.entry(frame).or_default().lines |= lines_of(bytes);
    }

    /// Drops the blocks of `frame` if `bytes` may hold code, and gives their code pages.
    pub(super) fn invalidate(&mut self, frame: Frame, bytes: Range<usize>) -> Option<Vec<u32>> {
        let code = self.by_frame.get(&frame);
        if code.is_some_and(|code| code.lines & lines_of(bytes) == 0) {
            return None;
        }
        let pages = self.by_frame.remove(&frame).unwrap_or_default().pages;
        Some(self.drop_pages(pages))
    }

    fn drop_pages(&mut self, pages: Vec<u32>) -> Vec<u32> {
        for &number in &pages {
            let page = &mut self.pages[number as usize];
            page.live = false;
            if page.second_frame.is_none() {
                self.by_key.remove(&page.key);
            }
        }
        pages
    }

    /// Notes that user mode runs `frame` at `page`. Gives whether it is movable, and the fixed code pages that were
    /// dropped if it has just become so.
    pub(super) fn place(&mut self, frame: Frame, page: Virtual) -> (bool, Option<Vec<u32>>) {
        let code = self.by_frame.entry(frame).or_default();
        match code.placement {
            Placement::Nowhere => code.placement = Placement::Only(page),
            // A link from movable code could not serve both kinds.
            Placement::Only(other) if other != page => {
                code.placement = Placement::Several;
                let fixed = std::mem::take(&mut code.pages);
                return (true, Some(self.drop_pages(fixed)));
            }
            _ => {}
        }
        (code.placement == Placement::Several, None)
    }

    pub(super) fn clear(&mut self) {
        let mut by_frame = std::mem::take(&mut self.by_frame);
        for code in by_frame.values_mut() {
            code.pages = Vec::new();
        }
        *self = Self {
            by_frame,
            generation: self.generation + 1,
            ..Self::new()
        };
    }

    pub fn is_full(&self) -> bool {
        self.cached_ops > MAX_CACHED_OPS
            || self.pages.len() + SPARE_PAGES > u16::MAX.into()
            || self.host.arena.is_full()
    }
}
