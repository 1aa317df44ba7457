//! The framing of files: a magic, a format version, and sections that each have a checksum.
//!
//! | Field | |
//! |---|---|
//! | u32 | compressed length |
//! | u32 | length, at most 256 MiB |
//! | bytes | one LZ4 block |
//! | u64 | checksum of the three fields above |
//!
//! The checksum's seed is 0 for the header, the id for `ending` and `bundle`, and the id plus N for numbered files, so a
//! file from another place or recording is noticed.
//!
//! A working set is a Roaring bitmap of frame numbers in the portable serialisation. A second one may follow it, of the
//! frames that may have been written; without it, all count as such. All else is bincode 2 in its
//! standard configuration, of these types: `(u64, Header)`; `Vec<StoredCpu>`; `Vec<u64>`;
//! `IntervalStats`; `Ending`; `Receipt`. There is a `StoredCpu` for each CPU, with its registers and a list for further
//! state. That is empty, but for an entry 1 without bytes at the CPU whose turn it is, unless that is the first.

use crate::{Error, create_private};
use serde::{Serialize, de::DeserializeOwned};
use std::{
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub const HEADER_BYTES: usize = 12;
const MAX_SECTION_BYTES: usize = 256 << 20;
/// LZ4 cannot shrink anything further than this.
const MAX_RATIO: usize = 256;

#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum FileKind {
    Header = b'H',
    Pages = b'P',
    Checkpoint = b'C',
    Interval = b'I',
    Ending = b'E',
    Attachment = b'A',
    Trace = b'T',
    Receipt = b'R',
    Bundle = b'B',
    Options = b'O',
    Part = b'V',
}

impl FileKind {
    /// The format version in which files of this kind are written. All earlier ones are read too.
    fn version(self) -> u32 {
        match self {
            Self::Header | Self::Interval | Self::Trace => 3,
            Self::Checkpoint | Self::Receipt => 2,
            Self::Pages
            | Self::Ending
            | Self::Attachment
            | Self::Bundle
            | Self::Options
            | Self::Part => 1,
        }
    }

    pub fn header(self) -> [u8; HEADER_BYTES] {
        let mut header = *b"TRACEFN.....";
        header[7] = self as u8;
        header[8..].copy_from_slice(&self.version().to_le_bytes());
        header
    }

    /// Opens a file of this kind, and reads past its magic and its version, which it gives too.
    pub fn open(self, path: &Path) -> Result<(File, u32), Error> {
        // Opening a named pipe would wait for ever.
        if !fs::metadata(path)
            .map_err(Error::io("open", path))?
            .is_file()
        {
            return Err(Error::damaged(path, "it is not a regular file"));
        }
        let mut file = File::open(path).map_err(Error::io("open", path))?;
        let mut header = [0; HEADER_BYTES];
        file.read_exact(&mut header).map_err(read_error(path))?;
        let [.., a, b, c, d] = header;
        match u32::from_le_bytes([a, b, c, d]) {
            _ if header[..8] != self.header()[..8] => {
                Err(Error::damaged(path, "its magic is wrong"))
            }
            0 => Err(Error::damaged(path, "its format version is 0")),
            found if found <= self.version() => Ok((file, found)),
            found => Err(Error::Newer {
                path: path.into(),
                found,
                supported: self.version(),
            }),
        }
    }
}

pub(crate) fn read_error(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |error| match error.kind() {
        io::ErrorKind::UnexpectedEof => Error::damaged(path, "it is cut short"),
        _ => Error::io("read", path)(error),
    }
}

fn encoding() -> impl bincode::config::Config {
    bincode::config::standard().with_limit::<MAX_SECTION_BYTES>()
}

pub(crate) fn encode_into(value: &impl Serialize, bytes: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, bytes, encoding())
        .expect("these types encode, and vectors grow");
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_into(value, &mut bytes);
    bytes
}

/// Decodes one value from the front of `bytes`, and moves past it.
pub(crate) fn decode<T: DeserializeOwned>(
    bytes: &mut &[u8],
) -> Result<T, bincode::error::DecodeError> {
    let (value, len) = bincode::serde::decode_from_slice(bytes, encoding())?;
    *bytes = &bytes[len..];
    Ok(value)
}

/// A section as it lies in a file.
pub(crate) fn frame(section: &[u8], seed: u64) -> io::Result<Vec<u8>> {
    if section.len() > MAX_SECTION_BYTES {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    let packed = lz4_flex::block::compress(section);
    let mut bytes = [packed.len() as u32, section.len() as u32]
        .map(u32::to_le_bytes)
        .concat();
    bytes.extend(packed);
    bytes.extend(xxh3_64_with_seed(&bytes, seed).to_le_bytes());
    Ok(bytes)
}

/// Writes a file so that it appears whole or not at all, also after a power cut if `durable`. The checksums
/// start from `seed`, which ties the file to its recording and place. Gives its size.
pub(crate) fn write(
    path: &Path,
    kind: FileKind,
    seed: u64,
    sections: &[&[u8]],
    durable: bool,
) -> Result<u64, Error> {
    let mut bytes = kind.header().to_vec();
    for section in sections {
        bytes.extend(frame(section, seed).map_err(Error::io("write", path))?);
    }
    let temporary = path.with_extension("new");
    let mut file = create_private(&temporary)?;
    let sync = |file: &File| if durable { file.sync_all() } else { Ok(()) };
    (file.write_all(&bytes))
        .and_then(|()| sync(&file))
        .and_then(|()| fs::rename(&temporary, path))
        .and_then(|()| sync(&File::open(path.parent().unwrap_or(Path::new(".")))?))
        .inspect_err(|_| _ = fs::remove_file(&temporary))
        .map_err(Error::io("write", path))?;
    Ok(bytes.len() as u64)
}

/// Reads the sections of a file in order.
pub(crate) struct Sections {
    pub path: PathBuf,
    file: File,
    pub version: u32,
    pub seed: u64,
}

impl Sections {
    pub fn open(path: PathBuf, kind: FileKind, seed: u64) -> Result<Self, Error> {
        let (file, version) = kind.open(&path)?;
        Ok(Self {
            file,
            version,
            path,
            seed,
        })
    }

    pub fn damaged(&self, reason: impl ToString) -> Error {
        Error::damaged(&self.path, reason)
    }

    pub fn next_bytes(&mut self) -> Result<Vec<u8>, Error> {
        let mut lengths = [[0; 4]; 2];
        self.file
            .read_exact(lengths.as_flattened_mut())
            .map_err(read_error(&self.path))?;
        let [packed_len, len] = lengths.map(|length| u32::from_le_bytes(length) as usize);
        // Grows with what the file really holds, whatever the length claims.
        let mut bytes = lengths.as_flattened().to_vec();
        (&self.file)
            .take(packed_len as u64)
            .read_to_end(&mut bytes)
            .map_err(read_error(&self.path))?;
        let mut checksum = [0; 8];
        self.file
            .read_exact(&mut checksum)
            .map_err(read_error(&self.path))?;
        if xxh3_64_with_seed(&bytes, self.seed).to_le_bytes() != checksum {
            return Err(self.damaged("a checksum is wrong"));
        }
        if len > MAX_SECTION_BYTES.min(packed_len * MAX_RATIO) {
            return Err(self.damaged("a section is too large"));
        }
        lz4_flex::block::decompress(&bytes[8..], len).map_err(|error| self.damaged(error))
    }

    pub fn decode<T: DeserializeOwned>(&self, bytes: &mut &[u8]) -> Result<T, Error> {
        decode(bytes).map_err(|error| self.damaged(error))
    }

    pub fn next_value<T: DeserializeOwned>(&mut self) -> Result<T, Error> {
        let bytes = self.next_bytes()?;
        let mut rest = bytes.as_slice();
        let value = self.decode(&mut rest)?;
        // The version is under no checksum, and an earlier one's value may be the start of a later one's.
        rest.is_empty()
            .then_some(value)
            .ok_or_else(|| self.damaged("a section does not fit its format version"))
    }
}
