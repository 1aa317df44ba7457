//! Decodes a file piece by piece. It is UTF-8, unless a byte-order mark says UTF-16.

use super::{MAX_FILE_BYTES, count_lines};
use crate::error::{Error, Result};
use encoding_rs::{Decoder, DecoderResult, UTF_8};
use std::{fs::File, io::Read, path::Path};

const CHUNK_BYTES: usize = 1 << 16;
const NO_TEXT: &str =
    "this is neither UTF-8 nor UTF-16 with a byte-order mark; save the file as UTF-8";

pub struct TextFile<'a> {
    pub path: &'a Path,
    file: File,
    limit: u64,
    bytes_read: u64,
    /// `None` once the file has ended.
    decoder: Option<Decoder>,
    line: usize,
    follows_return: bool,
}

/// Reads a whole file of at most [`MAX_FILE_BYTES`].
pub fn read(path: &Path) -> Result<String> {
    let mut file = TextFile::open(path, MAX_FILE_BYTES)?;
    std::iter::from_fn(|| file.next_piece().transpose()).collect()
}

impl<'a> TextFile<'a> {
    pub fn open(path: &'a Path, limit: u64) -> Result<Self> {
        let file = File::open(path).map_err(|error| Error::in_file(path, error))?;
        let size = file.metadata().map_or(0, |metadata| metadata.len());
        let decoder = Some(UTF_8.new_decoder());
        let text = Self {
            path,
            file,
            limit,
            bytes_read: 0,
            decoder,
            line: 1,
            follows_return: false,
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

    /// That on which the next piece starts.
    pub fn line(&self) -> usize {
        self.line
    }

    /// Its lines end in `\n`, however they do in the file.
    pub fn next_piece(&mut self) -> Result<Option<String>> {
        let Some(mut decoder) = self.decoder.take() else {
            return Ok(None);
        };
        let mut raw = Vec::with_capacity(CHUNK_BYTES);
        let read = (&self.file).take(CHUNK_BYTES as u64).read_to_end(&mut raw);
        self.bytes_read += read.map_err(|error| Error::in_file(self.path, error))? as u64;
        self.check_size(self.bytes_read)?;
        let is_last = raw.len() < CHUNK_BYTES;
        let mut text = String::with_capacity(2 * CHUNK_BYTES);
        let (result, _) = decoder.decode_to_string_without_replacement(&raw, &mut text, is_last);
        self.decoder = (!is_last).then_some(decoder);

        if std::mem::replace(&mut self.follows_return, text.ends_with('\r'))
            && text.starts_with('\n')
        {
            text.remove(0);
        }
        if text.contains('\r') {
            text = text.replace("\r\n", "\n").replace('\r', "\n");
        }
        let valid = text.find('\0').map_or(&*text, |zero| &text[..zero]);
        self.line += count_lines(valid);
        if result != DecoderResult::InputEmpty || valid.len() < text.len() {
            return Err(Error::at_line(self.path, self.line, NO_TEXT));
        }
        Ok(Some(text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(bytes: &[u8]) -> Result<String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        read(file.path())
    }

    #[test]
    fn a_character_or_a_line_end_may_straddle_two_pieces() {
        for padding in CHUNK_BYTES - 8..=CHUNK_BYTES {
            let text = "x".repeat(padding) + "😀é\r\n";
            assert_eq!(decode(text.as_bytes()).unwrap(), text.replace('\r', ""));
        }
    }

    #[test]
    fn another_code_page_is_an_error_on_its_line() {
        let error = decode(b"<?xml version='1.0' encoding='ISO-8859-2'?>\n\xb3").unwrap_err();
        assert!(
            error.to_string().ends_with(&format!(":2: {NO_TEXT}")),
            "{error}"
        );
    }
}
