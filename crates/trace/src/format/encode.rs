//! From batches to streams.
//!
//! Records and accesses are coded in two flat passes. A loop over each record's accesses would cost a
//! mispredicted branch for every record.

use super::*;
use rustc_hash::FxHashMap;
use tracefan_cpu::trace::{Access, Batch, Code};

const UNDEFINED: u32 = u32::MAX;
/// The sites of a record are noted this many at a time, whether it has as many or not.
const SITES_AT_ONCE: usize = 8;

pub struct Encoder {
    pub streams: [Vec<u8>; STREAMS],
    predictor: Predictor,
    generation: u32,
    /// For each of the CPU's blocks, the trace's number for it.
    blocks: Vec<u32>,
    defined_blocks: u32,
    paths: FxHashMap<Definition, u32>,
    /// The site of each access of the batch.
    sites: Vec<u32>,
    scratch: [Vec<u8>; 2],
}

fn put_number(stream: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        stream.push(value as u8 | 0x80);
        value >>= 7;
    }
    stream.push(value as u8);
}

impl Encoder {
    pub fn new() -> Self {
        Self {
            streams: Default::default(),
            predictor: Predictor::new(),
            generation: 0,
            blocks: Vec::new(),
            defined_blocks: 0,
            paths: FxHashMap::default(),
            sites: Vec::new(),
            scratch: Default::default(),
        }
    }

    pub fn encode(&mut self, batch: Batch) {
        if batch.generation != self.generation || self.predictor.is_over(1) {
            *self = Self {
                streams: std::mem::take(&mut self.streams),
                generation: batch.generation,
                ..Self::new()
            };
            self.streams[FLOW].push(RESET);
        }
        let accesses = &batch.buffer.accesses;
        self.sites.resize(self.sites.len().max(accesses.len() + SITES_AT_ONCE), 0);
        let mut claimed = 0;
        for record in &batch.buffer.records {
            let definition = match *record {
                Record::Run { block, instructions, accesses } => {
                    Definition::new(RUN, instructions, accesses, block)
                }
                _ => match self.put_rare_record(record) {
                    Some(definition) => definition,
                    None => continue,
                },
            };
            let mut site = self.put_path(definition, batch.code);
            let end = claimed + definition.accesses();
            loop {
                let sites = self.sites[claimed..]
                    .first_chunk_mut::<SITES_AT_ONCE>()
                    .expect("records own their accesses");
                *sites = std::array::from_fn(|index| site + index as u32);
                (site, claimed) = (site + SITES_AT_ONCE as u32, end.min(claimed + SITES_AT_ONCE));
                if claimed == end {
                    break;
                }
            }
        }
        self.put_accesses(&accesses[..claimed]);
    }

    /// Gives the definition of the record's path, if it has one.
    #[inline(never)]
    fn put_rare_record(&mut self, record: &Record) -> Option<Definition> {
        match *record {
            Record::Repeat { block, iterations, backward, finished, accesses } => {
                put_number(&mut self.streams[COUNTS], iterations.into());
                Some(Definition::new(
                    REPEAT,
                    u8::from(backward) | u8::from(finished) << 1,
                    accesses.into(),
                    block,
                ))
            }
            Record::Interrupt { vector, kind, accesses } => {
                Some(Definition::new(INTERRUPT + kind as u8, vector, accesses.into(), 0))
            }
            Record::AddressSpace { root } => {
                self.streams[FLOW].push(ADDRESS_SPACE);
                put_number(&mut self.streams[COUNTS], root.0.into());
                None
            }
            Record::Run { .. } => unreachable!("runs are not rare"),
        }
    }

    /// Gives the path's first site.
    #[inline(always)]
    fn put_path(&mut self, definition: Definition, code: &[Code]) -> u32 {
        let [first, second] = self.predictor.successors();
        let is_second = self.predictor.paths[first as usize].definition != definition;
        let mut path = std::hint::select_unpredictable(is_second, second, first);
        if self.predictor.paths[path as usize].definition == definition {
            self.streams[FLOW].push(is_second.into());
        } else {
            path = self.put_unexpected_path(definition, code);
        }
        self.predictor.take(path)
    }

    #[inline(never)]
    fn put_unexpected_path(&mut self, definition: Definition, code: &[Code]) -> u32 {
        if let Some(&path) = self.paths.get(&definition) {
            self.streams[FLOW].push(KNOWN_PATH);
            put_number(&mut self.streams[PATHS], path.into());
            return path;
        }
        let (kind, detail, accesses, block) = definition.parts();
        let number =
            if kind < INTERRUPT { self.define_block(block as usize, &code[block as usize]) } else { 0 };
        self.streams[FLOW].push(NEW_PATH);
        self.streams[DEFINITIONS].extend([kind, detail]);
        put_number(&mut self.streams[DEFINITIONS], accesses.into());
        put_number(&mut self.streams[DEFINITIONS], (self.defined_blocks - number).into());
        let path = self.predictor.define(definition);
        self.paths.insert(definition, path);
        path
    }

    /// Gives the trace's number for a block, and defines it if it is new.
    fn define_block(&mut self, block: usize, code: &Code) -> u32 {
        self.blocks.resize(self.blocks.len().max(block + 1), UNDEFINED);
        if self.blocks[block] == UNDEFINED {
            self.blocks[block] = self.defined_blocks;
            self.defined_blocks += 1;
            self.predictor.count_code(code.bytes.len());
            self.streams[FLOW].push(NEW_BLOCK);
            let stream = &mut self.streams[DEFINITIONS];
            put_number(stream, zigzag(code.address.0));
            put_number(stream, code.physical.0 >> 12);
            stream.extend([code.user.into(), code.ends.len() as u8]);
            stream.extend((0..code.ends.len()).map(|index| code.instruction(index).len() as u8));
            stream.extend(&code.bytes);
        }
        self.blocks[block]
    }

    /// Writes into scratch buffers by index, which keeps the positions in registers.
    #[inline(never)]
    fn put_accesses(&mut self, accesses: &[Access]) {
        let Predictor { sites, offsets, .. } = &mut self.predictor;
        for (buffer, most) in self.scratch.iter_mut().zip([3, 8]) {
            buffer.resize(buffer.len().max(most * accesses.len()), 0);
        }
        let [strides, distances] = self.scratch.each_mut().map(Vec::as_mut_slice);
        let (sites, offsets, changes) = (sites.as_mut_slice(), &mut **offsets, &mut self.streams[CHANGES]);
        let (mut strides_len, mut distances_len) = (0, 0);
        for (access, &site) in accesses.iter().zip(&self.sites) {
            let (site, offset) = (&mut sites[site as usize], &mut offsets[page_slot(access.address.0)]);
            if site.shape.bits() != access.shape.bits()
                || *offset != access.physical.0.wrapping_sub(access.address.0)
            {
                strides_len += put_changes(access, site, offset, &mut strides[strides_len..], changes);
            }
            let distance =
                zigzag(access.address.0.wrapping_sub(std::mem::replace(&mut site.last, access.address.0)));
            // Comparisons, because counting leading zeros is slow on baseline x86-64.
            let len = 2
                + u8::from(distance >> 16 != 0)
                + u8::from(distance >> 24 != 0)
                + 4 * u8::from(distance >> 32 != 0);
            let far = distance >= FAR.into();
            strides[strides_len] = std::hint::select_unpredictable(far, FAR + len - 1, distance as u8);
            distances[distances_len..][..8].copy_from_slice(&distance.to_le_bytes());
            strides_len += 1;
            distances_len += std::hint::select_unpredictable(far, len.into(), 0);
        }
        self.streams[STRIDES].extend(&strides[..strides_len]);
        self.streams[DISTANCES].extend(&distances[..distances_len]);
    }
}

/// Gives how many of `strides` it wrote.
#[cold]
#[inline(never)]
fn put_changes(
    access: &Access,
    site: &mut Site,
    offset: &mut u64,
    strides: &mut [u8],
    changes: &mut Vec<u8>,
) -> usize {
    let reshaped = std::mem::replace(&mut site.shape, access.shape) != access.shape;
    if reshaped {
        strides[0] = RESHAPE;
        changes.extend([access.shape.instruction, access.shape.kind as u8]);
        put_number(changes, access.shape.size.into());
    }
    let new = access.physical.0.wrapping_sub(access.address.0);
    let remapped = std::mem::replace(offset, new) != new;
    if remapped {
        strides[usize::from(reshaped)] = REMAP;
        put_number(changes, access.physical.0 >> 12);
    }
    usize::from(reshaped) + usize::from(remapped)
}
