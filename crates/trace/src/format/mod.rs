//! The coding of a trace.
//!
//! A *path* is one way through a block: how many instructions ran, and how many data accesses. It
//! is defined once. After that a record is the path's number, or less if the same path came next before,
//! and each address is its distance from the last one at that place in the path. Writer and reader keep
//! the same [`Predictor`], and zstd packs what is left, each kind of byte in a stream of its own.
//!
//! What ran as host code comes as the *passages* of a [compact](tracefan_arch::trace::compact) trace, which are
//! predicted like paths.
//!
//! # The file
//!
//! After its header a trace file is a series of chunks: a u32 length, the body, and a checksum of the body. The
//! first checksum is seeded with the id plus N, and each later one with the one before. An empty body ends the
//! file. The first body is the filter. Its first byte is 0 for both modes, 1 for user and 2 for kernel mode, plus 4
//! if the trace has values, plus 8 if it is of a range of instructions, plus 16, plus 128. The *geometry* follows: two bytes, the logarithms
//! of the number of anchor sites, and of the TLB's entries for each mode. Before version 3 there is no 128, and they are 17
//! and 14. A range follows as seven u64: the
//! interval from which it counts, its two numbers, and for each of them its interval and its number within that.
//! With 32 in the first byte, the pid, the thread, the function and the region follow as texts, each after its u32 length.
//! With 64, a byte for the CPU follows.
//! The rest is the name of the process in UTF-8, if there is one.
//!
//! Any other body has streams 0 to 7, then stream 8 if the trace has values, then streams 9 and 10. Each is its
//! compressed length and its length (two u32) and a zstd frame. Stream 8 has the bytes that each access reads and then
//! those that it writes, for every iteration. Version 1 lacks the 16, streams 9 and 10, and passages.
//!
//! Stream 7 has the changes of task: three u32 (the number of records in the chunk before it, the process id and the
//! thread id), then the names of the process and the thread, each ended by a zero byte. A *record* is a load of CR3, a turn,
//! or a path or passage taken, unless that is a run of no instructions.
//!
//! A *block* is up to 48 consecutive instructions. A *path* is one way through a block, and has a *site* for each
//! data access. Blocks are numbered from 0 and paths from 1 as they are defined, and last over all chunks of the
//! file. A *number* is an unsigned LEB128; *zigzag* maps 0, −1, 1, … to 0, 1, 2, ….
//!
//! Stream 0, the flow, has one byte for each step of the reader:
//!
//! | Byte | Meaning |
//! |---|---|
//! | 0, 1 | Take the path that last followed the previous path, or the different one before that. |
//! | 2 | Take the path whose number is next in stream 3. |
//! | 3 | Define a path from stream 4 and take it: kind, detail (a byte each), the number of accesses, and how many blocks back its block was defined (1 is the latest). |
//! | 4 | Define a block from stream 4: zigzag address, frame number, a byte that is 1 for user mode, a byte for the count of instructions, a length byte for each, and their bytes. |
//! | 5 | CR3 is loaded with the frame whose number is next in stream 5. |
//! | 6 | Forget all blocks, paths, fragments, passages and predictions, but not what passages know. |
//! | 7 to 15 | See passages. |
//! | 16 | The turn of the CPU whose number is next in stream 5 starts. |
//!
//! | Kind | The path is | Detail |
//! |---|---|---|
//! | 0 | a *run*: the first instructions of its block | their count; with 0, the next run has these accesses too |
//! | 1 | a repeated string instruction; the iterations are next in stream 5, the accesses are those of the first, and each later one moves them by their size | bit 0: backward; bit 1: it completed |
//! | 2, 3, 4 | a device interrupt, an exception, a software interrupt; its block is ignored | the vector |
//!
//! Each site of a path that is taken reads from stream 1:
//!
//! | Byte | Meaning |
//! |---|---|
//! | 254 | The site's new shape is in stream 6: the position of its instruction in the block from 1, the kind (0 read, 1 write, 2 modify), and the size as a number. Read another byte. |
//! | 255 | The number of the access's frame is in stream 6. Read another byte. |
//! | 246 to 253 | The distance is the next 1 to 8 bytes of stream 2. |
//! | below 246 | The distance itself. |
//!
//! The distance is the zigzag difference from the site's last virtual address, which starts at 0. The physical
//! address is the virtual one plus an offset from a table of 65,536, indexed by `(address >> 12 ^ address >> 28)`
//! modulo its size. Offsets start at 0, and byte 255 sets one.
//!
//! # Passages
//!
//! What ran as host code is stored without the addresses that a reader can derive. A *fragment* is a part of a block, with
//! its accesses. A *passage* is one way from the start of a fragment out of it, and is a run. Both are numbered like
//! blocks and paths. A reader knows a stack pointer, the last address of each *anchor site*, and the frame of each
//! entry of a TLB, all 0 at first.
//!
//! | Byte of the flow | Meaning |
//! |---|---|
//! | 7 | Add the zigzag number that is next in stream 5 to the stack pointer. |
//! | 8 | The next two numbers of stream 5 are an entry of the TLB, and its new frame. |
//! | 9 | Define a fragment from stream 4: how many blocks back its block was defined, its first anchor site, a byte for the count of its accesses, and for each a shape as in stream 6 and a derived address. |
//! | 10 | Define a passage from stream 4 and take it: how many fragments back its fragment was defined; a byte each for its anchors, its accesses and its instructions; and the derived stack pointer at its end. |
//! | 11 | Take the passage whose number is next in stream 3. |
//! | 12 to 15 | Take one of the last four passages that byte 10 or 11 took after the previous passage. 12 is the newest. |
//!
//! A passage may leave its fragment early, so it says how many of the fragment's anchors and accesses it makes. Anchor *k* has the fragment's first site plus *k*, modulo
//! the number of sites. It reads a distance from streams 9 and 10, as a site of a path does from 1 and 2, and its address
//! is the site's new one. A *derived* address is a byte for its origin and a zigzag number for its offset. Origin 0 is
//! zero, 1 the stack pointer at the start of the passage, and 2 + *k* the address of anchor *k*. An access lies in the frame of
//! the entry `address >> 12`, modulo the entries of one mode; those of user mode come after the kernel's.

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
/// Forgets all blocks, paths, fragments and passages.
const RESET: u8 = 6;
const STACK_MOVED: u8 = 7;
const TLB_FILLED: u8 = 8;
const NEW_FRAGMENT: u8 = 9;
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
/// A fragment weighs as much as this many of its accesses.
const FRAGMENT_PARTS: usize = 4;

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

    /// Counts the definition of a fragment or a passage that has this many parts.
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
