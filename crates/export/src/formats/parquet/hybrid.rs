//! Parquet's hybrid of runs and packed bits, in which a page has its indices.
//!
//! The format leaves open where a run starts. The choices here are those of the `parquet` crate.

use crate::compression::put_varint;

/// Indices are packed this many at a time, and a run starts where so many are equal.
const GROUP: usize = 8;
/// The count of packed groups fits into one byte.
const MAX_GROUPS: u8 = 63;
/// A group is packed from two halves of at most 128 bits, in which each index has no more bits than this.
pub const MAX_WIDTH: usize = 30;

struct Hybrid<'a> {
    output: &'a mut Vec<u8>,
    width: usize,
    /// The place of the count that the next packed group adds to.
    open_count: Option<usize>,
}

impl Hybrid<'_> {
    fn put_run(&mut self, index: u32, len: usize) {
        self.open_count = None;
        put_varint(self.output, 2 * len as u64);
        self.output
            .extend(&index.to_le_bytes()[..self.width.div_ceil(8)]);
    }

    /// A count is twice the groups, plus one.
    #[inline(always)]
    fn count_group(&mut self) {
        let place = *self.open_count.get_or_insert_with(|| {
            self.output.push(1);
            self.output.len() - 1
        });
        self.output[place] += 2;
        if self.output[place] / 2 == MAX_GROUPS {
            self.open_count = None;
        }
    }

    /// Appends the first `len` bytes of `bits`, with a copy of a fixed length.
    #[inline(always)]
    fn put_bytes(&mut self, bits: u128, len: usize) {
        let end = self.output.len() + len;
        self.output.extend_from_slice(&bits.to_le_bytes());
        self.output.truncate(end);
    }

    #[inline(always)]
    fn put_group(&mut self, group: &[u32; GROUP]) {
        self.count_group();
        let width = self.width;
        let pair = |at: usize| u128::from(u64::from(group[at]) | u64::from(group[at + 1]) << width);
        let [first, second] = [0, 4].map(|at| pair(at) | pair(at + 2) << (2 * width));
        // With an odd width, the first half ends in the middle of a byte.
        let whole_bytes = width / 2;
        let left_over = first >> (8 * whole_bytes);
        self.put_bytes(first, whole_bytes);
        self.put_bytes(left_over | second << (width % 2 * 4), width - whole_bytes);
    }
}

#[inline(always)]
fn are_all(group: &[u32; GROUP], index: u32) -> bool {
    *group == [index; GROUP]
}

/// How many of the first indices equal `index`.
fn run_length(indices: &[u32], index: u32) -> usize {
    let groups = indices.as_chunks().0.iter();
    let in_groups = GROUP * groups.take_while(|group| are_all(group, index)).count();
    let rest = indices[in_groups..].iter();
    in_groups + rest.take_while(|&&other| other == index).count()
}

/// Each index has at most `width` bits.
pub fn encode(mut indices: &[u32], width: usize, output: &mut Vec<u8>) {
    assert!(width <= MAX_WIDTH);
    output.push(width as u8);
    let mut hybrid = Hybrid {
        output,
        width,
        open_count: None,
    };
    while let Some((group, rest)) = indices.split_first_chunk() {
        if are_all(group, group[0]) {
            let len = run_length(indices, group[0]);
            hybrid.put_run(group[0], len);
            indices = &indices[len..];
        } else {
            hybrid.put_group(group);
            indices = rest;
        }
    }
    let Some(&first) = indices.first() else {
        return;
    };
    if hybrid.open_count.is_none() && run_length(indices, first) == indices.len() {
        hybrid.put_run(first, indices.len());
    } else {
        let mut padded = [0; GROUP];
        padded[..indices.len()].copy_from_slice(indices);
        hybrid.put_group(&padded);
    }
}
