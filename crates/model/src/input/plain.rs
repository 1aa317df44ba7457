//! A fast path for JSON as programs write it: no escapes, no comments, and nothing wrong.
//!
//! The master-and-workers benchmark, with its two million activities, takes at least a fifth longer without it.
//!
//! It never says why it gives up. The caller then asks `serde_json`, which reads the rest of the
//! language and words the errors.

use serde::de::value::BorrowedStrDeserializer;
use serde::de::{self, Deserialize, DeserializeSeed, Visitor};

/// Parses the value that `text` starts with, and gives its length. `T` must limit the nesting.
#[inline]
pub fn parse_prefix<'a, T: Deserialize<'a>>(text: &'a str) -> Option<(T, usize)> {
    let mut cursor = Cursor {
        text,
        at: 0,
        is_first: true,
    };
    T::deserialize(&mut cursor)
        .ok()
        .map(|value| (value, cursor.at))
}

#[derive(Debug, thiserror::Error)]
#[error("not plain JSON")]
struct NotPlain;

impl de::Error for NotPlain {
    fn custom<T>(_: T) -> Self {
        Self
    }
}

type Result<T> = std::result::Result<T, NotPlain>;

struct Cursor<'a> {
    text: &'a str,
    at: usize,
    /// Whether an object or an array has just been opened.
    is_first: bool,
}

impl<'a> Cursor<'a> {
    fn rest(&self) -> &'a [u8] {
        &self.text.as_bytes()[self.at..]
    }

    /// Skips to the next token and returns its first byte.
    #[inline(always)]
    fn peek(&mut self) -> Option<u8> {
        loop {
            match self.text.as_bytes().get(self.at) {
                Some(b' ' | b'\t' | b'\r' | b'\n') => self.at += 1,
                next => return next.copied(),
            }
        }
    }

    #[inline(always)]
    fn take(&mut self, token: u8) -> bool {
        let found = self.peek() == Some(token);
        if found {
            self.at += 1;
        }
        found
    }

    #[inline(always)]
    fn expect(&mut self, token: u8) -> Result<()> {
        if self.take(token) {
            Ok(())
        } else {
            Err(NotPlain)
        }
    }

    #[inline(always)]
    fn string(&mut self) -> Result<BorrowedStrDeserializer<'a, NotPlain>> {
        self.expect(b'"')?;
        let start = self.at;
        self.at += self
            .rest()
            .iter()
            .position(|byte| matches!(byte, b'"' | b'\\' | ..b' '))
            .ok_or(NotPlain)?;
        if self.rest()[0] != b'"' {
            return Err(NotPlain);
        }
        self.at += 1;
        Ok(BorrowedStrDeserializer::new(&self.text[start..self.at - 1]))
    }

    /// Whole numbers of up to 15 digits are exact. `serde_json` rounds the others, on both paths.
    fn number(&mut self) -> Result<f64> {
        self.peek();
        let digits = self
            .rest()
            .iter()
            .take(15)
            .take_while(|byte| byte.is_ascii_digit());
        let (length, whole) = digits.fold((0, 0), |(length, sum), it| {
            (length + 1, 10 * sum + i64::from(it - b'0'))
        });
        let (value, length) = match self.rest().split_at(length) {
            ([b'1'..=b'9', ..], [b',' | b'}', ..]) => (whole as f64, length),
            _ => super::json::parse_prefix(&self.text[self.at..]).map_err(|_| NotPlain)?,
        };
        self.at += length;
        Ok(value)
    }

    #[inline(always)]
    fn has_item_before(&mut self, close: u8) -> Result<bool> {
        let is_first = std::mem::replace(&mut self.is_first, false);
        if !is_first && self.take(b',') {
            return Ok(true);
        }
        if self.take(close) {
            Ok(false)
        } else {
            is_first.then_some(true).ok_or(NotPlain)
        }
    }

    fn open(&mut self, bracket: u8) -> Result<&mut Self> {
        self.is_first = true;
        self.expect(bracket).map(|()| self)
    }
}

impl<'a> de::Deserializer<'a> for &mut Cursor<'a> {
    type Error = NotPlain;

    /// What is not a number, an array or an object must be a string.
    #[inline]
    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        self.string()?.deserialize_any(visitor)
    }

    fn deserialize_f64<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_f64(self.number()?)
    }

    #[inline]
    fn deserialize_option<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_some(self)
    }

    fn deserialize_seq<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_seq(self.open(b'[')?)
    }

    #[inline]
    fn deserialize_struct<V: Visitor<'a>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_map(self.open(b'{')?)
    }

    fn deserialize_enum<V: Visitor<'a>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value> {
        visitor.visit_enum(self.string()?)
    }

    serde::forward_to_deserialize_any! {
        <V: Visitor<'a>>
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 char str string bytes byte_buf unit unit_struct
        newtype_struct tuple tuple_struct map identifier ignored_any
    }
}

impl<'a> de::SeqAccess<'a> for Cursor<'a> {
    type Error = NotPlain;

    fn next_element_seed<T: DeserializeSeed<'a>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        self.has_item_before(b']')?
            .then(|| seed.deserialize(self))
            .transpose()
    }
}

impl<'a> de::MapAccess<'a> for Cursor<'a> {
    type Error = NotPlain;

    #[inline]
    fn next_key_seed<K: DeserializeSeed<'a>>(&mut self, seed: K) -> Result<Option<K::Value>> {
        self.has_item_before(b'}')?
            .then(|| seed.deserialize(self))
            .transpose()
    }

    #[inline]
    fn next_value_seed<V: DeserializeSeed<'a>>(&mut self, seed: V) -> Result<V::Value> {
        self.expect(b':')?;
        seed.deserialize(self)
    }
}

#[cfg(test)]
mod tests {
    #[derive(Debug, PartialEq, serde::Deserialize)]
    enum Colour {
        Red,
    }

    #[derive(Debug, PartialEq, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Entry {
        a: Vec<String>,
        b: Option<f64>,
        c: Colour,
        d: f64,
    }

    #[test]
    fn whatever_it_reads_serde_json_reads_alike() {
        let text = "{\"a\" : [\"é\",\"\"],\n\"b\":10,\"c\":\"Red\",\"d\": 123456789012345} ";
        assert_eq!(
            super::parse_prefix::<Entry>(text).unwrap().1,
            text.len() - 1
        );
        for (at, old) in text.char_indices() {
            let before = &text[..at];
            let after = &text[at + old.len_utf8()..];
            let edits = "{}[],:\"\\/ \t09-+.en"
                .chars()
                .flat_map(|new| [format!("{new}"), format!("{new}{old}")]);
            for edited in edits
                .chain([String::new()])
                .map(|it| format!("{before}{it}{after}"))
                .chain([before.into()])
            {
                if let Some(plain) = super::parse_prefix::<Entry>(&edited) {
                    assert_eq!(
                        Some(plain),
                        crate::input::json::parse_prefix(&edited).ok(),
                        "{edited}"
                    );
                }
            }
        }
    }
}
