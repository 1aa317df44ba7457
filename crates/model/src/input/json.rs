//! Reads JSON one value at a time, so that a huge workload is never in memory as text.
//! `//` and `/* */` comments are allowed.

use super::{MAX_FILE_BYTES, comments::Uncommented, count_lines, text::TextFile};
use crate::error::{Error, Result};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use std::path::Path;

pub struct JsonFile<'a> {
    text: Uncommented<'a>,
    buffer: String,
    /// Always between two tokens.
    position: usize,
    line: usize,
}

/// A value, and the length of its text.
pub type Parsed<T> = serde_json::Result<(T, usize)>;

/// Parses the value that `text` starts with.
pub fn parse_prefix<'a, T: Deserialize<'a>>(text: &'a str) -> Parsed<T> {
    let mut stream = serde_json::Deserializer::from_str(text).into_iter();
    let value = stream.next().unwrap_or_else(|| serde_json::from_str(""))?;
    Ok((value, stream.byte_offset()))
}

/// Reads a file that holds one object.
pub fn read<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let mut file = JsonFile::open(path, MAX_FILE_BYTES)?;
    file.expect_object()?;
    let value = file.value()?;
    file.end()?;
    Ok(value)
}

/// The error for a value that is wrong only beside others. It reads the file again for the line of
/// `pointer`, which is written like `/brokers/0/name`.
pub fn error_at(path: &Path, pointer: &str, cause: impl ToString) -> Error {
    let steps = pointer.split('/').skip(1).collect::<Vec<_>>();
    let mut line = None;
    // A pipe cannot be read again, and has no line then.
    if path.is_file() {
        let _ = JsonFile::open(path, MAX_FILE_BYTES)
            .and_then(|mut file| file.locate(&steps, &mut line));
    }
    Error::File {
        file: path.into(),
        line,
        cause: cause.to_string(),
    }
}

impl<'a> JsonFile<'a> {
    pub fn open(path: &'a Path, limit: u64) -> Result<Self> {
        Ok(Self {
            text: Uncommented::new(TextFile::open(path, limit)?),
            buffer: String::new(),
            position: 0,
            line: 1,
        })
    }

    pub fn error(&self, cause: impl ToString) -> Error {
        Error::at_line(self.text.file.path, self.line, cause)
    }

    /// Checks that an object comes next, and returns its line.
    pub fn expect_object(&mut self) -> Result<usize> {
        match self.peek()? {
            Some(b'{') => Ok(self.line),
            _ => Err(self.unexpected("an object in `{ }`")),
        }
    }

    pub fn value<T: DeserializeOwned>(&mut self) -> Result<T> {
        self.value_with(|text| parse_prefix(text))
    }

    /// Calls `parse` on the text ahead, again with more of it until the value is whole.
    pub fn value_with<T>(&mut self, mut parse: impl FnMut(&str) -> Parsed<T>) -> Result<T> {
        self.peek()?;
        loop {
            let error = match parse(&self.buffer[self.position..]) {
                Ok((value, length)) => {
                    self.line += count_lines(&self.buffer[self.position..][..length]);
                    self.position += length;
                    return Ok(value);
                }
                Err(error) => error,
            };
            if !error.is_eof() || !self.refill()? {
                return Err(Error::at_line(
                    self.text.file.path,
                    self.line + error.line().max(1) - 1,
                    cause(&error),
                ));
            }
        }
    }

    /// Walks an object. `member` gets each key and must read its value.
    pub fn members(&mut self, mut member: impl FnMut(&mut Self, &str) -> Result<()>) -> Result<()> {
        self.sequence(b'{', b'}', |file| {
            if file.peek()? != Some(b'"') {
                return Err(file.unexpected("a key in double quotes"));
            }
            let key: String = file.value()?;
            file.expect(b':')?;
            member(file, &key)
        })
    }

    /// Walks an array. `element` must read one value.
    pub fn elements(&mut self, element: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        self.sequence(b'[', b']', element)
    }

    /// Walks a value, and notes the line to which `steps` lead within it, or as far as they lead.
    fn locate(&mut self, steps: &[&str], line: &mut Option<usize>) -> Result<()> {
        let bracket = self.peek()?;
        *line = Some(self.line);
        let mut visit = |file: &mut Self, step: &str| match steps {
            [first, rest @ ..] if *first == step => file.locate(rest, line),
            _ => file.value::<IgnoredAny>().map(drop),
        };
        let mut indices = 0usize..;
        match bracket {
            Some(b'{') => self.members(visit),
            Some(b'[') => {
                self.elements(|file| visit(file, &indices.next().unwrap_or_default().to_string()))
            }
            _ => self.value::<IgnoredAny>().map(drop),
        }
    }

    pub fn end(&mut self) -> Result<()> {
        self.peek()?
            .map_or(Ok(()), |_| Err(self.unexpected("the end of the file")))
    }

    fn sequence(
        &mut self,
        open: u8,
        close: u8,
        mut item: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.expect(open)?;
        if self.take(close)? {
            return Ok(());
        }
        loop {
            item(self)?;
            if !self.take(b',')? {
                let closed = self.take(close)?;
                return if closed {
                    Ok(())
                } else {
                    Err(self.unexpected(&format!("`,` or `{}`", close as char)))
                };
            }
        }
    }

    fn take(&mut self, byte: u8) -> Result<bool> {
        let found = self.peek()? == Some(byte);
        self.position += usize::from(found);
        Ok(found)
    }

    fn expect(&mut self, byte: u8) -> Result<()> {
        if self.take(byte)? {
            Ok(())
        } else {
            Err(self.unexpected(&format!("`{}`", byte as char)))
        }
    }

    fn unexpected(&self, expected: &str) -> Error {
        let found = self.buffer[self.position..].chars().next();
        let found = found.map_or("the end of the file".into(), |found| {
            format!("`{}`", found.escape_debug())
        });
        self.error(format!("expected {expected}, found {found}"))
    }

    /// Skips to the next token and returns its first byte.
    fn peek(&mut self) -> Result<Option<u8>> {
        loop {
            match self.buffer.as_bytes().get(self.position).copied() {
                Some(byte @ (b' ' | b'\t' | b'\r' | b'\n')) => {
                    self.line += usize::from(byte == b'\n');
                    self.position += 1;
                }
                None if self.refill()? => {}
                next => return Ok(next),
            }
        }
    }

    /// At least doubles the text ahead, which keeps repeated parsing of a long value linear.
    fn refill(&mut self) -> Result<bool> {
        self.buffer.drain(..self.position);
        self.position = 0;
        let before = self.buffer.len();
        if before as u64 > MAX_FILE_BYTES {
            return Err(self.error(format!(
                "one value is past the limit of {} MiB",
                MAX_FILE_BYTES >> 20
            )));
        }
        while self.buffer.len() <= 2 * before && self.text.append_to(&mut self.buffer)? {}
        Ok(self.buffer.len() > before)
    }
}

/// The parser's message without its position, and with a remedy where it is terse.
fn cause(error: &serde_json::Error) -> String {
    let message = error.to_string();
    match message
        .rsplit_once(" at line ")
        .map_or(&*message, |(cause, _)| cause)
    {
        "expected value" => {
            "expected a value: a finite number, text in double quotes, `[ ]` or `{ }`".into()
        }
        "invalid escape" => {
            r"invalid escape; write a backslash as `\\`, and save the file as UTF-8".into()
        }
        cause => cause.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::{Value, json};

    fn parse(text: &str) -> Result<Value> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        read(file.path())
    }

    #[test]
    fn values_and_comments_may_be_cut_anywhere() {
        let text = r#"/* é */ {"a": "x\"//y", // one
            "b": /* two */ [1.5e3, true]} // end"#;
        for cut in 0..text.len() {
            let padded = " ".repeat((1 << 16) - cut) + text;
            assert_eq!(
                parse(&padded).unwrap(),
                json!({"a": "x\"//y", "b": [1500.0, true]}),
                "cut at {cut}"
            );
        }
    }

    #[test]
    fn lines_are_counted_through_comments() {
        for wrong in ["1 / 2", "nothing"] {
            let parsed = parse(&format!("{{ /* one\ntwo */\n\"a\": {wrong}\n\n}}"));
            assert!(
                matches!(parsed, Err(Error::File { line: Some(3), .. })),
                "{parsed:?}"
            );
        }
    }

    #[test]
    fn an_open_comment_is_an_error_on_its_line() {
        assert!(matches!(
            parse("{\n\"a\": /* 1}"),
            Err(Error::File { line: Some(2), .. })
        ));
    }
}
