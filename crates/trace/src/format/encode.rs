//! From batches to streams.

use super::*;
use rustc_hash::FxHashMap;
use tracefan_cpu::trace::{Access, Batch, Code};

const UNDEFINED: u32 = u32::MAX;

pub struct Encoder {
    pub streams: [Vec<u8>; STREAMS],
    predictor: Predictor,
    generation: u32,
    /// For each of the CPU's blocks: the trace's number for it, and the path last taken through it.
    blocks: Vec<(u32, u32)>,
    defined_blocks: u32,
    /// Paths by the coded form of their definition.
    by_definition: FxHashMap<Vec<u8>, u32>,
    /// For each path: the record as the CPU has it, and another path through the same block.
    originals: Vec<(Record, u32)>,
}

#[inline(always)]
fn put_number(stream: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        stream.push(value as u8 | 0x80);
        value >>= 7;
    }
    stream.push(value as u8);
}

impl Encoder {
    pub fn new() -> Self {
        let predictor = Predictor::new();
        Self {
            streams: Default::default(),
            originals: vec![(predictor.paths[0].record, 0)],
            predictor,
            generation: 0,
            blocks: Vec::new(),
            defined_blocks: 0,
            by_definition: FxHashMap::default(),
        }
    }

    pub fn encode(&mut self, batch: Batch) {
        if batch.generation != self.generation {
            self.generation = batch.generation;
            self.reset();
        }
        let mut rest = batch.buffer.accesses.as_slice();
        for &record in &batch.buffer.records {
            let accesses = rest.split_off(..accesses_of(record)).expect("records own their accesses");
            match record {
                Record::Run { block, .. } => self.put_path(record, Some(block), accesses, batch.code),
                Record::Repeat { block, iterations, backward, finished, accesses: count } => {
                    let record = Record::Repeat { block, iterations: 0, backward, finished, accesses: count };
                    self.put_path(record, Some(block), accesses, batch.code);
                    put_number(&mut self.streams[RARE], iterations.into());
                }
                Record::Interrupt { .. } => self.put_path(record, None, accesses, batch.code),
                Record::AddressSpace { root } => {
                    self.streams[FLOW].push(ADDRESS_SPACE);
                    put_number(&mut self.streams[RARE], root.0.into());
                }
            }
        }
    }

    fn reset(&mut self) {
        let streams = std::mem::take(&mut self.streams);
        *self = Self { streams, generation: self.generation, ..Self::new() };
        self.streams[FLOW].push(RESET);
    }

    #[inline(always)]
    fn fits(&self, path: u32, record: Record, accesses: &[Access]) -> bool {
        self.originals[path as usize].0 == record && {
            let sites = &self.predictor.sites[self.predictor.paths[path as usize].first_site as usize..];
            sites.iter().zip(accesses).fold(true, |same, (site, access)| same & (site.shape == access.shape))
        }
    }

    #[inline(always)]
    fn put_path(&mut self, record: Record, block: Option<u32>, accesses: &[Access], code: &[Code]) {
        let [first, second] = self.predictor.successors();
        let is_second = self.originals[first as usize].0 != record;
        let mut path = std::hint::select_unpredictable(is_second, second, first);
        if self.fits(path, record, accesses) {
            self.streams[FLOW].push(is_second.into());
        } else {
            path = self.put_unexpected_path(record, block, accesses, code);
        }
        self.predictor.take(path);

        let Predictor { paths, sites, offsets, .. } = &mut self.predictor;
        let [_, strides, distances, rare] = &mut self.streams;
        for (site, access) in sites[paths[path as usize].first_site as usize..].iter_mut().zip(accesses) {
            let offset = access.physical.0.wrapping_sub(access.address.0);
            let known = &mut offsets[page_slot(access.address.0)];
            if *known != offset {
                *known = offset;
                strides.push(REMAP);
                put_number(rare, access.physical.0 >> 12);
            }
            let distance = zigzag(access.address.0.wrapping_sub(site.last));
            site.last = access.address.0;
            strides.push(distance.min(FAR.into()) as u8);
            if distance >= FAR.into() {
                put_number(distances, distance);
            }
        }
    }

    #[inline(never)]
    fn put_unexpected_path(
        &mut self,
        record: Record,
        block: Option<u32>,
        accesses: &[Access],
        code: &[Code],
    ) -> u32 {
        let latest = block.and_then(|block| self.blocks.get(block as usize)).map_or(0, |&(_, latest)| latest);
        let mut siblings =
            std::iter::successors(Some(latest), |&path| Some(self.originals[path as usize].1)).take(8);
        if let Some(path) = siblings.find(|&path| self.fits(path, record, accesses)) {
            return self.put_known_path(path);
        }
        if self.predictor.is_over(1) {
            self.reset();
        }
        let number = block.map_or(0, |block| self.define_block(block as usize, &code[block as usize]));
        let definition = definition(record, number, accesses);
        if let Some(&path) = self.by_definition.get(&definition) {
            return self.put_known_path(path);
        }
        self.streams[FLOW].push(NEW_PATH);
        self.streams[RARE].extend(&definition);
        let path = self.predictor.define(record, accesses.iter().map(|access| access.shape));
        self.by_definition.insert(definition, path);
        let sibling = block.map_or(0, |block| std::mem::replace(&mut self.blocks[block as usize].1, path));
        self.originals.push((record, sibling));
        path
    }

    fn put_known_path(&mut self, path: u32) -> u32 {
        self.streams[FLOW].push(KNOWN_PATH);
        put_number(&mut self.streams[RARE], path.into());
        path
    }

    /// Gives the trace's number for a block, and defines it if it is new.
    fn define_block(&mut self, block: usize, code: &Code) -> u32 {
        self.blocks.resize(self.blocks.len().max(block + 1), (UNDEFINED, 0));
        if self.blocks[block].0 == UNDEFINED {
            self.blocks[block].0 = self.defined_blocks;
            self.defined_blocks += 1;
            self.predictor.count_code(code.bytes.len());
            self.streams[FLOW].push(NEW_BLOCK);
            let rare = &mut self.streams[RARE];
            put_number(rare, zigzag(code.address.0));
            put_number(rare, code.physical.0 >> 12);
            rare.extend([code.user.into(), code.ends.len() as u8]);
            rare.extend((0..code.ends.len()).map(|index| code.instruction(index).len() as u8));
            rare.extend(&code.bytes);
        }
        self.blocks[block].0
    }
}

fn definition(record: Record, block: u32, accesses: &[Access]) -> Vec<u8> {
    let mut bytes = match record {
        Record::Run { instructions, .. } => vec![0, instructions],
        Record::Repeat { backward, finished, .. } => vec![1, u8::from(backward) | u8::from(finished) << 1],
        Record::Interrupt { vector, kind, .. } => vec![2 + kind as u8, vector],
        Record::AddressSpace { .. } => unreachable!("an address space is not a path"),
    };
    put_number(&mut bytes, block.into());
    put_number(&mut bytes, accesses.len() as u64);
    for Access { shape, .. } in accesses {
        bytes.extend([shape.instruction, shape.kind as u8]);
        put_number(&mut bytes, shape.size.into());
    }
    bytes
}
