//! The coding of a trace; `docs/formats.md` specifies it.
//!
//! A *path* is one way through a block: how many instructions ran, and the shape of each data access. It
//! is defined once. After that a record is the path's number, or less if the same path came next before,
//! and each address is its distance from the last one at that place in the path. Writer and reader keep
//! the same [`Predictor`], and zstd packs what is left, each kind of byte in a stream of its own.

mod decode;
mod encode;

pub use decode::Decoder;
pub use encode::Encoder;

use tracefan_cpu::trace::{Record, Shape};

/// The streams of a chunk: the flow, with a byte for each record; the strides, with a byte for each access;
/// the distances that do not fit into that byte; and definitions, path numbers and all else that is rare.
pub const STREAMS: usize = 4;
const FLOW: usize = 0;
const RARE: usize = 3;

// Bytes of the flow. 0 and 1 stand for the two paths that last followed the previous one.
const KNOWN_PATH: u8 = 2;
const NEW_PATH: u8 = 3;
const NEW_BLOCK: u8 = 4;
const ADDRESS_SPACE: u8 = 5;
/// Forgets all blocks and paths.
const RESET: u8 = 6;

// Bytes of the strides. Lower ones are a distance, zigzag-coded.
const FAR: u8 = 254;
/// The page's physical address follows in the rare stream, and then the access's own byte.
const REMAP: u8 = 255;

const PAGE_SLOTS: usize = 1 << 16;
/// Writers reset before they define more, which bounds the memory that a reader needs.
const MAX_SITES: usize = 1 << 22;
const MAX_CODE_BYTES: usize = 64 << 20;

/// One access of a path.
#[derive(Clone, Copy)]
struct Site {
    shape: Shape,
    last: u64,
}

#[derive(Clone, Copy)]
struct Path {
    /// With the trace's own block number. The iterations of a repetition are coded apart, and zero here.
    record: Record,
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
            record: Record::AddressSpace { root: Default::default() },
            first_site: 0,
            successors: [0; 2],
        };
        let offsets = vec![0; PAGE_SLOTS].into_boxed_slice().try_into().expect("the length is right");
        Self { paths: vec![start], sites: Vec::new(), previous: 0, offsets, code_bytes: 0 }
    }

    fn is_over(&self, factor: usize) -> bool {
        self.paths.len() + self.sites.len() > factor * MAX_SITES || self.code_bytes > factor * MAX_CODE_BYTES
    }

    fn count_code(&mut self, bytes: usize) {
        self.code_bytes += bytes + 64;
    }

    fn define(&mut self, record: Record, shapes: impl Iterator<Item = Shape>) -> u32 {
        self.paths.push(Path { record, first_site: self.sites.len() as u32, successors: [0; 2] });
        self.sites.extend(shapes.map(|shape| Site { shape, last: 0 }));
        self.paths.len() as u32 - 1
    }

    #[inline(always)]
    fn successors(&self) -> [u32; 2] {
        self.paths[self.previous as usize].successors
    }

    #[inline(always)]
    fn take(&mut self, path: u32) {
        let successors = &mut self.paths[self.previous as usize].successors;
        *successors =
            [path, std::hint::select_unpredictable(successors[0] == path, successors[1], successors[0])];
        self.previous = path;
    }
}

#[inline(always)]
fn page_slot(address: u64) -> usize {
    (address >> 12 ^ address >> 28) as usize % PAGE_SLOTS
}

#[inline(always)]
fn accesses_of(record: Record) -> usize {
    match record {
        Record::Run { accesses, .. } => accesses.into(),
        Record::Repeat { accesses, .. } | Record::Interrupt { accesses, .. } => accesses.into(),
        Record::AddressSpace { .. } => 0,
    }
}

#[inline(always)]
fn zigzag(distance: u64) -> u64 {
    distance << 1 ^ (distance as i64 >> 63) as u64
}

#[inline(always)]
fn unzigzag(coded: u64) -> u64 {
    coded >> 1 ^ (coded & 1).wrapping_neg()
}
