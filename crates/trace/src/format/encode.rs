//! From batches to streams.
//!
//! Records and accesses are coded in two flat passes. A loop over each record's accesses would cost a
//! mispredicted branch for every record.

use super::{passages::PassageWriter, *};
use rustc_hash::FxHashMap;
use tracefan_arch::trace::{Access, Batch, Code};

/// The sites of a record are noted this many at a time, whether it has as many or not.
const SITES_AT_ONCE: usize = 8;

/// What is known of one of the CPU's blocks.
#[derive(Clone, Copy, Default)]
struct Block {
    /// The trace's number for it, from 1.
    number: u32,
    /// Where its part of [`Encoder::exits`] starts.
    exits: u32,
}

pub struct Encoder {
    pub streams: [Vec<u8>; STREAMS],
    pub(super) predictor: Predictor,
    pub(super) passages: PassageWriter,
    generation: u32,
    blocks: Vec<Block>,
    defined_blocks: u32,
    /// For each block and each count of instructions, the path that such a run last took. Finding paths
    /// here, and not as successors, lets the host work on several records at once.
    exits: Vec<u32>,
    paths: FxHashMap<Definition, u32>,
    /// The site of each access of the batch.
    sites: Vec<u32>,
    scratch: Scratch,
}

/// What [`Encoder::put_accesses`] gathers before it writes the streams.
#[derive(Default)]
struct Scratch {
    /// One for each access.
    strides: Vec<u8>,
    /// The distances that need their own stream, each with the index of its access.
    far: Vec<(u64, usize)>,
    /// The bytes that announce a change, each with the index of the access that it comes before.
    changes: Vec<(usize, u8)>,
}

pub(super) fn put_number(stream: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        stream.push(value as u8 | 0x80);
        value >>= 7;
    }
    stream.push(value as u8);
}

/// How many bytes a far distance gets. Comparisons, because counting leading zeros is slow on baseline x86-64.
#[inline(always)]
pub(super) fn far_bytes(distance: u64) -> u8 {
    2 + u8::from(distance >> 16 != 0)
        + u8::from(distance >> 24 != 0)
        + 4 * u8::from(distance >> 32 != 0)
}

impl Encoder {
    pub fn new() -> Self {
        Self {
            streams: Default::default(),
            predictor: Predictor::new(),
            passages: PassageWriter::default(),
            generation: 0,
            blocks: Vec::new(),
            defined_blocks: 0,
            exits: Vec::new(),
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
        self.sites
            .resize(self.sites.len().max(accesses.len() + SITES_AT_ONCE), 0);
        let mut claimed = 0;
        let mut done = 0;
        for (visit, remaps, taken) in batch.buffer.compact.visits() {
            claimed = self.put_records(&batch.buffer.records[done..visit.records], batch, claimed);
            done = visit.records;
            self.put_visit(visit.stack_moved, remaps, taken, batch);
        }
        claimed = self.put_records(&batch.buffer.records[done..], batch, claimed);
        self.put_accesses(&accesses[..claimed]);
        self.put_anchors(&batch.buffer.compact.distances);
    }

    /// Notes the sites of their accesses, from the index `claimed` on. Gives the index after them.
    #[inline(always)]
    fn put_records(&mut self, records: &[Record], batch: Batch, mut claimed: usize) -> usize {
        for record in records {
            let path = match *record {
                Record::Run {
                    block,
                    instructions,
                    accesses,
                } => self.put_run(
                    Definition::new(RUN, instructions, accesses, block),
                    batch.code,
                ),
                _ => match self.put_rare_record(record) {
                    Some(definition) => self.put_path(definition, batch.code),
                    None => continue,
                },
            };
            let mut site = self.predictor.take(path);
            let end = claimed + record.accesses();
            loop {
                let sites = self.sites[claimed..]
                    .first_chunk_mut::<SITES_AT_ONCE>()
                    .expect("records own their accesses");
                *sites = std::array::from_fn(|index| site.wrapping_add(index as u32));
                site += SITES_AT_ONCE as u32;
                claimed = end.min(claimed + SITES_AT_ONCE);
                if claimed == end {
                    break;
                }
            }
        }
        claimed
    }

    /// Gives the definition of the record's path, if it has one.
    #[inline(never)]
    fn put_rare_record(&mut self, record: &Record) -> Option<Definition> {
        match *record {
            Record::Repeat {
                block,
                iterations,
                backward,
                finished,
                accesses,
            } => {
                put_number(&mut self.streams[COUNTS], iterations.into());
                Some(Definition::new(
                    REPEAT,
                    u8::from(backward) | u8::from(finished) << 1,
                    accesses.into(),
                    block,
                ))
            }
            Record::Interrupt {
                vector,
                kind,
                accesses,
            } => Some(Definition::new(
                INTERRUPT + kind as u8,
                vector,
                accesses.into(),
                0,
            )),
            Record::AddressSpace { root } => {
                self.streams[FLOW].push(ADDRESS_SPACE);
                put_number(&mut self.streams[COUNTS], root.0.into());
                None
            }
            Record::Cpu { number } => {
                self.streams[FLOW].push(CPU);
                put_number(&mut self.streams[COUNTS], number.into());
                None
            }
            Record::Run { .. } => unreachable!("runs are not rare"),
        }
    }

    #[inline(always)]
    fn exit(&mut self, run: Definition) -> Option<&mut u32> {
        let (_, instructions, _, block) = run.parts();
        self.exits
            .get_mut(self.blocks.get(block as usize)?.exits as usize + usize::from(instructions))
    }

    /// Gives the path's number, as the two methods below do.
    #[inline(always)]
    fn put_run(&mut self, run: Definition, code: &[Code]) -> u32 {
        let guess = self.exit(run).map_or(0, |path| *path);
        if self.predictor.paths[guess as usize].definition == run {
            return self.put_known_path(guess);
        }
        let path = self.put_path(run, code);
        if let Some(exit) = self.exit(run) {
            *exit = path;
        }
        path
    }

    #[inline(always)]
    fn put_known_path(&mut self, path: u32) -> u32 {
        let [first, second] = self.predictor.successors();
        if std::hint::select_unpredictable(first == path, first, second) == path {
            self.streams[FLOW].push((first != path).into());
        } else {
            self.streams[FLOW].push(KNOWN_PATH);
            put_number(&mut self.streams[PATHS], path.into());
        }
        path
    }

    #[inline(never)]
    fn put_path(&mut self, definition: Definition, code: &[Code]) -> u32 {
        if let Some(&path) = self.paths.get(&definition) {
            return self.put_known_path(path);
        }
        let (kind, detail, accesses, block) = definition.parts();
        let back = if kind < INTERRUPT {
            self.blocks_back(block, code)
        } else {
            self.defined_blocks
        };
        self.streams[FLOW].push(NEW_PATH);
        self.streams[DEFINITIONS].extend([kind, detail]);
        put_number(&mut self.streams[DEFINITIONS], accesses.into());
        put_number(&mut self.streams[DEFINITIONS], back.into());
        let path = self.predictor.define(definition);
        self.paths.insert(definition, path);
        path
    }

    /// How many blocks back a block was defined. Defines it if it is new.
    pub(super) fn blocks_back(&mut self, block: u32, code: &[Code]) -> u32 {
        let block = block as usize;
        let code = &code[block];
        self.blocks
            .resize(self.blocks.len().max(block + 1), Block::default());
        if self.blocks[block].number == 0 {
            self.defined_blocks += 1;
            self.blocks[block] = Block {
                number: self.defined_blocks,
                exits: self.exits.len() as u32,
            };
            self.exits.resize(self.exits.len() + code.ends.len() + 1, 0);
            self.predictor.count_code(code.bytes.len());
            self.streams[FLOW].push(NEW_BLOCK);
            let stream = &mut self.streams[DEFINITIONS];
            put_number(stream, zigzag(code.address.0));
            put_number(stream, code.physical.0 >> 12);
            stream.extend([code.user.into(), code.ends.len() as u8]);
            stream.extend((0..code.ends.len()).map(|index| code.instruction(index).len() as u8));
            stream.extend(&code.bytes);
        }
        self.defined_blocks + 1 - self.blocks[block].number
    }

    /// Gives how many distances are far. Whether one is cannot be predicted, so nothing branches on it.
    #[inline(never)]
    fn measure_distances(&mut self, accesses: &[Access]) -> usize {
        let Scratch {
            strides,
            far,
            changes,
        } = &mut self.scratch;
        strides.resize(accesses.len(), 0);
        far.resize(far.len().max(accesses.len()), (0, 0));
        let sites = &mut self.predictor.sites[..];
        let offsets = &mut *self.predictor.offsets;
        let far = &mut far[..];
        let mut count = 0;
        for (index, ((access, &site), stride)) in
            accesses.iter().zip(&self.sites).zip(strides).enumerate()
        {
            let address = access.address.0;
            let site = &mut sites[site as usize];
            let offset = &mut offsets[page_slot(address)];
            if site.shape.bits() != access.shape.bits()
                || address.wrapping_add(*offset) != access.physical.0
            {
                put_changes(access, site, offset, &mut self.streams[CHANGES], |byte| {
                    changes.push((index, byte))
                });
            }
            let distance = zigzag(address.wrapping_sub(std::mem::replace(&mut site.last, address)));
            *stride = distance as u8;
            far[count] = (distance, index);
            count = count.wrapping_add(usize::from(distance >= FAR.into()));
        }
        count
    }

    fn put_accesses(&mut self, accesses: &[Access]) {
        let count = self.measure_distances(accesses);
        let Scratch {
            strides,
            far,
            changes,
        } = &mut self.scratch;
        let distances = &mut self.streams[DISTANCES];
        let mut end = distances.len();
        distances.resize(end + 8 * count, 0);
        for &(distance, index) in &far[..count] {
            let len = far_bytes(distance);
            strides[index] = FAR - 1 + len;
            distances[end..][..8].copy_from_slice(&distance.to_le_bytes());
            end += usize::from(len);
        }
        distances.truncate(end);
        let mut done = 0;
        for (index, byte) in changes.drain(..) {
            self.streams[STRIDES].extend(&strides[std::mem::replace(&mut done, index)..index]);
            self.streams[STRIDES].push(byte);
        }
        self.streams[STRIDES].extend(&strides[done..]);
    }
}

#[cold]
#[inline(never)]
fn put_changes(
    access: &Access,
    site: &mut Site,
    offset: &mut u64,
    changes: &mut Vec<u8>,
    mut announce: impl FnMut(u8),
) {
    if std::mem::replace(&mut site.shape, access.shape) != access.shape {
        announce(RESHAPE);
        changes.extend([access.shape.instruction, access.shape.kind as u8]);
        put_number(changes, access.shape.size.into());
    }
    let new = access.physical.0.wrapping_sub(access.address.0);
    if std::mem::replace(offset, new) != new {
        announce(REMAP);
        put_number(changes, access.physical.0 >> 12);
    }
}
