//! Reads a recording in each way that there is, and boils what comes out down to digests.

use crate::Sample;
use std::{fmt::Debug, path::Path};
use tracefan_cpu::Ram;
use tracefan_replay::{
    Analysis, AnalysisError, Error, Event, Failure, Interval, Load, Recording, Replay, Trace,
};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

fn digest(value: impl Debug) -> u64 {
    xxh3_64(format!("{value:?}").as_bytes())
}

fn checkpoint(recording: &Recording, interval: Interval) -> Result<u64, Error> {
    let checkpoint = recording.checkpoint(interval)?;
    let ram = Ram::new(recording.layout()).unwrap();
    checkpoint.check_pages(None)?;
    let (frames, _) = checkpoint.load(&ram, None)?;
    Ok(frames.iter().fold(digest(&checkpoint.state), |sum, frame| {
        xxh3_64_with_seed(&ram.page(frame), sum ^ u64::from(frame.0))
    }))
}

fn interval(recording: &Recording, interval: Interval) -> Result<u64, Error> {
    let data = recording.interval(interval)?;
    let working_set = recording.working_set(interval)?;
    let start = recording.checkpoint(interval)?;
    let end = recording.checkpoint(interval.next())?;
    end.check_pages(Some(&start))?;
    let mut pages = 0;
    start.read(&working_set, |frame, page| {
        pages ^= xxh3_64_with_seed(page, frame.0.into())
    })?;
    Ok(digest((
        recording.stats(interval)?,
        data.events,
        pages,
        start.changes_to(&end)?,
    )))
}

/// One result for each part of a sample's store, so that a damaged part does not hide the others.
pub fn store(directory: &Path) -> Vec<Result<u64, Error>> {
    let recording = match Recording::open(directory) {
        Ok(recording) => recording,
        Err(error) => return vec![Err(error)],
    };
    let whole = || {
        Ok(digest((
            recording.header(),
            recording.status()?,
            recording.intervals()?,
        )))
    };
    let checkpoints =
        (0..=Sample::INTERVALS).map(|number| checkpoint(&recording, Interval(number)));
    let intervals = (0..Sample::INTERVALS).map(|number| interval(&recording, Interval(number)));
    [whole()]
        .into_iter()
        .chain(checkpoints)
        .chain(intervals)
        .collect()
}

#[derive(Default)]
struct Events(u64);

impl Analysis for Events {
    fn fork(&self, _: Interval) -> Result<Self, AnalysisError> {
        Ok(Self::default())
    }

    fn observe(&mut self, event: Event) {
        let words = match event {
            Event::Instruction(it) => [
                it.address,
                it.physical,
                xxh3_64(it.bytes),
                it.privilege as u64,
            ],
            Event::Access(it) => [it.address, it.physical, it.size.into(), it.kind as u64],
            rare => [digest(rare); 4],
        };
        self.0 = xxh3_64_with_seed(words.map(u64::to_le_bytes).as_flattened(), self.0);
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        self.0 = self.0.rotate_left(1) ^ later.0;
        Ok(())
    }
}

/// The events of an interval's stored trace.
pub fn trace(directory: &Path, interval: Interval) -> Result<u64, Error> {
    let mut events = Events::default();
    Trace::open(directory)?.read_interval(interval, |batch| {
        batch.for_each(|event| events.observe(event));
        Ok::<_, Error>(())
    })?;
    Ok(events.0)
}

/// The events of an interval's replay, if it verifies.
pub fn replay(directory: &Path, interval: Interval, load: Load) -> Result<u64, Failure> {
    let recording = Recording::open(directory)?;
    let mut events = Events::default();
    let replay = Replay::new(&recording)
        .jobs(1)
        .load(load)
        .intervals(interval.0..interval.0 + 1);
    let [report] = replay
        .run(&mut events)?
        .intervals
        .try_into()
        .expect("the interval is reported");
    assert_eq!(report.interval, interval);
    match report.failure {
        // The pool catches a consumer's panic.
        Some(Failure::Consumer(crash)) => panic!("{crash}"),
        Some(failure) => Err(failure),
        None => Ok(events.0),
    }
}
