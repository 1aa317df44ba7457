//! The frames that each interval's instructions fetch, read and write, and how their number grows with time.

use crate::Storable;
use serde::Serialize;
use tracefan_cpu::{Frame, FrameSet, Layout, PAGE_SIZE, Physical, Virtual};
use tracefan_guest::Memory;
use tracefan_store::{PartReader, PartWriter};
use tracefan_trace::{Analysis, AnalysisError, Batch, Error, Event, Interval, Recording};

/// The size of the parts of physical memory in [`IntervalSets::regions`].
pub const REGION_PAGES: usize = 512;

/// All counts are of pages.
#[derive(Debug, Default, Serialize)]
pub struct IntervalSets {
    pub interval: u32,
    /// Fetches are reads.
    pub read: usize,
    pub written: usize,
    pub total: usize,
    /// In the bitmap that the producer stored.
    pub recorded: u64,
    /// Of `total`, those that this bitmap lacks.
    pub outside_recorded: usize,
    /// The regions that were touched, and how many of their pages.
    #[serde(skip)]
    pub regions: Vec<(usize, usize)>,
}

/// pages = a·ln(L) + b, with L in seconds.
#[derive(Debug, PartialEq, Serialize)]
pub struct Fit {
    pub a: f64,
    pub b: f64,
    /// What it was fitted to: the mean seconds and pages of 1, 2, 4, ... intervals together.
    pub points: Vec<(f64, f64)>,
}

/// The stretches of one length, a power of two of intervals.
#[derive(Default)]
struct Windows {
    count: u32,
    seconds: f64,
    pages: usize,
    /// One that waits for the next, with which it makes one of twice the length.
    unpaired: Option<(f64, FrameSet)>,
}

pub struct WorkingSets {
    recording: Recording,
    layout: Layout,
    read: FrameSet,
    written: FrameSet,
    seconds: f64,
    intervals: Vec<IntervalSets>,
    windows: Vec<Windows>,
}

impl WorkingSets {
    pub fn new(recording: &Recording) -> Self {
        let (recording, layout) = (recording.clone(), recording.layout());
        let [read, written] = [(); 2].map(|()| FrameSet::new(layout.frame_limit()));
        Self {
            recording,
            layout,
            read,
            written,
            seconds: 0.0,
            intervals: Vec::new(),
            windows: Vec::new(),
        }
    }

    pub fn intervals(&self) -> &[IntervalSets] {
        &self.intervals
    }

    /// Describes the interval of a fork whose `read` holds the total.
    fn conclude(&mut self, interval: Interval, read: usize, written: usize) -> Result<(), Error> {
        let recorded = self.recording.working_set(interval)?;
        self.seconds = self.recording.stats(interval)?.duration as f64 / 1e9;
        let regions = self.read.words().chunks(REGION_PAGES / 64);
        let pages = regions.map(|words| words.iter().map(|word| word.count_ones() as usize).sum());
        self.intervals.push(IntervalSets {
            interval: interval.0,
            read,
            written,
            total: self.read.count(),
            recorded: recorded.count(),
            outside_recorded: self
                .read
                .iter()
                .filter(|&frame| !recorded.contains(frame))
                .count(),
            regions: pages.enumerate().filter(|&(_, pages)| pages > 0).collect(),
        });
        Ok(())
    }

    /// `None` for a single interval.
    pub fn fit(&self) -> Option<Fit> {
        let means = self.windows.iter().map(|it| {
            (
                it.seconds / f64::from(it.count),
                it.pages as f64 / f64::from(it.count),
            )
        });
        fit(means.collect())
    }
}

fn fit(points: Vec<(f64, f64)>) -> Option<Fit> {
    let fitted = tracefan_model::predict::WorkingSet::fit(&points).ok()?;
    // The model's lengths are in milliseconds.
    let (a, b) = (fitted.slope, fitted.intercept + fitted.slope * 1e3_f64.ln());
    a.is_finite().then_some(Fit { a, b, points })
}

/// An event has only its first byte's physical address. The page tables are those after the batch, so
/// they count only if they still give that.
#[cold]
fn second_page(memory: &dyn Memory, address: u64, physical: u64) -> Option<Physical> {
    memory.translate(address).filter(|now| now.0 == physical)?;
    memory.translate(Virtual(address).page().wrapping_add(PAGE_SIZE as i64).0)
}

impl Analysis for WorkingSets {
    fn fork(&self, interval: Interval) -> Result<Self, AnalysisError> {
        let intervals = vec![IntervalSets {
            interval: interval.0,
            ..Default::default()
        }];
        Ok(Self {
            intervals,
            ..Self::new(&self.recording)
        })
    }

    fn observe(&mut self, _: Event) {
        crate::needs_batches()
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        let memory = batch.live.ok_or(crate::NEEDS_CONSUMER)?.memory;
        batch.for_each(|event| {
            let (address, physical, size, reads, writes) = match event {
                Event::Instruction(it) | Event::PartialInstruction(it) => {
                    (it.address, it.physical, it.bytes.len(), true, false)
                }
                Event::Access(it) => (
                    it.address,
                    it.physical,
                    it.size.into(),
                    it.kind.reads(),
                    it.kind.writes(),
                ),
                _ => return,
            };
            let mut touch = |physical: Physical| {
                let frame = physical.frame();
                if reads && self.layout.contains(frame) {
                    self.read.insert(frame);
                }
                if writes && self.layout.contains(frame) {
                    self.written.insert(frame);
                }
            };
            touch(Physical(physical));
            if Virtual(address).offset() + size > PAGE_SIZE {
                second_page(memory, address, physical)
                    .into_iter()
                    .for_each(touch);
            }
        });
        Ok(())
    }

    /// Leaves the total in `read`.
    fn finish(&mut self) -> Result<(), AnalysisError> {
        let interval = self.intervals.pop().ok_or(crate::NEEDS_CONSUMER)?.interval;
        let (read, written) = (self.read.count(), self.written.count());
        self.read.union_with(&self.written);
        Ok(self.conclude(Interval(interval), read, written)?)
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        self.intervals.extend(later.intervals);
        let (mut seconds, mut total) = (later.seconds, later.read);
        for level in 0.. {
            self.windows
                .resize_with(self.windows.len().max(level + 1), Windows::default);
            let windows = &mut self.windows[level];
            windows.count += 1;
            windows.seconds += seconds;
            windows.pages += total.count();
            let Some((earlier_seconds, earlier)) = windows.unpaired.take() else {
                windows.unpaired = Some((seconds, total));
                break;
            };
            seconds += earlier_seconds;
            total.union_with(&earlier);
        }
        Ok(())
    }
}

impl Storable for WorkingSets {
    fn store(&mut self, part: &mut PartWriter) -> Result<(), Error> {
        let total: Vec<u32> = self.read.iter().map(|frame| frame.0).collect();
        self.intervals
            .iter()
            .try_for_each(|sets| part.put(&(sets.read, sets.written, &total)))
    }

    fn restore(&self, interval: Interval, part: &mut PartReader) -> Result<Self, Error> {
        let (read, written, total): (usize, usize, Vec<u32>) = part.get()?;
        part.require(read.max(written) <= total.len())?;
        part.require(
            total
                .iter()
                .all(|&frame| self.layout.contains(Frame(frame))),
        )?;
        let mut fork = Self::new(&self.recording);
        total
            .into_iter()
            .for_each(|frame| fork.read.insert(Frame(frame)));
        fork.conclude(interval, read, written).map(|()| fork)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fit_recovers_a_logarithm() {
        let Fit { a, b, .. } = fit([0.5_f64, 1.0, 4.0]
            .map(|l| (l, 300.0 * l.ln() + 2000.0))
            .into())
        .unwrap();
        assert!(
            (a - 300.0).abs() < 1e-9 && (b - 2000.0).abs() < 1e-9,
            "{a} {b}"
        );
    }

    #[test]
    fn one_length_gives_no_fit() {
        assert_eq!(fit(vec![(1.0, 10.0)]), None);
    }
}
