//! From the passages and anchors of host code to streams.

use super::{
    encode::{far_bytes, put_number},
    *,
};
use tracefan_arch::trace::{
    Batch,
    compact::{Derived, Remap},
};

/// The trace's number for what it has not defined yet.
const UNDEFINED: u32 = 0;
/// The successors of a large program do not fit into the host's cache, so they are fetched this many passages early.
const LOOK_AHEAD: usize = 16;

/// What is known of the CPU's passages and fragments, by the CPU's numbers for them.
#[derive(Default)]
pub(super) struct PassageWriter {
    successors: Vec<Successors>,
    previous: u32,
    /// The trace's numbers, from 1.
    passages: Vec<u32>,
    fragments: Vec<u32>,
    defined_passages: u32,
    defined_fragments: u32,
}

fn put_derived(stream: &mut Vec<u8>, derived: Derived) {
    stream.push(derived.origin.0);
    put_number(stream, zigzag(derived.offset as u64));
}

impl Encoder {
    /// Codes one stay in host code.
    pub(super) fn put_visit(
        &mut self,
        stack_moved: i64,
        remaps: &[Remap],
        mut taken: &[u32],
        batch: Batch,
    ) {
        for remap in remaps {
            self.streams[FLOW].push(TLB_FILLED);
            put_number(&mut self.streams[COUNTS], remap.entry.into());
            put_number(&mut self.streams[COUNTS], remap.new.0.into());
        }
        if stack_moved != 0 {
            self.streams[FLOW].push(STACK_MOVED);
            put_number(&mut self.streams[COUNTS], zigzag(stack_moved as u64));
        }
        let compact = &batch.buffer.compact;
        if self.passages.passages.len() < compact.passages.len() {
            self.passages
                .successors
                .resize(compact.passages.len(), Successors::default());
            self.passages
                .passages
                .resize(compact.passages.len(), UNDEFINED);
            self.passages
                .fragments
                .resize(compact.fragments.len(), UNDEFINED);
        }
        loop {
            let done = self.put_defined_passages(taken);
            let Some((&new, rest)) = taken[done..].split_first() else {
                return;
            };
            self.put_new_passage(new, batch);
            taken = rest;
        }
    }

    /// Codes passages up to the first that is not defined, and gives their count.
    #[inline(never)]
    fn put_defined_passages(&mut self, taken: &[u32]) -> usize {
        let [flow, numbers] = self
            .streams
            .get_disjoint_mut([FLOW, PATHS])
            .expect("they differ");
        let start = flow.len();
        flow.resize(start + taken.len(), 0);
        let all_successors = self.passages.successors.as_mut_slice();
        let mut previous = self.passages.previous;
        let mut done = 0;
        for (&passage, symbol) in taken.iter().zip(&mut flow[start..]) {
            if let Some(&later) = taken.get(done + LOOK_AHEAD) {
                lanes::prefetch(all_successors, later as usize);
            }
            let successors = &mut all_successors[previous as usize];
            if let Some(index) = lanes::position(&successors.0, passage) {
                *symbol = FIRST_SUCCESSOR + index;
            } else {
                match self.passages.passages[passage as usize] {
                    UNDEFINED => break,
                    number => put_number(numbers, number.into()),
                }
                *symbol = KNOWN_PASSAGE;
                successors.add(passage);
            }
            previous = passage;
            done += 1;
        }
        self.passages.previous = previous;
        flow.truncate(start + done);
        done
    }

    fn put_new_passage(&mut self, number: u32, batch: Batch) {
        let passage = batch.buffer.compact.passages[number as usize];
        let back = self.fragments_back(passage.fragment, batch);
        self.streams[FLOW].push(NEW_PASSAGE);
        let stream = &mut self.streams[DEFINITIONS];
        put_number(stream, back.into());
        stream.extend([passage.anchors, passage.accesses, passage.instructions]);
        put_derived(stream, passage.stack);
        self.predictor.count_parts(1);

        let known = &mut self.passages;
        known.defined_passages += 1;
        known.passages[number as usize] = known.defined_passages;
        known.successors[known.previous as usize].add(number);
        known.previous = number;
    }

    /// How many fragments back a fragment was defined. Defines it if it is new.
    fn fragments_back(&mut self, number: u32, batch: Batch) -> u32 {
        if self.passages.fragments[number as usize] == UNDEFINED {
            let fragment = &batch.buffer.compact.fragments[number as usize];
            let back = self.blocks_back(fragment.block, batch.code);
            self.streams[FLOW].push(NEW_FRAGMENT);
            let stream = &mut self.streams[DEFINITIONS];
            put_number(stream, back.into());
            put_number(stream, fragment.first_site.into());
            stream.push(fragment.accesses.len() as u8);
            for &(shape, address) in &fragment.accesses {
                stream.extend([shape.instruction, shape.kind as u8]);
                put_number(stream, shape.size.into());
                put_derived(stream, address);
            }
            self.predictor
                .count_parts(FRAGMENT_PARTS + fragment.accesses.len());
            self.passages.defined_fragments += 1;
            self.passages.fragments[number as usize] = self.passages.defined_fragments;
        }
        self.passages.defined_fragments + 1 - self.passages.fragments[number as usize]
    }

    pub(super) fn put_anchors(&mut self, distances: &[u64]) {
        let [strides, far] = self
            .streams
            .get_disjoint_mut([ANCHOR_STRIDES, ANCHOR_DISTANCES])
            .expect("they differ");
        let (rounds, rest) = distances.as_chunks();
        for round in rounds {
            put_round(round, strides, far);
        }
        let mut padded = [0; ROUND];
        padded[..rest.len()].copy_from_slice(rest);
        put_round(&padded, strides, far);
        strides.truncate(strides.len() - (ROUND - rest.len()));
    }
}

/// Anchors are coded this many at a time, so that only the end of the loop over the far ones is mispredicted.
const ROUND: usize = u64::BITS as usize;

#[inline(always)]
fn put_round(distances: &[u64; ROUND], strides: &mut Vec<u8>, far: &mut Vec<u8>) {
    let mut codes = [0; ROUND];
    let mut are_far = 0;
    for (index, group) in distances.as_chunks().0.iter().enumerate() {
        let (group_codes, group_is_far) = lanes::strides(group);
        codes[index * lanes::GROUP..][..lanes::GROUP].copy_from_slice(&group_codes);
        are_far |= u64::from(group_is_far) << (index * lanes::GROUP);
    }
    strides.extend_from_slice(&codes);
    let codes = strides
        .last_chunk_mut::<ROUND>()
        .expect("they were just added");
    let mut end = far.len();
    far.resize(end + 8 * are_far.count_ones() as usize, 0);
    let room = far.as_mut_slice();
    while are_far != 0 {
        let index = are_far.trailing_zeros() as usize;
        are_far &= are_far - 1;
        let distance = zigzag(distances[index]);
        let len = far_bytes(distance);
        codes[index] = FAR - 1 + len;
        room[end..][..8].copy_from_slice(&distance.to_le_bytes());
        end += usize::from(len);
    }
    far.truncate(end);
}
