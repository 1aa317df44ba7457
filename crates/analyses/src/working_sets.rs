//! The frames that each interval's instructions fetch, read and write, and how their number grows with time.

use crate::{Shown, Table, registry::register};
use fixedbitset::FixedBitSet;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tracefan_job::Portable;
use tracefan_trace::{
    AnalysisError, Batch, Collector, Error, Event, Interval, Observer, PartReader, PartWriter,
    Recording, Resumable,
    guest::{Guest, Ram, Recorded},
};

const PAGE_BYTES: u64 = 4096;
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
    unpaired: Option<(f64, FixedBitSet)>,
}

pub struct Toucher {
    interval: Interval,
    ram: Ram,
    read: FixedBitSet,
    written: FixedBitSet,
}

/// The frames of one interval: how many were read and written, and all of them in order.
#[derive(Serialize, Deserialize)]
pub struct Touched {
    interval: u32,
    read: usize,
    written: usize,
    total: Vec<usize>,
}

pub struct WorkingSets {
    recording: Recording,
    ram: Ram,
    intervals: Vec<IntervalSets>,
    windows: Vec<Windows>,
}

impl WorkingSets {
    pub fn intervals(&self) -> &[IntervalSets] {
        &self.intervals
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

/// By least squares.
fn fit(points: Vec<(f64, f64)>) -> Option<Fit> {
    let mean = |term: &dyn Fn(f64, f64) -> f64| {
        points
            .iter()
            .map(|&(seconds, pages)| term(seconds.ln(), pages))
            .sum::<f64>()
            / points.len() as f64
    };
    let (mean_x, mean_y) = (mean(&|x, _| x), mean(&|_, y| y));
    let a = mean(&|x, y| (x - mean_x) * (y - mean_y)) / mean(&|x, _| (x - mean_x).powi(2));
    let b = mean_y - a * mean_x;
    a.is_finite().then_some(Fit { a, b, points })
}

/// An event has only its first byte's physical address. The page tables are those after the batch, so
/// they count only if they still give that.
#[cold]
fn second_page(guest: Guest, address: u64, physical: u64) -> Option<u64> {
    if guest.translate(address) != Some(physical) {
        return None;
    }
    guest.translate((address | (PAGE_BYTES - 1)).wrapping_add(1))
}

/// Adds the frames of `size` bytes at a virtual and a physical address.
#[inline(always)]
fn touch(
    frames: &mut FixedBitSet,
    ram: Ram,
    guest: Guest,
    [address, physical]: [u64; 2],
    size: u64,
) {
    let mut insert = |physical: u64| {
        let frame = (physical / PAGE_BYTES) as usize;
        if ram.contains(frame) {
            frames.insert(frame);
        }
    };
    insert(physical);
    let crosses_pages = address % PAGE_BYTES + size > PAGE_BYTES;
    if crosses_pages && let Some(second) = second_page(guest, address, physical) {
        insert(second);
    }
}

impl Observer for Toucher {
    type Part = Touched;

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        let guest = batch.guest().ok_or(crate::NEEDS_GUEST)?;
        batch.for_each(|event| match event {
            Event::Instruction(fetch) | Event::PartialInstruction(fetch) => {
                let addresses = [fetch.address, fetch.physical];
                touch(
                    &mut self.read,
                    self.ram,
                    guest,
                    addresses,
                    fetch.bytes.len() as u64,
                );
            }
            Event::Access(access) => {
                let addresses = [access.address, access.physical];
                let size = access.size.into();
                if access.kind.reads() {
                    touch(&mut self.read, self.ram, guest, addresses, size);
                }
                if access.kind.writes() {
                    touch(&mut self.written, self.ram, guest, addresses, size);
                }
            }
            _ => {}
        });
        Ok(())
    }

    fn finish(self) -> Result<Touched, AnalysisError> {
        Ok(Touched {
            interval: self.interval.0,
            read: self.read.count_ones(..),
            written: self.written.count_ones(..),
            total: (&self.read | &self.written).ones().collect(),
        })
    }
}

impl Collector for WorkingSets {
    type Observer = Toucher;

    fn observer(&self, interval: Interval) -> Result<Toucher, AnalysisError> {
        let none = FixedBitSet::with_capacity(self.ram.frame_limit());
        Ok(Toucher {
            interval,
            ram: self.ram,
            read: none.clone(),
            written: none,
        })
    }

    fn add_part(&mut self, touched: Touched) -> Result<(), AnalysisError> {
        let recorded = Recorded::read(&self.recording, Interval(touched.interval))?;
        let frames = touched.total;
        let regions = frames.chunk_by(|a, b| a / REGION_PAGES == b / REGION_PAGES);
        self.intervals.push(IntervalSets {
            interval: touched.interval,
            read: touched.read,
            written: touched.written,
            total: frames.len(),
            recorded: recorded.frames(),
            outside_recorded: frames.iter().filter(|&&it| !recorded.has_frame(it)).count(),
            regions: regions.map(|it| (it[0] / REGION_PAGES, it.len())).collect(),
        });
        let mut seconds = recorded.duration().as_nanos() as f64 / 1e9;
        let mut total = FixedBitSet::from_iter(frames);
        for level in 0.. {
            self.windows
                .resize_with(self.windows.len().max(level + 1), Windows::default);
            let windows = &mut self.windows[level];
            windows.count += 1;
            windows.seconds += seconds;
            windows.pages += total.count_ones(..);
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

impl Resumable for WorkingSets {
    fn write_part(touched: &mut Touched, file: &mut PartWriter) -> Result<(), Error> {
        file.put(touched)
    }

    fn read_part(&self, interval: Interval, file: &mut PartReader) -> Result<Touched, Error> {
        let it: Touched = file.get()?;
        file.require(it.interval == interval.0 && it.read.max(it.written) <= it.total.len())?;
        file.require(it.total.is_sorted_by(|a, b| a < b))?;
        file.require(it.total.iter().all(|&frame| self.ram.contains(frame)))?;
        Ok(it)
    }
}

register!(
    WorkingSets,
    "Count the pages that each interval reads and writes",
    place = 5
);

impl Portable for WorkingSets {
    const NAME: &str = "working-sets";
    type Options = ();

    fn create((): (), recording: &Recording) -> Result<Self, AnalysisError> {
        Ok(Self {
            recording: recording.clone(),
            ram: Ram::of(recording),
            intervals: Vec::new(),
            windows: Vec::new(),
        })
    }
}

impl Shown for WorkingSets {
    fn json(&self) -> Value {
        json!({"intervals": self.intervals, "fit": self.fit()})
    }

    fn table(&self, _: &Recording) -> Table {
        let row = |it: &IntervalSets| {
            format!(
                "{:8} {:9} {:9} {:9} {:9}",
                it.interval, it.read, it.written, it.total, it.recorded
            )
        };
        let fit = match self.fit() {
            Some(Fit { a, b, .. }) => {
                format!("pages = {a:.1}·ln(L) {b:+.1} for an interval of L seconds")
            }
            None => "one interval gives no fit".into(),
        };
        Table {
            title: format!("working sets, in pages: {fit}"),
            head: "interval      read   written     total  recorded".into(),
            rows: self.intervals.iter().map(row).collect(),
        }
    }

    fn is_empty(&self) -> bool {
        self.intervals.iter().all(|sets| sets.total == 0)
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
