//! The analysis that measures a run's slices.
//!
//! A slice's basic block vector has a dimension for each block. Its random projection is a sum over the instructions,
//! so the vector itself is never kept, and consumers need not agree on numbers for the blocks.

use super::slices::{DIMENSIONS, Measure};
use iced_x86::{Decoder, DecoderOptions, FlowControl, Mnemonic};
use tracefan_analyses::cache::{Config, Counts, Hierarchy};
use tracefan_job::{
    Access, AnalysisError, Batch, Collector, Error, Event, Instruction, Interval, Observer,
    PartReader, PartWriter, Portable, Recording, Resumable, are_possible,
    blocks::{Block, PerBlock, Record},
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

const PAGE_BYTES: u64 = 4096;

struct Known {
    direction: [f32; DIMENSIONS],
    /// How many branches there are among its first 0, 1, 2 and more instructions.
    branches: Box<[u8]>,
}

/// As the instruction mix counts them: jumps, calls and returns, but not the ways into and out of the kernel.
fn is_branch(instruction: Instruction) -> bool {
    let decoded = Decoder::new(64, instruction.bytes, DecoderOptions::NONE).decode();
    match decoded.flow_control() {
        FlowControl::Call | FlowControl::Return => {
            matches!(decoded.mnemonic(), Mnemonic::Call | Mnemonic::Ret)
        }
        FlowControl::ConditionalBranch
        | FlowControl::UnconditionalBranch
        | FlowControl::IndirectBranch
        | FlowControl::IndirectCall => true,
        _ => false,
    }
}

impl Known {
    fn of(block: Block) -> Self {
        // The same code gets the same direction in each process, wherever it is loaded.
        let seed = xxh3_64_with_seed(block.bytes(), block.address() % PAGE_BYTES);
        let mut random = fastrand::Rng::with_seed(seed);
        let mut branches = vec![0];
        let mut count = 0_u8;
        for instruction in block.instructions() {
            count += u8::from(is_branch(instruction));
            branches.push(count);
        }
        Self {
            direction: std::array::from_fn(|_| 2.0 * random.f32() - 1.0),
            branches: branches.into(),
        }
    }
}

/// The grain that is being measured.
#[derive(Default)]
struct Grain {
    instructions: u64,
    branches: u64,
    projection: [f64; DIMENSIONS],
}

pub struct Vectors {
    config: Config,
    grain_length: u64,
    /// Those of the last interval.
    pub(super) latest: Vec<Measure>,
}

pub struct Measurer {
    grain_length: u64,
    grains: Vec<Measure>,
    open: Grain,
    known: PerBlock<Known>,
    caches: Hierarchy,
    /// Those of the first data cache when the open grain began.
    counted: Counts,
}

impl Measurer {
    #[inline(always)]
    fn access(&mut self, accesses: impl Iterator<Item = Access>) {
        for access in accesses {
            self.caches.observe(Event::Access(access), &mut |_, _| {});
        }
    }

    #[inline(always)]
    fn count(&mut self, block: Block, completed: usize) {
        let known = self.known.get_or_insert_with(block, || Known::of(block));
        self.open.instructions += completed as u64;
        self.open.branches += u64::from(known.branches[completed]);
        for (sum, step) in self.open.projection.iter_mut().zip(known.direction) {
            *sum += completed as f64 * f64::from(step);
        }
        if self.open.instructions >= self.grain_length {
            self.close_grain();
        }
    }

    fn follow(&mut self, batch: Batch, is_counted: bool) {
        self.caches.set_counting(is_counted);
        for record in batch.records() {
            let (block, completed) = match record {
                Record::Run(run) => {
                    self.access(run.accesses());
                    (run.block(), run.completed())
                }
                Record::Repeat(repeat) => {
                    for iteration in 0..repeat.iterations() {
                        self.access(repeat.accesses(iteration));
                    }
                    (repeat.block(), repeat.is_finished().into())
                }
                Record::Interrupt(interrupt) => {
                    self.access(interrupt.accesses());
                    continue;
                }
                Record::Cpu { number, .. } => {
                    self.caches.switch_cpu(number);
                    continue;
                }
                _ => continue,
            };
            if is_counted {
                self.count(block, completed);
            }
        }
    }

    #[cold]
    fn close_grain(&mut self) {
        let first = self.caches.counts().find(|&(name, _)| name == "l1d");
        let counts = first.map(|(_, counts)| counts).unwrap_or_default();
        let grain = std::mem::take(&mut self.open);
        self.grains.push(Measure {
            instructions: grain.instructions as f64,
            branches: grain.branches as f64,
            accesses: (counts.accesses - self.counted.accesses) as f64,
            misses: (counts.misses - self.counted.misses) as f64,
            projection: grain.projection,
        });
        self.counted = counts;
    }
}

impl Observer for Measurer {
    type Part = Vec<Measure>;

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.follow(batch, true);
        Ok(())
    }

    fn pass_over(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.follow(batch, false);
        Ok(())
    }

    fn finish(mut self) -> Result<Vec<Measure>, AnalysisError> {
        self.close_grain();
        Ok(self.grains)
    }
}

impl Collector for Vectors {
    type Observer = Measurer;

    fn observer(&self, _: Interval) -> Result<Measurer, AnalysisError> {
        Ok(Measurer {
            grain_length: self.grain_length,
            grains: Vec::new(),
            open: Grain::default(),
            known: PerBlock::default(),
            caches: Hierarchy::new(&self.config),
            counted: Counts::default(),
        })
    }

    fn add_part(&mut self, grains: Vec<Measure>) -> Result<(), AnalysisError> {
        self.latest = grains;
        Ok(())
    }
}

impl Resumable for Vectors {
    fn write_part(grains: &mut Vec<Measure>, file: &mut PartWriter) -> Result<(), Error> {
        file.put(grains)
    }

    fn read_part(&self, _: Interval, file: &mut PartReader) -> Result<Vec<Measure>, Error> {
        let grains: Vec<Measure> = file.get()?;
        let counts = grains.iter().map(|it| it.instructions as u64);
        file.require(grains.iter().all(Measure::is_possible) && are_possible(counts))?;
        Ok(grains)
    }
}

impl Portable for Vectors {
    const NAME: &str = "vectors";
    const SEES_EVERYTHING: bool = true;
    /// The length of a grain, and the caches.
    type Options = (u64, Config);

    fn create((grain_length, config): (u64, Config), _: &Recording) -> Result<Self, AnalysisError> {
        Ok(Self {
            config,
            grain_length,
            latest: Vec::new(),
        })
    }
}
