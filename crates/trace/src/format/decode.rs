//! From streams, which are untrusted, to batches.

use super::*;
use tracefan_cpu::{
    Frame, Physical, Virtual,
    trace::{Access, AccessKind, Batch, Buffer, Code, InterruptKind},
};

/// A batch is handed over once it has this many records or accesses.
const BATCH: usize = 4096;

pub struct Decoder {
    predictor: Predictor,
    code: Vec<Code>,
    buffer: Buffer,
    generation: u32,
}

/// The unread part of a stream. Each method gives `None` if the stream is invalid.
struct Stream<'a>(&'a [u8]);

impl<'a> Stream<'a> {
    #[inline(always)]
    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    #[inline(always)]
    fn number<T: TryFrom<u64>>(&mut self) -> Option<T> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return value.try_into().ok();
            }
        }
        None
    }
}

impl Decoder {
    pub fn new() -> Self {
        Self { predictor: Predictor::new(), code: Vec::new(), buffer: Buffer::default(), generation: 0 }
    }

    /// Decodes one chunk. `None` if it is invalid; otherwise `take`'s first error, if any.
    pub fn decode<E>(
        &mut self,
        streams: &[Vec<u8>; STREAMS],
        take: &mut impl FnMut(Batch) -> Result<(), E>,
    ) -> Option<Result<(), E>> {
        let [mut flow, mut strides, mut distances, mut rare] = streams.each_ref().map(|bytes| Stream(bytes));
        while let Some(symbol) = flow.byte() {
            if (symbol == RESET || self.buffer.records.len().max(self.buffer.accesses.len()) >= BATCH)
                && let Err(error) = self.hand_over(take)
            {
                return Some(Err(error));
            }
            let path = match symbol {
                0 | 1 => self.predictor.successors()[usize::from(symbol)],
                KNOWN_PATH => rare.number()?,
                NEW_PATH => self.define_path(&mut rare)?,
                NEW_BLOCK => {
                    self.define_block(&mut rare)?;
                    continue;
                }
                ADDRESS_SPACE => {
                    self.buffer.records.push(Record::AddressSpace { root: Frame(rare.number()?) });
                    continue;
                }
                RESET if self.predictor.paths.len() == 1 && self.code.is_empty() => continue,
                RESET => {
                    *self = Self { generation: self.generation.wrapping_add(1), ..Self::new() };
                    continue;
                }
                _ => return None,
            };
            let Path { mut record, first_site, .. } =
                *self.predictor.paths.get(path as usize).filter(|_| path != 0)?;
            self.predictor.take(path);
            let Predictor { sites, offsets, .. } = &mut self.predictor;
            for site in &mut sites[first_site as usize..][..accesses_of(record)] {
                let (mut stride, mut frame) = (strides.byte()?, None);
                if stride == REMAP {
                    (stride, frame) = (strides.byte()?, Some(rare.number::<u64>()?));
                }
                site.last = site.last.wrapping_add(unzigzag(if stride == FAR {
                    distances.number()?
                } else {
                    stride.into()
                }));
                let offset = &mut offsets[page_slot(site.last)];
                if let Some(frame) = frame {
                    *offset = (frame << 12).wrapping_sub(Virtual(site.last).page().0);
                }
                let physical = Physical(site.last.wrapping_add(*offset));
                self.buffer.accesses.push(Access {
                    address: Virtual(site.last),
                    physical,
                    shape: site.shape,
                });
            }
            if let Record::Repeat { iterations, .. } = &mut record {
                *iterations = rare.number()?;
            }
            self.buffer.records.push(record);
        }
        [strides, distances, rare].iter().all(|stream| stream.0.is_empty()).then(|| self.hand_over(take))
    }

    fn hand_over<E>(&mut self, take: &mut impl FnMut(Batch) -> Result<(), E>) -> Result<(), E> {
        let result = take(Batch { buffer: &self.buffer, code: &self.code, generation: self.generation });
        self.buffer.clear();
        result
    }

    fn define_block(&mut self, rare: &mut Stream) -> Option<()> {
        let address = Virtual(unzigzag(rare.number()?));
        let physical = Physical(rare.number::<u64>()? << 12 | address.offset() as u64);
        let (user, count) = (rare.byte()? != 0, rare.byte()?);
        let mut end = 0;
        let ends = rare.bytes(count.into())?.iter().map(|&len| {
            end += u16::from(len);
            end
        });
        let ends = ends.collect();
        self.predictor.count_code(end.into());
        self.code.push(Code { address, physical, user, ends, bytes: rare.bytes(end.into())?.into() });
        (!self.predictor.is_over(2)).then_some(())
    }

    fn define_path(&mut self, rare: &mut Stream) -> Option<u32> {
        let (kind, detail, block, count) =
            (rare.byte()?, rare.byte()?, rare.number::<u32>()?, rare.number::<u16>()?);
        let has = |instructions: u8| {
            self.code.get(block as usize).is_some_and(|code| code.ends.len() >= instructions.into())
        };
        let record = match kind {
            0 if has(detail) => Record::Run { block, instructions: detail, accesses: count },
            1 if has(1) && count <= 2 => Record::Repeat {
                block,
                iterations: 0,
                backward: detail & 1 != 0,
                finished: detail & 2 != 0,
                accesses: count as u8,
            },
            2..=4 => {
                let kind = [InterruptKind::Device, InterruptKind::Exception, InterruptKind::Software]
                    [usize::from(kind - 2)];
                Record::Interrupt { vector: detail, kind, accesses: count.try_into().ok()? }
            }
            _ => return None,
        };
        let shapes = (0..count).map(|_| {
            let instruction = rare.byte()?;
            let kind =
                *[AccessKind::Read, AccessKind::Write, AccessKind::Modify].get(usize::from(rare.byte()?))?;
            Some(Shape { instruction, kind, size: rare.number()? })
        });
        let shapes: Vec<Shape> = shapes.collect::<Option<_>>()?;
        (!self.predictor.is_over(2)).then(|| self.predictor.define(record, shapes.into_iter()))
    }
}
