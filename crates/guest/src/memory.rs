//! Reads guest memory without the guest, or its consumer's count of misses, noticing.

use rustc_hash::FxHashMap;
use std::{cell::RefCell, ops::Range};
use tracefan_arch::{Frame, Layout, PAGE_SIZE, Page, Physical, Ram, Virtual};
use tracefan_store::{Checkpoint, Error};

pub(crate) const PRESENT: u64 = 1;
const WRITABLE: u64 = 1 << 1;
pub(crate) const LARGE: u64 = 1 << 7;
pub(crate) const ADDRESS: u64 = 0x000f_ffff_ffff_f000;
/// Of the top-level table, for the vmalloc area at 0xffffc90000000000 (`Documentation/arch/x86/x86_64/mm.rst`).
const VMALLOC_ENTRY: u64 = 402;
const CACHED_PAGES: usize = 1024;

pub trait Memory {
    /// The range lies within one frame.
    fn read_in_frame(&self, start: Physical, into: &mut [u8]) -> Option<()>;

    /// The top-level page table.
    fn root(&self) -> Frame;
}

/// Cuts `len` bytes from `start` at page borders, into each part's address and its place in the whole.
pub fn page_parts(start: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let address = start.wrapping_add(done as u64);
        let part = done..len.min(done + PAGE_SIZE - Virtual(address).offset());
        done = part.end;
        (!part.is_empty()).then_some((address, part))
    })
}

/// The way of one address through the page tables.
#[derive(Clone, Copy, Default)]
pub struct Path {
    places: [Physical; 4],
    depth: usize,
    /// The last entry that was read, present or not.
    last_entry: Option<u64>,
    /// Where the address leads, if it is mapped.
    pub target: Option<Physical>,
}

impl Path {
    /// Where the entries lie that were looked at, from the top.
    pub fn entries(&self) -> impl Iterator<Item = Physical> + use<> {
        self.places.into_iter().take(self.depth)
    }

    /// Whether it ends in an empty entry, and so not in one for a page that is swapped out or protected.
    pub fn is_vacant(&self) -> bool {
        self.last_entry == Some(0)
    }
}

impl dyn Memory + '_ {
    pub(crate) fn physical<const N: usize>(&self, start: Physical) -> Option<[u8; N]> {
        let mut bytes = [0; N];
        for (address, part) in page_parts(start.0, N) {
            self.read_in_frame(Physical(address), &mut bytes[part])?;
        }
        Some(bytes)
    }

    /// With page-table isolation, user mode runs on a table that lacks the kernel. The one that has both is
    /// in the even frame before it, and only that has the vmalloc area.
    pub fn kernel_root(&self) -> Frame {
        let is_kernels = |root: Frame| {
            let entry = self.physical(Physical(root.start().0 + VMALLOC_ENTRY * 8));
            entry.is_some_and(|entry| u64::from_le_bytes(entry) & PRESENT != 0)
        };
        let root = self.root();
        let even = Frame(root.0 & !1);
        if root != even && !is_kernels(root) && is_kernels(even) {
            even
        } else {
            root
        }
    }

    /// Walks the page tables from `root`.
    pub fn path(&self, root: Frame, address: u64) -> Path {
        let mut path = Path::default();
        if !Virtual(address).is_canonical() {
            return path;
        }
        let mut table = root.start().0;
        for shift in [39, 30, 21, 12] {
            let place = Physical(table + (address >> shift) % 512 * 8);
            path.places[path.depth] = place;
            path.depth += 1;
            path.last_entry = self.physical(place).map(u64::from_le_bytes);
            let Some(entry) = path.last_entry.filter(|entry| entry & PRESENT != 0) else {
                break;
            };
            table = entry & ADDRESS;
            if shift == 12 || entry & LARGE != 0 {
                let within = (1 << shift) - 1;
                path.target = Some(Physical(table & !within | address & within));
                break;
            }
        }
        path
    }

    /// Where `address` leads, and whether it may be written.
    pub(crate) fn walk(&self, address: u64) -> Option<(Physical, bool)> {
        let path = self.path(self.kernel_root(), address);
        Some((path.target?, path.last_entry? & WRITABLE != 0))
    }

    pub fn translate(&self, address: u64) -> Option<Physical> {
        self.walk(address).map(|(physical, _)| physical)
    }

    /// Reads up to the first page that is not mapped, and gives the number of bytes read.
    pub fn read(&self, start: u64, into: &mut [u8]) -> usize {
        for (address, part) in page_parts(start, into.len()) {
            let done = part.start;
            let physical = self.translate(address);
            if physical
                .and_then(|it| self.read_in_frame(it, &mut into[part]))
                .is_none()
            {
                return done;
            }
        }
        into.len()
    }

    pub(crate) fn bytes(&self, start: u64, len: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; len];
        (self.read(start, &mut bytes) == len).then_some(bytes)
    }

    /// The word at `offset` in the structure at `base`.
    pub(crate) fn word(&self, base: u64, offset: u64) -> Option<u64> {
        Some(u64::from_le_bytes(
            self.bytes(base.wrapping_add(offset), 8)?.try_into().ok()?,
        ))
    }

    pub(crate) fn int(&self, base: u64, offset: u64) -> Option<u32> {
        Some(u32::from_le_bytes(
            self.bytes(base.wrapping_add(offset), 4)?.try_into().ok()?,
        ))
    }

    /// A C string, cut to `longest` bytes.
    pub(crate) fn string(&self, start: u64, longest: usize) -> Option<Vec<u8>> {
        let mut text = Vec::new();
        for (at, part) in page_parts(start, longest) {
            text.extend(self.bytes(at, part.len())?);
            if let Some(end) = memchr::memchr(0, &text) {
                text.truncate(end);
                break;
            }
        }
        Some(text)
    }
}

/// The memory of a checkpoint, read on demand.
pub struct Snapshot<'a> {
    pub(crate) checkpoint: &'a Checkpoint,
    pub(crate) layout: Layout,
    pages: RefCell<FxHashMap<Frame, Box<Page>>>,
    error: RefCell<Option<Error>>,
}

impl<'a> Snapshot<'a> {
    pub fn new(checkpoint: &'a Checkpoint, layout: Layout) -> Self {
        Self {
            checkpoint,
            layout,
            pages: Default::default(),
            error: Default::default(),
        }
    }

    /// Fails if a read gave `None` because the recording is damaged.
    pub fn check(&self) -> Result<(), Error> {
        self.error.take().map_or(Ok(()), Err)
    }

    /// The contents of `frames`, one after the other.
    pub(crate) fn concatenate(&self, frames: &[Frame]) -> Result<Vec<u8>, Error> {
        let places: FxHashMap<Frame, usize> = frames.iter().copied().zip(0..).collect();
        let mut bytes = vec![0; frames.len() * PAGE_SIZE];
        self.checkpoint
            .read(&frames.iter().copied().collect(), |frame, page| {
                bytes[places[&frame] * PAGE_SIZE..][..PAGE_SIZE].copy_from_slice(page);
            })?;
        Ok(bytes)
    }
}

impl Memory for Snapshot<'_> {
    fn read_in_frame(&self, start: Physical, into: &mut [u8]) -> Option<()> {
        let frame = Some(start.frame()).filter(|&frame| self.layout.contains(frame))?;
        let mut pages = self.pages.borrow_mut();
        if !pages.contains_key(&frame) {
            if pages.len() == CACHED_PAGES {
                pages.clear();
            }
            let keep = |frame, page: &Page| drop(pages.insert(frame, Box::new(*page)));
            if let Err(error) = self.checkpoint.read(&[frame].into_iter().collect(), keep) {
                self.error.replace(Some(error));
            }
        }
        into.copy_from_slice(&pages.get(&frame)?[start.offset()..][..into.len()]);
        Some(())
    }

    fn root(&self) -> Frame {
        Physical(self.checkpoint.state.system.cr3 & ADDRESS).frame()
    }
}

/// The memory of a consumer. What it has not loaded is still as in the checkpoint.
pub struct Running<'a> {
    pub ram: &'a Ram,
    pub loaded: &'a dyn Fn(Frame) -> bool,
    pub root: Frame,
    pub start: &'a Snapshot<'a>,
}

impl Memory for Running<'_> {
    fn read_in_frame(&self, start: Physical, into: &mut [u8]) -> Option<()> {
        if !self.ram.layout().contains(start.frame()) || !(self.loaded)(start.frame()) {
            return self.start.read_in_frame(start, into);
        }
        self.ram.read(start, into);
        Some(())
    }

    fn root(&self) -> Frame {
        self.root
    }
}
