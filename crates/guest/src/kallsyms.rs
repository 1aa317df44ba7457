//! Finds and unpacks the kernel's own symbol table, as `scripts/kallsyms.c` writes it.
//!
//! Its parts are the count, the names, the markers, the tokens and their index. The rest depends on the version:
//!
//! | Linux | Parts are aligned to | The offsets of the symbols come | and count from |
//! |---|---|---|---|
//! | before 6.4 | 8 bytes | before the count | a base that follows them |
//! | 6.4 to 6.19 | 8 bytes | after the index | the same |
//! | from 7.0 | 4 bytes | after the index | their own address |

use crate::kernel::{IMAGE, Image};

/// Digits stand for themselves, so these are in every table of tokens.
const DIGITS: &[u8] = b"0\x001\x002\x003\x004\x005\x006\x007\x008\x009\x00";
const COUNTS: std::ops::Range<usize> = 1024..1 << 21;
const MAX_NAME_BYTES: usize = 512;
/// A marker says where every so-manyth name starts.
const NAMES_PER_MARKER: usize = 256;
/// How many places are tried for each part. The guest may have put any number of decoys there.
const MAX_CANDIDATES: usize = 64;
/// Ten times what a distribution's kernel has. Tokens let a small table stand for gigabytes.
const MAX_TEXT_BYTES: usize = 64 << 20;

pub(crate) struct Entry {
    pub address: u64,
    /// The letter that `nm` would show.
    pub kind: u8,
    pub name: String,
}

fn word(image: &[u8], at: usize) -> Option<u64> {
    image
        .get(at..)?
        .first_chunk()
        .map(|&bytes| u64::from_le_bytes(bytes))
}

fn int(image: &[u8], at: usize) -> Option<usize> {
    let bytes = image.get(at..)?.first_chunk()?;
    Some(u32::from_le_bytes(*bytes) as usize)
}

struct Tokens<'a> {
    texts: Vec<&'a [u8]>,
    start: usize,
    index_end: usize,
}

/// The 256 tokens around the digits at `digits`.
fn tokens(image: &[u8], digits: usize, alignment: usize) -> Option<Tokens<'_>> {
    let later = image[digits..]
        .split(|&byte| byte == 0)
        .take(256 - usize::from(b'0'));
    let end = digits + later.map(|token| token.len() + 1).sum::<usize>();
    let index_at = end.next_multiple_of(alignment);
    let index = image.get(index_at..index_at + 512)?.as_chunks().0;
    let index: Vec<usize> = index
        .iter()
        .map(|&entry| u16::from_le_bytes(entry).into())
        .collect();
    if index[0] != 0 || !index.is_sorted_by(|a, b| a < b) {
        return None;
    }
    let start = digits.checked_sub(index[usize::from(b'0')])?;
    let token = |&at: &usize| {
        image
            .get(start + at..index_at)?
            .split(|&byte| byte == 0)
            .next()
    };
    Some(Tokens {
        texts: index.iter().map(token).collect::<Option<_>>()?,
        start,
        index_end: index_at + 512,
    })
}

/// The packed names behind the count at `at`, if the markers after them agree.
fn names(image: &[u8], at: usize, alignment: usize) -> Option<Vec<&[u8]>> {
    let first = at + alignment;
    let mut rest = image.get(first..)?;
    let mut names = Vec::new();
    let mut second_marker = 0;
    for number in 0..int(image, at)? {
        if number == NAMES_PER_MARKER {
            second_marker = image.len() - rest.len() - first;
        }
        let mut len = usize::from(*rest.split_off_first()?);
        if len >= 0x80 {
            len = len & 0x7f | usize::from(*rest.split_off_first()?) << 7;
        }
        names.push(rest.split_off(..len).filter(|name| !name.is_empty())?);
    }
    let markers = word(
        image,
        (image.len() - rest.len()).next_multiple_of(alignment),
    )?;
    (markers == (second_marker as u64) << 32).then_some(names)
}

fn offsets(image: &[u8], at: usize, count: usize) -> Option<Vec<i32>> {
    let words = image.get(at..at + 4 * count)?.as_chunks().0;
    Some(words.iter().map(|&it| i32::from_le_bytes(it)).collect())
}

fn addresses_from_base(image: &[u8], at: usize, count: usize) -> Option<Vec<u64>> {
    let base = word(image, at + (4 * count).next_multiple_of(8))
        .filter(|base| base >> 31 == u64::MAX >> 31)?;
    let offsets = offsets(image, at, count)?;
    // Where per-CPU symbols count from zero, they are the positive ones, and all others are negated.
    let negated = *offsets.last()? < 0;
    let address = |offset: i32| match offset {
        0.. if negated => offset as u64,
        _ if negated => base.wrapping_add(!offset as u64),
        _ => base.wrapping_add((offset as u32).into()),
    };
    let addresses: Vec<_> = offsets.into_iter().map(address).collect();
    addresses.is_sorted().then_some(addresses)
}

fn addresses_from_places(image: &Image, at: usize, count: usize) -> Option<Vec<u64>> {
    let places = (image.address_of(at)?..).step_by(4);
    let offsets = offsets(&image.bytes, at, count)?.into_iter().zip(places);
    let addresses: Vec<_> = offsets
        .map(|(offset, place)| place.wrapping_add_signed(offset.into()))
        .collect();
    (addresses.is_sorted() && IMAGE.contains(addresses.first()?)).then_some(addresses)
}

fn unpack(tokens: &Tokens, names: &[&[u8]], addresses: Vec<u64>) -> Option<Vec<Entry>> {
    let mut room = MAX_TEXT_BYTES;
    let entries = names.iter().zip(addresses).map(|(packed, address)| {
        let texts = packed.iter().map(|&it| tokens.texts[usize::from(it)]);
        let mut text = texts.flatten().copied();
        let kind = text.next()?;
        let name: String = text.take(MAX_NAME_BYTES).map(char::from).collect();
        room = room.checked_sub(name.len())?;
        Some(Entry {
            address,
            kind,
            name,
        })
    });
    entries.collect()
}

/// The table of a kernel before Linux 7.0.
fn with_base(image: &[u8], digits: usize) -> Option<Vec<Entry>> {
    let tokens = tokens(image, digits, 8)?;
    let is_count = |&at: &usize| word(image, at).is_some_and(|it| COUNTS.contains(&(it as usize)));
    let places = (0..tokens.start / 8).rev().map(|index| 8 * index);
    let mut counts = places.filter(is_count).take(MAX_CANDIDATES);
    let (at, names) = counts.find_map(|at| Some((at, names(&image[..tokens.start], at, 8)?)))?;
    let before = at.checked_sub(8 + (4 * names.len()).next_multiple_of(8));
    let mut places = before.into_iter().chain([tokens.index_end]);
    let addresses = places.find_map(|at| addresses_from_base(image, at, names.len()))?;
    unpack(&tokens, &names, addresses)
}

/// The table of a kernel from Linux 7.0 on. Each marker looks like a count here, so the markers are counted
/// first: they end at the tokens, and only the first is zero.
fn without_base(image: &Image, digits: usize) -> Option<Vec<Entry>> {
    let bytes = &image.bytes;
    let tokens = tokens(bytes, digits, 4)?;
    let mut places = (0..tokens.start / 4).rev().map(|index| 4 * index);
    let markers = 1 + places.position(|at| int(bytes, at) == Some(0))?;
    let is_count = |&at: &usize| {
        int(bytes, at)
            .is_some_and(|it| COUNTS.contains(&it) && it.div_ceil(NAMES_PER_MARKER) == markers)
    };
    let mut counts = places.filter(is_count).take(MAX_CANDIDATES);
    let names = counts.find_map(|at| names(&bytes[..tokens.start], at, 4))?;
    let addresses = addresses_from_places(image, tokens.index_end, names.len())?;
    unpack(&tokens, &names, addresses)
}

pub(crate) fn find(image: &Image) -> Option<Vec<Entry>> {
    memchr::memmem::find_iter(&image.bytes, DIGITS)
        .take(MAX_CANDIDATES)
        .find_map(|digits| without_base(image, digits).or_else(|| with_base(&image.bytes, digits)))
}
