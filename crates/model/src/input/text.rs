//! Decodes a file piece by piece, whatever its encoding.
//!
//! A byte-order mark decides; then zero bytes, which betray UTF-16; then an XML declaration.
//! Otherwise the file is UTF-8, and bytes that are not are Latin-1 (Windows-1252).

use super::MAX_FILE_BYTES;
use crate::error::{Error, Result};
use encoding_rs::{Decoder, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use std::{fs::File, io::Read, path::Path};

const CHUNK_BYTES: usize = 1 << 16;

pub struct TextFile<'a> {
    pub path: &'a Path,
    file: File,
    limit: u64,
    bytes_read: u64,
    /// Read, but not yet decoded.
    raw: Vec<u8>,
    /// `None` for UTF-8.
    decoder: Option<Decoder>,
    ended: bool,
}

/// Reads a whole file of at most [`MAX_FILE_BYTES`].
pub fn read(path: &Path) -> Result<String> {
    let mut file = TextFile::open(path, MAX_FILE_BYTES)?;
    let mut text = String::new();
    while file.append_to(&mut text)? {}
    // Lone carriage returns end lines too.
    Ok(if text.contains('\r') {
        text.replace("\r\n", "\n").replace('\r', "\n")
    } else {
        text
    })
}

impl<'a> TextFile<'a> {
    pub fn open(path: &'a Path, limit: u64) -> Result<Self> {
        let file = File::open(path).map_err(|error| Error::in_file(path, error))?;
        let size = file.metadata().map_or(0, |metadata| metadata.len());
        let text = Self {
            path,
            file,
            limit,
            bytes_read: 0,
            raw: Vec::new(),
            decoder: None,
            ended: false,
        };
        text.check_size(size)?;
        Ok(text)
    }

    fn check_size(&self, size: u64) -> Result<()> {
        if size > self.limit {
            return Err(Error::in_file(
                self.path,
                format!("larger than the limit of {} MiB", self.limit >> 20),
            ));
        }
        Ok(())
    }

    /// Appends the next piece. Returns `false` if the file had ended before.
    pub fn append_to(&mut self, text: &mut String) -> Result<bool> {
        if self.ended {
            return Ok(false);
        }
        let count = (&self.file)
            .take(CHUNK_BYTES as u64)
            .read_to_end(&mut self.raw);
        let count = count.map_err(|error| Error::in_file(self.path, error))?;
        if self.bytes_read == 0 {
            self.detect_encoding()?;
        }
        self.bytes_read += count as u64;
        self.check_size(self.bytes_read)?;
        self.ended = count < CHUNK_BYTES;
        let decoded = match &mut self.decoder {
            Some(decoder) => {
                // No encoding takes more than three bytes of UTF-8 for one of its own.
                text.reserve(3 * self.raw.len() + 16);
                decoder.decode_to_string(&self.raw, text, self.ended).1
            }
            None => append_utf8_or_latin1(&self.raw, self.ended, text),
        };
        self.raw.drain(..decoded);
        Ok(true)
    }

    fn detect_encoding(&mut self) -> Result<()> {
        let (encoding, mark_bytes) = match self.raw[..] {
            [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
                return Err(Error::in_file(
                    self.path,
                    "is binary or UTF-32; save it as UTF-8",
                ));
            }
            [0, _, ..] => (UTF_16BE, 0),
            [_, 0, ..] => (UTF_16LE, 0),
            _ => Encoding::for_bom(&self.raw)
                .unwrap_or((declared_encoding(&self.raw).unwrap_or(UTF_8), 0)),
        };
        self.raw.drain(..mark_bytes);
        self.decoder = (encoding != UTF_8).then(|| encoding.new_decoder_without_bom_handling());
        Ok(())
    }
}

/// The encoding that an XML declaration names, unless the bytes belie it: editors convert a file
/// to UTF-8 and leave its declaration alone.
fn declared_encoding(raw: &[u8]) -> Option<&'static Encoding> {
    let head = raw.utf8_chunks().next()?.valid();
    let declaration = head.strip_prefix("<?xml")?.split("?>").next()?;
    let label = declaration
        .split_once("encoding")?
        .1
        .split(['"', '\''])
        .nth(1)?;
    let is_utf8 = !head.is_ascii() && raw.len() - head.len() < 4;
    Encoding::for_label(label.as_bytes())
        .filter(|encoding| encoding.is_ascii_compatible() && !is_utf8)
}

/// Returns how many bytes it decoded: a character that the piece cuts in two is left for later.
fn append_utf8_or_latin1(raw: &[u8], is_last: bool, text: &mut String) -> usize {
    let mut rest = raw;
    loop {
        let error = match std::str::from_utf8(rest) {
            Ok(valid) => {
                text.push_str(valid);
                return raw.len();
            }
            Err(error) => error,
        };
        let (valid, invalid) = rest.split_at(error.valid_up_to());
        text.push_str(&String::from_utf8_lossy(valid));
        if error.error_len().is_none() && !is_last {
            return raw.len() - invalid.len();
        }
        text.push_str(&WINDOWS_1252.decode_without_bom_handling(&invalid[..1]).0);
        rest = &invalid[1..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(bytes: &[u8]) -> String {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        read(file.path()).unwrap()
    }

    #[test]
    fn a_character_may_straddle_two_pieces() {
        for padding in CHUNK_BYTES - 3..=CHUNK_BYTES {
            let text = "x".repeat(padding) + "😀é";
            assert_eq!(decode(text.as_bytes()), text);
        }
    }

    #[test]
    fn a_declared_code_page_is_honoured() {
        let head = "<?xml version='1.0' encoding='ISO-8859-2'?>";
        assert_eq!(
            decode(&[head.as_bytes(), b"\xb3"].concat()),
            format!("{head}ł")
        );
        assert_eq!(decode(format!("{head}ł").as_bytes()), format!("{head}ł"));
    }
}
