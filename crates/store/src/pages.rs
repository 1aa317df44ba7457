//! The append-only file of pages.
//!
//! A checkpoint finds a frame's page through two levels: its own root, and a leaf for each 512 frames.
//! Leaves are stored like any other page, so checkpoints share the ones that did not change, and a
//! look-up costs the same however long the recording is.
//!
//! A *reference* is a u64: an offset into `pages` in the upper 48 bits, and a length in the lower 16. Zero stands
//! for a page of zeros. At the offset lie that many bytes, which are an LZ4 block unless there are 4,096, and then
//! their checksum, seeded with the id XOR the reference.
//!
//! A checkpoint's root has a reference for each 2 MiB of the physical address space. It leads to a *leaf*: a
//! page of 512 references, one for each frame. Checkpoints share the leaves that did not change, so finding a
//! page costs the same in every checkpoint. Equal pages are stored once, as long as the producer remembers them:
//! it keeps digests for at least a tenth of the guest's frames.

use crate::{Error, FileKind, HEADER_BYTES, file::read_error};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use std::{
    fs::File,
    hash::{BuildHasher, RandomState},
    io::{BufWriter, Write},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::PathBuf,
};
use tracefan_arch::{Frame, Layout, PAGE_SIZE, Page};
use xxhash_rust::{
    const_xxh3::const_custom_default_secret,
    xxh3::{xxh3_64_with_seed, xxh3_128_with_secret},
};

pub(crate) const LEAF_FRAMES: usize = PAGE_SIZE / 8;
const CHECKSUM_BYTES: usize = 8;
/// Neighbours in the file are fetched by one read of at most this size.
const MAX_READ: u64 = 256 << 10;
/// Reading this much that nobody wants is cheaper than another system call.
const MAX_GAP: u64 = 8 << 10;

/// Where a page lies in the file: its offset, above 16 bits of length. Zero stands for a page of zeros.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct PageRef(u64);

pub(crate) type Leaf = [PageRef; LEAF_FRAMES];

impl PageRef {
    pub const ZERO: Self = Self(0);
    /// Left out of a bundle. It lies beyond any file, so it cannot be read by mistake.
    pub const ABSENT: Self = Self(u64::MAX);

    fn offset(self) -> u64 {
        self.0 >> 16
    }

    fn end(self) -> u64 {
        self.offset() + (self.0 & 0xffff) + CHECKSUM_BYTES as u64
    }
}

pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(0)
}

/// Identifies a page's contents within one run of the producer. Zero stands for a page of zeros.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PageDigest(u128);

/// Tells which pages differ from the version that was last stored.
pub struct ChangeFilter {
    /// Random, so that a guest cannot prepare two pages with one digest.
    secret: [u8; 192],
    stored: Vec<u128>,
}

impl ChangeFilter {
    pub fn new(layout: Layout) -> Self {
        Self {
            secret: const_custom_default_secret(random()),
            stored: vec![0; layout.frame_limit()],
        }
    }

    /// The digest of `page`, if it is not what `frame` held before. It then counts as stored.
    pub fn changed(&mut self, frame: Frame, page: &Page) -> Option<PageDigest> {
        let digest = if *page == [0; PAGE_SIZE] {
            0
        } else {
            xxh3_128_with_secret(page, &self.secret)
        };
        (std::mem::replace(&mut self.stored[frame.index()], digest) != digest)
            .then_some(PageDigest(digest))
    }
}

pub(crate) struct PageWriter {
    path: PathBuf,
    file: BufWriter<File>,
    seed: u64,
    pub len: u64,
    current: Vec<PageRef>,
    root: Vec<PageRef>,
    changed_leaves: Vec<bool>,
    /// The pages stored lately, in two generations, so that memory does not grow with the recording.
    known: [FxHashMap<PageDigest, PageRef>; 2],
    packed: Vec<u8>,
}

impl PageWriter {
    /// Creates the file and locks it. Of two producers that race for a directory, one fails here.
    pub fn create(path: PathBuf, seed: u64, layout: Layout) -> Result<Self, Error> {
        let file = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&path);
        let file = file.map_err(Error::io("create", &path))?;
        // A file system without locks only loses the telling of a live recording from a crashed one.
        let _ = file.lock();
        let mut file = BufWriter::with_capacity(1 << 20, file);
        file.write_all(&FileKind::Pages.header())
            .map_err(Error::io("write", &path))?;
        let leaves = layout.frame_limit().div_ceil(LEAF_FRAMES);
        Ok(Self {
            path,
            file,
            seed,
            len: HEADER_BYTES as u64,
            current: vec![PageRef::ZERO; leaves * LEAF_FRAMES],
            root: vec![PageRef::ZERO; leaves],
            changed_leaves: vec![false; leaves],
            known: Default::default(),
            packed: vec![0; lz4_flex::block::get_maximum_output_size(PAGE_SIZE)],
        })
    }

    pub fn append(&mut self, page: &Page) -> Result<PageRef, Error> {
        let len = lz4_flex::block::compress_into(page, &mut self.packed).unwrap_or(PAGE_SIZE);
        let bytes = if len < PAGE_SIZE {
            &self.packed[..len]
        } else {
            page
        };
        let stored = PageRef(self.len << 16 | bytes.len() as u64);
        let checksum = xxh3_64_with_seed(bytes, self.seed ^ stored.0);
        (self.file.write_all(bytes))
            .and_then(|()| self.file.write_all(&checksum.to_le_bytes()))
            .map_err(Error::io("write", &self.path))?;
        self.len = stored.end();
        Ok(stored)
    }

    pub fn append_leaf(&mut self, leaf: &Leaf) -> Result<PageRef, Error> {
        let mut page = [0; PAGE_SIZE];
        for (bytes, entry) in page.as_chunks_mut().0.iter_mut().zip(leaf) {
            *bytes = entry.0.to_le_bytes();
        }
        self.append(&page)
    }

    pub fn put(&mut self, frame: Frame, digest: PageDigest, page: &Page) -> Result<(), Error> {
        let mut stored = PageRef::ZERO;
        if digest.0 != 0 {
            let known = self
                .known
                .iter()
                .find_map(|known| known.get(&digest).copied());
            stored = known.map_or_else(|| self.append(page), Ok)?;
            if self.known[0].len() >= (self.current.len() / 10).max(50_000) {
                self.known.swap(0, 1);
                self.known[0].clear();
            }
            self.known[0].insert(digest, stored);
        }
        self.current[frame.index()] = stored;
        self.changed_leaves[frame.index() / LEAF_FRAMES] = true;
        Ok(())
    }

    /// Stores the changed leaves, and gives the root of all that was put.
    pub fn commit(&mut self, durable: bool) -> Result<&[PageRef], Error> {
        for leaf in 0..self.root.len() {
            if std::mem::take(&mut self.changed_leaves[leaf]) {
                let entries = self.current.as_chunks().0[leaf];
                self.root[leaf] = self.append_leaf(&entries)?;
            }
        }
        (self.file.flush())
            .and_then(|()| {
                if durable {
                    self.file.get_ref().sync_data()
                } else {
                    Ok(())
                }
            })
            .map_err(Error::io("write", &self.path))?;
        Ok(&self.root)
    }
}

/// Reads with `pread` rather than a mapping, so that a file cut short is an error and not a signal.
pub(crate) struct PageReader {
    pub path: PathBuf,
    file: File,
    seed: u64,
}

impl PageReader {
    pub fn open(path: PathBuf, seed: u64) -> Result<Self, Error> {
        Ok(Self {
            file: FileKind::Pages.open(&path)?.0,
            path,
            seed,
        })
    }

    fn unpack(&self, stored: PageRef, bytes: &[u8], page: &mut Page) -> Result<(), Error> {
        let (bytes, checksum) = bytes.split_at(bytes.len() - CHECKSUM_BYTES);
        let intact = xxh3_64_with_seed(bytes, self.seed ^ stored.0).to_le_bytes() == checksum;
        if intact && bytes.len() == PAGE_SIZE {
            page.copy_from_slice(bytes);
        } else if !intact || lz4_flex::block::decompress_into(bytes, page).ok() != Some(PAGE_SIZE) {
            return Err(Error::damaged(
                &self.path,
                format!("the page at offset {} is wrong", stored.offset()),
            ));
        }
        Ok(())
    }

    /// Hands each of the `wanted` pages to `take`, in the order of the file. Gives the bytes read.
    pub fn read_all<T: Copy>(
        &self,
        wanted: &mut [(PageRef, T)],
        mut take: impl FnMut(T, &Page),
    ) -> Result<u64, Error> {
        wanted.sort_unstable_by_key(|(stored, _)| *stored);
        let (zeros, mut rest) =
            wanted.split_at(wanted.partition_point(|(stored, _)| *stored == PageRef::ZERO));
        let mut page = [0; PAGE_SIZE];
        for &(_, tag) in zeros {
            take(tag, &page);
        }
        let mut buffer = Vec::new();
        let mut total = 0;
        while let Some((first, _)) = rest.first() {
            let start = first.offset();
            let mut end = first.end();
            let mut count = 1;
            while let Some((next, _)) = rest.get(count).filter(|(next, _)| {
                next.offset() <= end + MAX_GAP && next.end() <= start + MAX_READ
            }) {
                end = end.max(next.end());
                count += 1;
            }
            buffer.resize(buffer.len().max((end - start) as usize), 0);
            self.file
                .read_exact_at(&mut buffer[..(end - start) as usize], start)
                .map_err(read_error(&self.path))?;
            for &(stored, tag) in &rest[..count] {
                self.unpack(
                    stored,
                    &buffer[(stored.offset() - start) as usize..(stored.end() - start) as usize],
                    &mut page,
                )?;
                take(tag, &page);
            }
            rest = &rest[count..];
            total += end - start;
        }
        Ok(total)
    }

    pub fn leaf(&self, stored: PageRef) -> Result<Leaf, Error> {
        let mut leaf = [PageRef::ZERO; LEAF_FRAMES];
        self.read_all(&mut [(stored, ())], |(), page| {
            leaf =
                std::array::from_fn(|index| PageRef(u64::from_le_bytes(page.as_chunks().0[index])));
        })?;
        Ok(leaf)
    }
}
