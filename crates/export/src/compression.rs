//! Compresses pieces apart from each other, and joins them into one file.
//!
//! Many readers of xz and gzip stop at the end of a file's first stream. So the pieces are bare compressed data,
//! which can follow each other within one stream, and their checksums are combined. Readers of zstd go on.

use crc32fast::Hasher as Crc;
use flate2::{Compress, FlushCompress};
use liblzma::{
    stream::{Filters, LzmaOptions, Stream},
    write::XzEncoder,
};
use std::io::{self, Write};

/// Traces repeat themselves so much that the fast levels do well, and the slow ones take many times as long.
const XZ_PRESET: u32 = 1;
const GZIP_LEVEL: u32 = 3;
const ZSTD_LEVEL: i32 = 3;

/// Deflate, with no name, no time and no known system (RFC 1952, section 2.3).
const GZIP_HEADER: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 255];
/// An empty block with fixed codes that is marked as the last (RFC 1951, section 3.2.3).
const DEFLATE_END: [u8; 2] = [3, 0];

// From "The .xz File Format", sections 2.1 and 3.1.
const XZ_MAGIC: &[u8] = b"\xfd7zXZ\0";
/// The check is CRC32.
const XZ_FLAGS: [u8; 2] = [0, 1];
const XZ_DICTIONARY_BYTES: u32 = 4 << 20;
/// Twelve bytes with its checksum, no sizes, and one filter: LZMA2 with a dictionary of 2^(20 / 2 + 12) bytes.
const XZ_BLOCK_HEADER: [u8; 8] = [2, 0, 0x21, 1, 20, 0, 0, 0];
const LZMA2_END: u8 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    Gzip,
    Xz,
    Zstd,
}

/// One compressed piece.
#[derive(Default)]
pub struct Packed {
    bytes: Vec<u8>,
    /// Of what was compressed.
    crc: Crc,
    plain_bytes: u64,
}

impl Compression {
    pub(crate) fn pack(self, plain: &[u8], packed: &mut Packed) -> io::Result<()> {
        packed.plain_bytes = plain.len() as u64;
        packed.bytes.clear();
        packed.crc.reset();
        packed.crc.update(plain);
        match self {
            Self::Gzip => deflate(plain, &mut packed.bytes),
            Self::Xz => lzma2(plain, &mut packed.bytes),
            Self::Zstd => zstd_frame(plain, &mut packed.bytes),
        }
    }
}

/// Blocks that end at a byte's border, none of which is marked as the last.
fn deflate(plain: &[u8], into: &mut Vec<u8>) -> io::Result<()> {
    let mut compressor = Compress::new(flate2::Compression::new(GZIP_LEVEL), false);
    loop {
        into.reserve(1 << 20);
        let rest = &plain[compressor.total_in() as usize..];
        compressor.compress_vec(rest, into, FlushCompress::Sync)?;
        let is_flushed = into.len() < into.capacity();
        if is_flushed && compressor.total_in() == plain.len() as u64 {
            return Ok(());
        }
    }
}

/// Chunks of LZMA2 without the mark of their end. The first one resets the dictionary.
fn lzma2(plain: &[u8], into: &mut Vec<u8>) -> io::Result<()> {
    let mut options = LzmaOptions::new_preset(XZ_PRESET)?;
    options.dict_size(XZ_DICTIONARY_BYTES);
    let stream = Stream::new_raw_encoder(Filters::new().lzma2(&options))?;
    let mut encoder = XzEncoder::new_stream(into, stream);
    encoder.write_all(plain)?;
    match encoder.finish()?.pop() {
        Some(LZMA2_END) => Ok(()),
        _ => Err(io::Error::other("liblzma did not end its data")),
    }
}

fn zstd_frame(plain: &[u8], into: &mut Vec<u8>) -> io::Result<()> {
    let mut compressor = zstd::bulk::Compressor::new(ZSTD_LEVEL)?;
    compressor.include_checksum(true)?;
    into.reserve(zstd::zstd_safe::compress_bound(plain.len()));
    compressor.compress_to_buffer(plain, into)?;
    Ok(())
}

fn with_crc(bytes: &[u8]) -> Vec<u8> {
    [bytes, &crc32fast::hash(bytes).to_le_bytes()].concat()
}

/// Seven bits to a byte, the lowest first.
pub fn put_varint(bytes: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        bytes.push(value as u8 | 0x80);
        value >>= 7;
    }
    bytes.push(value as u8);
}

/// Writes pieces, and what the file needs before and after them.
pub struct Joiner<W> {
    output: W,
    compression: Compression,
    crc: Crc,
    plain_bytes: u64,
    packed_bytes: u64,
}

impl<W: Write> Joiner<W> {
    pub fn new(mut output: W, compression: Compression) -> io::Result<Self> {
        let header = match compression {
            Compression::Gzip => GZIP_HEADER.into(),
            Compression::Xz => {
                [XZ_MAGIC, &with_crc(&XZ_FLAGS), &with_crc(&XZ_BLOCK_HEADER)].concat()
            }
            Compression::Zstd => Vec::new(),
        };
        output.write_all(&header)?;
        Ok(Self {
            output,
            compression,
            crc: Crc::new(),
            plain_bytes: 0,
            packed_bytes: 0,
        })
    }

    pub fn add(&mut self, packed: &Packed) -> io::Result<()> {
        self.crc.combine(&packed.crc);
        self.plain_bytes += packed.plain_bytes;
        self.packed_bytes += packed.bytes.len() as u64;
        self.output.write_all(&packed.bytes)
    }

    pub fn finish(mut self) -> io::Result<()> {
        let crc = self.crc.clone().finalize().to_le_bytes();
        let mut trailer = Vec::new();
        match self.compression {
            Compression::Gzip => {
                trailer.extend(DEFLATE_END);
                trailer.extend(crc);
                trailer.extend((self.plain_bytes as u32).to_le_bytes());
            }
            Compression::Xz => trailer = self.xz_trailer(crc),
            // A file without a frame is invalid.
            Compression::Zstd if self.packed_bytes == 0 => zstd_frame(&[], &mut trailer)?,
            Compression::Zstd => {}
        }
        self.output.write_all(&trailer)?;
        self.output.flush()
    }

    /// The end of the one block, the index and the footer ("The .xz File Format", sections 3, 4 and 2.1.2).
    fn xz_trailer(&self, crc: [u8; 4]) -> Vec<u8> {
        let data_bytes = self.packed_bytes + 1;
        let mut block_end = vec![LZMA2_END];
        block_end.resize(
            1 + (data_bytes.next_multiple_of(4) - data_bytes) as usize,
            0,
        );
        block_end.extend(crc);

        let unpadded_bytes = (with_crc(&XZ_BLOCK_HEADER).len() + crc.len()) as u64 + data_bytes;
        // The mark of an index, and its number of blocks.
        let mut index = vec![0, 1];
        put_varint(&mut index, unpadded_bytes);
        put_varint(&mut index, self.plain_bytes);
        index.resize(index.len().next_multiple_of(4), 0);
        let index = with_crc(&index);

        let index_words = (index.len() / 4 - 1) as u32;
        let footer = [&index_words.to_le_bytes()[..], &XZ_FLAGS].concat();
        let footer_crc = crc32fast::hash(&footer).to_le_bytes();
        [&block_end[..], &index, &footer_crc, &footer, b"YZ"].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Read;

    /// With decoders that read only one stream.
    fn unpack(compression: Compression, file: &[u8]) -> Vec<u8> {
        let mut decoder: Box<dyn Read> = match compression {
            Compression::Gzip => Box::new(flate2::read::GzDecoder::new(file)),
            Compression::Xz => Box::new(liblzma::read::XzDecoder::new(file)),
            Compression::Zstd => Box::new(zstd::Decoder::new(file).unwrap()),
        };
        let mut plain = Vec::new();
        decoder.read_to_end(&mut plain).unwrap();
        plain
    }

    #[test]
    fn any_number_of_pieces_of_any_kind_makes_one_stream() {
        let noise = (0..1_300_000_u64)
            .map(|it| (it.pow(3).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8);
        let pieces = [
            b"abc".repeat(1001),
            vec![],
            vec![7],
            noise.collect(),
            b"abcd".repeat(50),
        ];
        for compression in [Compression::Gzip, Compression::Xz, Compression::Zstd] {
            for count in 0..=pieces.len() {
                let mut file = Vec::new();
                let mut joiner = Joiner::new(&mut file, compression).unwrap();
                let mut packed = Packed::default();
                for piece in &pieces[..count] {
                    compression.pack(piece, &mut packed).unwrap();
                    joiner.add(&packed).unwrap();
                }
                joiner.finish().unwrap();
                assert!(
                    unpack(compression, &file) == pieces[..count].concat(),
                    "{compression:?} {count}"
                );
            }
        }
    }
}
