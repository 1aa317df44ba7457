//! The compression of one stream of a chunk: its packed length, its length, and a zstd frame.

use super::MAX_STREAM_BYTES;
use std::io;

/// zstd's levels. The thorough one is about as fast on a stream that hardly ever changes, and halves it again.
const FAST: i32 = 1;
const THOROUGH: i32 = 3;
/// A stream that has shrunk by this factor is such a one.
const REPETITIVE: usize = 100;

pub struct Packer {
    compressor: zstd::bulk::Compressor<'static>,
    /// A bit for each stream that was repetitive in the chunk before.
    repetitive: u32,
    packed: Vec<u8>,
}

impl Packer {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            compressor: zstd::bulk::Compressor::new(FAST)?,
            repetitive: 0,
            packed: Vec::new(),
        })
    }

    /// Adds the stream with this number to `chunk`.
    pub fn pack(&mut self, number: usize, stream: &[u8], chunk: &mut Vec<u8>) -> io::Result<()> {
        let bit = 1 << number;
        let level = if self.repetitive & bit != 0 {
            THOROUGH
        } else {
            FAST
        };
        self.compressor.set_compression_level(level)?;
        self.packed.clear();
        self.packed
            .reserve(zstd::zstd_safe::compress_bound(stream.len()));
        let len = self
            .compressor
            .compress_to_buffer(stream, &mut self.packed)?;
        self.repetitive &= !bit;
        if len * REPETITIVE < stream.len() {
            self.repetitive |= bit;
        }
        chunk.extend((len as u32).to_le_bytes());
        chunk.extend((stream.len() as u32).to_le_bytes());
        chunk.extend(&self.packed);
        Ok(())
    }
}

/// The next stream of a chunk.
pub fn unpack_stream(chunk: &mut &[u8]) -> Option<Vec<u8>> {
    let mut length = || Some(u32::from_le_bytes(chunk.split_off(..4)?.try_into().ok()?) as usize);
    let packed_len = length()?;
    let len = length()?;
    zstd::bulk::decompress(chunk.split_off(..packed_len)?, len.min(MAX_STREAM_BYTES)).ok()
}
