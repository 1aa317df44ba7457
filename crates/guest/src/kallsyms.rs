//! Finds and unpacks the kernel's own symbol table, as `scripts/kallsyms.c` writes it.
//!
//! Its parts are aligned to 8 bytes: the count, the names, the markers, the tokens and their index. The
//! addresses and their base come before the count, or since Linux 6.4 after the index.

/// Digits stand for themselves, so these are in every table of tokens.
const DIGITS: &[u8] = b"0\x001\x002\x003\x004\x005\x006\x007\x008\x009\x00";
const COUNTS: std::ops::Range<u64> = 1024..1 << 21;
const MAX_NAME_BYTES: usize = 512;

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

/// The 256 tokens around the digits at `digits`, with where they start and where their index ends.
fn tokens(image: &[u8], digits: usize) -> Option<(Vec<&[u8]>, usize, usize)> {
    let later = image[digits..]
        .split(|&byte| byte == 0)
        .take(256 - usize::from(b'0'));
    let index_at = (digits + later.map(|token| token.len() + 1).sum::<usize>()).next_multiple_of(8);
    let index = image.get(index_at..index_at + 512)?.as_chunks().0;
    let index: Vec<usize> = index
        .iter()
        .map(|&entry| u16::from_le_bytes(entry).into())
        .collect();
    let start = digits.checked_sub(index[usize::from(b'0')])?;
    let token = |&at: &usize| {
        image
            .get(start + at..index_at)?
            .split(|&byte| byte == 0)
            .next()
    };
    let tokens = index.iter().map(token).collect::<Option<_>>()?;
    (index[0] == 0 && index.is_sorted_by(|a, b| a < b)).then_some((tokens, start, index_at + 512))
}

/// The packed names behind the count at `at`, if the markers after them agree.
fn names(image: &[u8], at: usize) -> Option<Vec<&[u8]>> {
    let mut rest = &image[at + 8..];
    let (mut names, mut second_marker) = (Vec::new(), 0);
    for number in 0..word(image, at)? {
        if number == 256 {
            second_marker = image.len() - rest.len() - at - 8;
        }
        let mut len = usize::from(*rest.split_off_first()?);
        if len >= 0x80 {
            len = len & 0x7f | usize::from(*rest.split_off_first()?) << 7;
        }
        names.push(rest.split_off(..len).filter(|name| !name.is_empty())?);
    }
    let markers = word(image, (image.len() - rest.len()).next_multiple_of(8))?;
    (markers == (second_marker as u64) << 32).then_some(names)
}

fn addresses(image: &[u8], at: usize, count: usize) -> Option<Vec<u64>> {
    let base = word(image, at + (4 * count).next_multiple_of(8))
        .filter(|base| base >> 31 == u64::MAX >> 31)?;
    let offsets = image[at..][..4 * count]
        .as_chunks()
        .0
        .iter()
        .map(|&bytes| i32::from_le_bytes(bytes));
    // Where per-CPU symbols count from zero, they are the positive ones, and all others are negated.
    let negated = offsets.clone().next_back()? < 0;
    let address = |offset: i32| match offset {
        0.. if negated => offset as u64,
        _ if negated => base.wrapping_add(!offset as u64),
        _ => base.wrapping_add((offset as u32).into()),
    };
    Some(offsets.map(address).collect::<Vec<_>>()).filter(|addresses| addresses.is_sorted())
}

/// `image` is the kernel's read-only data, from a page border on.
pub(crate) fn find(image: &[u8]) -> Option<Vec<Entry>> {
    memchr::memmem::find_iter(image, DIGITS)
        .take(64)
        .find_map(|digits| {
            let (tokens, start, end) = tokens(image, digits)?;
            let counts = (0..start / 8).rev().map(|index| 8 * index);
            let mut counts = counts
                .filter(|&at| word(image, at).is_some_and(|it| COUNTS.contains(&it)))
                .take(64);
            let (at, names) = counts.find_map(|at| Some((at, names(&image[..start], at)?)))?;
            let before = at.checked_sub(8 + (4 * names.len()).next_multiple_of(8));
            let addresses = before
                .into_iter()
                .chain([end])
                .find_map(|at| addresses(image, at, names.len()))?;
            let entries = names.iter().zip(addresses).map(|(packed, address)| {
                let mut text = packed
                    .iter()
                    .flat_map(|&token| tokens[usize::from(token)])
                    .copied();
                let kind = text.next()?;
                Some(Entry {
                    address,
                    kind,
                    name: text.take(MAX_NAME_BYTES).map(char::from).collect(),
                })
            });
            entries.collect()
        })
}
