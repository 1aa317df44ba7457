//! The coding of a trace; `docs/formats.md` specifies it.
//!
//! A *path* is one way through a block: how many instructions ran, and how many data accesses. It
//! is defined once. After that a record is the path's number, or less if the same path came next before,
//! and each address is its distance from the last one at that place in the path. Writer and reader keep
//! the same [`Predictor`], and zstd packs what is left, each kind of byte in a stream of its own.
//!
//! What ran as host code comes as the *passages* of a [compact](tracefan_arch::trace::compact) trace, which are
//! predicted like paths.

mod decode;
mod encode;
mod lanes;
mod passages;
mod stream;

pub use decode::Decoder;
pub use encode::Encoder;

use tracefan_arch::trace::{AccessKind, Record, Shape};

pub const STREAMS: usize = 9;
/// A trace without passages has only so many.
pub const PLAIN_STREAMS: usize = 7;
/// A byte for each record.
const FLOW: usize = 0;
/// A byte for each access.
const STRIDES: usize = 1;
/// The distances that do not fit into that byte.
const DISTANCES: usize = 2;
/// The numbers of paths that were not predicted.
const PATHS: usize = 3;
const DEFINITIONS: usize = 4;
/// Iterations, the frames of address spaces, the numbers of CPUs, moves of the stack and fills of the TLB.
const COUNTS: usize = 5;
/// The new shapes and frames that the strides announce.
const CHANGES: usize = 6;
/// A byte for each anchor of a passage, and the distances that do not fit into that.
const ANCHOR_STRIDES: usize = 7;
const ANCHOR_DISTANCES: usize = 8;

// The kinds of path. Interrupts have one for each `InterruptKind`.
const RUN: u8 = 0;
const REPEAT: u8 = 1;
const INTERRUPT: u8 = 2;

// Bytes of the flow. 0 and 1 stand for the two paths that last followed the previous one.
const KNOWN_PATH: u8 = 2;
const NEW_PATH: u8 = 3;
const NEW_BLOCK: u8 = 4;
const ADDRESS_SPACE: u8 = 5;
/// Forgets all blocks, paths, stretches and passages.
const RESET: u8 = 6;
const STACK_MOVED: u8 = 7;
const TLB_FILLED: u8 = 8;
const NEW_STRETCH: u8 = 9;
const NEW_PASSAGE: u8 = 10;
const KNOWN_PASSAGE: u8 = 11;
/// These stand for the [`Successors`] of the previous passage.
const FIRST_SUCCESSOR: u8 = 12;
const LAST_SUCCESSOR: u8 = 15;
const CPU: u8 = 16;

// Bytes of the strides. Lower ones are a distance, zigzag-coded.
/// This and the next seven: the distance has 1 to 8 bytes in its own stream.
const FAR: u8 = 246;
/// The site gets a new shape. The access's own byte follows.
const RESHAPE: u8 = 254;
/// The access's page gets a new frame. Its own byte follows.
const REMAP: u8 = 255;

const PAGE_SLOTS: usize = 1 << 16;
/// Writers reset before they define more, which bounds the memory that a reader needs.
const MAX_SITES: usize = 1 << 22;
const MAX_CODE_BYTES: usize = 64 << 20;
/// A stretch weighs as much as this many of its accesses.
const STRETCH_PARTS: usize = 4;

/// One access of a path.
#[derive(Clone, Copy)]
struct Site {
    shape: Shape,
    last: u64,
}

/// A path's kind, a detail (the instructions, the flags of a repetition, or the vector), the number of its
/// accesses, and its block, all in one word.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Definition(u64);

impl Definition {
    #[inline(always)]
    fn new(kind: u8, detail: u8, accesses: u16, block: u32) -> Self {
        Self(
            u64::from(kind)
                | u64::from(detail) << 8
                | u64::from(accesses) << 16
                | u64::from(block) << 32,
        )
    }

    #[inline(always)]
    fn parts(self) -> (u8, u8, u16, u32) {
        (
            self.0 as u8,
            (self.0 >> 8) as u8,
            (self.0 >> 16) as u16,
            (self.0 >> 32) as u32,
        )
    }

    #[inline(always)]
    fn accesses(self) -> usize {
        self.parts().2.into()
    }
}

#[derive(Clone, Copy)]
struct Path {
    definition: Definition,
    first_site: u32,
    /// The paths that followed this one, the latest first.
    successors: [u32; 2],
}

struct Predictor {
    /// Path 0 is the one before the first, and is never taken.
    paths: Vec<Path>,
    sites: Vec<Site>,
    previous: u32,
    /// For the low bits of a virtual page number: its physical address minus its virtual one.
    offsets: Box<[u64; PAGE_SLOTS]>,
    /// What the definitions so far take, roughly.
    code_bytes: usize,
}

impl Predictor {
    fn new() -> Self {
        let start = Path {
            definition: Definition(u64::MAX),
            first_site: 0,
            successors: [0; 2],
        };
        let offsets = vec![0; PAGE_SLOTS]
            .into_boxed_slice()
            .try_into()
            .expect("the length is right");
        Self {
            paths: vec![start],
            sites: Vec::new(),
            previous: 0,
            offsets,
            code_bytes: 0,
        }
    }

    fn is_over(&self, factor: usize) -> bool {
        self.paths.len() + self.sites.len() > factor * MAX_SITES
            || self.code_bytes > factor * MAX_CODE_BYTES
    }

    fn count_code(&mut self, bytes: usize) {
        self.code_bytes += bytes + 64;
    }

    /// Counts the definition of a stretch or a passage that has this many parts.
    fn count_parts(&mut self, parts: usize) {
        self.code_bytes += 8 * parts;
    }

    fn define(&mut self, definition: Definition) -> u32 {
        self.paths.push(Path {
            definition,
            first_site: self.sites.len() as u32,
            successors: [0; 2],
        });
        let blank = Site {
            shape: Shape {
                size: 0,
                kind: AccessKind::Read,
                instruction: 0,
            },
            last: 0,
        };
        self.sites
            .resize(self.sites.len() + definition.accesses(), blank);
        self.paths.len() as u32 - 1
    }

    #[inline(always)]
    fn successors(&self) -> [u32; 2] {
        self.paths[self.previous as usize].successors
    }

    /// Gives the path's first site.
    #[inline(always)]
    fn take(&mut self, path: u32) -> u32 {
        let successors = &mut self.paths[self.previous as usize].successors;
        let [latest, earlier] = *successors;
        *successors = [
            path,
            std::hint::select_unpredictable(latest == path, earlier, latest),
        ];
        self.previous = path;
        self.paths[path as usize].first_site
    }
}

/// Passages that have followed one, the newest first. They change only when another follows, which spares the
/// encoder a store for each passage.
#[derive(Clone, Copy, Default)]
#[repr(align(16))]
struct Successors([u32; 4]);

impl Successors {
    #[inline(always)]
    fn add(&mut self, newest: u32) {
        let [a, b, c, _] = self.0;
        self.0 = [newest, a, b, c];
    }
}

#[inline(always)]
fn page_slot(address: u64) -> usize {
    (address >> 12 ^ address >> 28) as usize % PAGE_SLOTS
}

#[inline(always)]
fn zigzag(distance: u64) -> u64 {
    distance << 1 ^ (distance as i64 >> 63) as u64
}

#[inline(always)]
fn unzigzag(coded: u64) -> u64 {
    coded >> 1 ^ (coded & 1).wrapping_neg()
}

#[cfg(test)]
mod tests;
