//! From streams, which are untrusted, to batches.

use super::{
    stream::{Anchors, Stream},
    *,
};
use tracefan_arch::{
    Frame, MAX_CPUS, Physical, Virtual,
    trace::{
        Access, Batch, Buffer, Code, InterruptKind,
        compact::{Expander, Fragment, Geometry, MAX_ANCHORS, Passage},
    },
};

/// A batch is handed over once it has this many records or accesses.
const BATCH: usize = 4096;

const INTERRUPT_KINDS: [InterruptKind; 3] = [
    InterruptKind::Device,
    InterruptKind::Exception,
    InterruptKind::Software,
];

pub struct Decoder {
    predictor: Predictor,
    code: Vec<Code>,
    buffer: Buffer,
    generation: u32,
    fragments: Vec<Fragment>,
    /// Passage 0 is the one before the first, and is never taken.
    passages: Vec<(Passage, Successors)>,
    previous_passage: u32,
    /// It outlasts a reset.
    expander: Expander,
}

impl Decoder {
    pub fn new(geometry: Geometry) -> Self {
        Self {
            predictor: Predictor::new(),
            code: Vec::new(),
            buffer: Buffer::default(),
            generation: 0,
            fragments: Vec::new(),
            passages: vec![Default::default()],
            previous_passage: 0,
            expander: Expander::new(geometry),
        }
    }

    fn reset(&mut self) {
        self.generation = self.generation.wrapping_add(1);
        self.predictor = Predictor::new();
        self.code.clear();
        self.fragments.clear();
        self.passages = vec![Default::default()];
        self.previous_passage = 0;
    }

    /// Decodes one chunk. `None` if it is invalid; otherwise `take`'s first error, if any.
    pub fn decode<E>(
        &mut self,
        streams: &[Vec<u8>; STREAMS],
        values: Option<&[u8]>,
        take: &mut impl FnMut(Batch) -> Result<(), E>,
    ) -> Option<Result<(), E>> {
        let [
            mut flow,
            mut strides,
            mut distances,
            mut paths,
            mut definitions,
            mut counts,
            mut changes,
            anchor_strides,
            anchor_distances,
        ] = streams.each_ref().map(|bytes| Stream(bytes));
        let mut anchors = Anchors::new(anchor_strides, anchor_distances);
        let mut values = values.map(Stream);
        while let Some(symbol) = flow.byte() {
            if (symbol == RESET || self.is_batch_full() && !self.expander.has_open_run())
                && let Err(error) = self.hand_over(take)?
            {
                return Some(Err(error));
            }
            let path = match symbol {
                NEW_PASSAGE..=LAST_SUCCESSOR => {
                    let previous = self.previous_passage as usize;
                    let passage = match symbol {
                        KNOWN_PASSAGE => paths.number()?,
                        NEW_PASSAGE => self.define_passage(&mut definitions)?,
                        _ => self.passages[previous].1.0[usize::from(symbol - FIRST_SUCCESSOR)],
                    };
                    if symbol < FIRST_SUCCESSOR {
                        self.passages[previous].1.add(passage);
                    }
                    // A passage has no values.
                    values.is_none().then_some(())?;
                    self.take_passages(passage, &mut flow, &mut anchors)?;
                    continue;
                }
                NEW_FRAGMENT => {
                    self.define_fragment(&mut definitions)?;
                    continue;
                }
                STACK_MOVED => {
                    self.expander.stack =
                        self.expander.stack.wrapping_add(unzigzag(counts.number()?));
                    continue;
                }
                TLB_FILLED => {
                    let entry = self.expander.frames.get_mut(counts.number::<usize>()?)?;
                    *entry = Frame(counts.number()?);
                    continue;
                }
                0 | 1 => self.predictor.successors()[usize::from(symbol)],
                KNOWN_PATH => paths.number()?,
                NEW_PATH => self.define_path(&mut definitions)?,
                NEW_BLOCK => {
                    self.define_block(&mut definitions)?;
                    continue;
                }
                ADDRESS_SPACE => {
                    let root = Frame(counts.number()?);
                    self.expander
                        .add_record(Record::AddressSpace { root }, &mut self.buffer)?;
                    continue;
                }
                CPU => {
                    let number = counts.number().filter(|&number| number < MAX_CPUS)?;
                    self.expander
                        .add_record(Record::Cpu { number }, &mut self.buffer)?;
                    continue;
                }
                RESET if self.predictor.paths.len() == 1 && self.code.is_empty() => continue,
                RESET => {
                    self.reset();
                    continue;
                }
                _ => return None,
            };
            let definition = self
                .predictor
                .paths
                .get(path as usize)
                .filter(|_| path != 0)?
                .definition;
            let first_site = self.predictor.take(path) as usize;
            for site in first_site..first_site + definition.accesses() {
                self.access(site, &mut strides, &mut distances, &mut changes)?;
            }
            let record = match definition.parts() {
                (RUN, instructions, accesses, block) => Record::Run {
                    block,
                    instructions,
                    accesses,
                },
                (REPEAT, flags, accesses, block) => {
                    let backward = flags & 1 != 0;
                    let finished = flags & 2 != 0;
                    Record::Repeat {
                        block,
                        iterations: counts.number()?,
                        backward,
                        finished,
                        accesses: accesses as u8,
                    }
                }
                (kind, vector, accesses, _) => {
                    let kind = *INTERRUPT_KINDS.get(usize::from(kind - INTERRUPT))?;
                    Record::Interrupt {
                        vector,
                        kind,
                        accesses: accesses.try_into().ok()?,
                    }
                }
            };
            self.expander.add_record(record, &mut self.buffer)?;
            if let Some(values) = &mut values {
                let accesses =
                    &self.buffer.accesses[self.buffer.accesses.len() - record.accesses()..];
                self.buffer
                    .values
                    .extend(values.bytes(record.value_bytes(accesses))?);
            }
        }
        let rest = [strides, distances, paths, definitions, counts, changes];
        anchors.are_all_taken().then_some(())?;
        rest.iter()
            .chain(&values)
            .all(|stream| stream.0.is_empty())
            .then(|| self.hand_over(take))?
    }

    /// Takes the passage with this number, and then successors while the flow has them and the batch has room.
    #[inline(never)]
    fn take_passages(
        &mut self,
        mut number: u32,
        flow: &mut Stream,
        anchors: &mut Anchors,
    ) -> Option<()> {
        let mut rest = flow.0;
        loop {
            let known = self.passages.get(number as usize);
            let (passage, successors) = known.filter(|_| number != 0)?;
            let fragment = &self.fragments[passage.fragment as usize];
            let distances = anchors.take(passage.anchors)?;
            self.expander
                .add_passage(passage, fragment, distances, &mut self.buffer)?;
            match rest {
                [symbol @ FIRST_SUCCESSOR..=LAST_SUCCESSOR, later @ ..]
                    if !self.is_batch_full() =>
                {
                    number = successors.0[usize::from(symbol - FIRST_SUCCESSOR)];
                    rest = later;
                }
                _ => break,
            }
        }
        self.previous_passage = number;
        flow.0 = rest;
        Some(())
    }

    #[inline(always)]
    fn is_batch_full(&self) -> bool {
        self.buffer.records.len().max(self.buffer.accesses.len()) >= BATCH
    }

    fn define_fragment(&mut self, stream: &mut Stream) -> Option<()> {
        let block = self.code.len().checked_sub(stream.number()?)?;
        let user = self.code.get(block)?.user;
        let first_site = stream.number()?;
        let accesses: Option<Vec<_>> = (0..stream.byte()?)
            .map(|_| Some((stream.shape()?, stream.derived()?)))
            .collect();
        let accesses = accesses?;
        self.predictor.count_parts(FRAGMENT_PARTS + accesses.len());
        self.fragments.push(Fragment {
            block: block as u32,
            user,
            first_site,
            accesses,
        });
        (!self.predictor.is_over(2)).then_some(())
    }

    fn define_passage(&mut self, stream: &mut Stream) -> Option<u32> {
        let number = self.fragments.len().checked_sub(stream.number()?)?;
        let fragment = self.fragments.get(number)?;
        let passage = Passage {
            fragment: number as u32,
            anchors: stream.byte()?,
            accesses: stream.byte()?,
            instructions: stream.byte()?,
            stack: stream.derived()?,
        };
        let is_valid = passage.anchors <= MAX_ANCHORS
            && usize::from(passage.accesses) <= fragment.accesses.len()
            && usize::from(passage.instructions) <= self.code[fragment.block as usize].ends.len();
        self.predictor.count_parts(1);
        self.passages.push((passage, Successors::default()));
        (is_valid && !self.predictor.is_over(2)).then_some(self.passages.len() as u32 - 1)
    }

    #[inline(always)]
    fn access(
        &mut self,
        site: usize,
        strides: &mut Stream,
        distances: &mut Stream,
        changes: &mut Stream,
    ) -> Option<()> {
        let site = &mut self.predictor.sites[site];
        let mut stride = strides.byte()?;
        let mut frame = None;
        if stride == RESHAPE {
            site.shape = changes.shape()?;
            stride = strides.byte()?;
        }
        if stride == REMAP {
            frame = Some(changes.number::<u64>()?);
            stride = strides.byte()?;
        }
        site.last = site.last.wrapping_add(distances.distance(stride)?);
        let address = Virtual(site.last);
        let offset = &mut self.predictor.offsets[page_slot(site.last)];
        if let Some(frame) = frame {
            *offset = (frame << 12).wrapping_sub(address.page().0);
        }
        self.buffer.accesses.push(Access {
            address,
            physical: Physical(address.0.wrapping_add(*offset)),
            shape: site.shape,
        });
        Some(())
    }

    /// `None` in the middle of a run.
    fn hand_over<E>(
        &mut self,
        take: &mut impl FnMut(Batch) -> Result<(), E>,
    ) -> Option<Result<(), E>> {
        if self.expander.has_open_run() {
            return None;
        }
        let result = take(Batch {
            buffer: &self.buffer,
            code: &self.code,
            generation: self.generation,
        });
        self.buffer.clear();
        Some(result)
    }

    fn define_block(&mut self, stream: &mut Stream) -> Option<()> {
        let address = Virtual(unzigzag(stream.number()?));
        let physical = Physical(stream.number::<u64>()? << 12 | address.offset() as u64);
        let user = stream.byte()? != 0;
        let count = stream.byte()?;
        // The bound on a reader's memory does not count the lengths.
        (u64::from(count) <= tracefan_arch::MAX_BLOCK_STEPS).then_some(())?;
        let mut end = 0;
        let ends = stream.bytes(count.into())?.iter().map(|&len| {
            end += u16::from(len);
            end
        });
        let ends = ends.collect();
        self.predictor.count_code(end.into());
        self.code.push(Code {
            address,
            physical,
            user,
            ends,
            bytes: stream.bytes(end.into())?.into(),
        });
        (!self.predictor.is_over(2)).then_some(())
    }

    fn define_path(&mut self, stream: &mut Stream) -> Option<u32> {
        let kind = stream.byte()?;
        let detail = stream.byte()?;
        let accesses = stream.number()?;
        let block = self.code.len().checked_sub(stream.number()?)?;
        let instructions = self.code.get(block).map(|code| code.ends.len());
        let valid = match kind {
            RUN => instructions? >= detail.into(),
            REPEAT => instructions? >= 1 && accesses <= 2,
            _ => true,
        };
        (valid && !self.predictor.is_over(2)).then(|| {
            self.predictor
                .define(Definition::new(kind, detail, accesses, block as u32))
        })
    }
}
