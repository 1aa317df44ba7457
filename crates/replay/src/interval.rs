//! One interval from its files to its verdict.

use crate::{
    Failure, Load,
    consumer::{Consumer, MAX_STEPS_PER_NANOSECOND, Skips, most_steps},
    introspection::{Feed, SharedKernel},
    v1,
};
use std::{
    rc::Rc,
    time::{Duration, Instant},
};
use tracefan_cpu::{Behaviour, Frame, Layout, Model, Translations};
use tracefan_store::{Checkpoint, Cover, Distance, Event, IntervalData};
use tracefan_trace::{AnalysisError, Batch, Error, Interval, Observer, Recording};

/// The producer's interpreter makes fewer steps than this in a nanosecond.
const MAX_INTERPRETED_PER_NANOSECOND: u64 = 8;

/// What became of one interval.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct IntervalReport {
    /// The one that this is about.
    pub interval: Interval,
    /// `None` if the interval verified.
    pub failure: Option<Failure>,
    /// How many instructions completed, in the kernel and in user mode.
    pub instructions: u64,
    /// Pages outside the working set that had to be fetched.
    pub sparse_misses: u64,
    /// Landmarks for which a later match than the first had to be taken.
    pub resolved_landmarks: usize,
    /// What loading its checkpoint read from the store.
    pub loaded_bytes: u64,
    /// How long that took.
    pub load_time: Duration,
    /// When its consumer started, from the start of the replay.
    pub started: Duration,
    /// How long its consumer took, loading and verification included.
    pub time: Duration,
    /// The part of that which went into new code, and so grows far less than the interval's length.
    pub warm_up_time: Duration,
    /// The part in which it read the kernel's symbols, or waited for them. A replay reads them once.
    pub symbols_time: Duration,
}

/// All that a consumer needs.
pub(crate) struct Plan {
    pub model: Model,
    pub behaviour: Behaviour,
    pub cycle_picoseconds: u32,
    pub layout: Layout,
    pub start: Checkpoint,
    pub end: Checkpoint,
    /// The frames that the producer changed.
    pub changed: Vec<Frame>,
    pub data: IntervalData,
    /// No replay of the interval takes more steps.
    pub max_steps: u64,
    /// Its landmarks have no cover, as in format version 1. Any task may then be behind, at any event.
    pub is_ambiguous: bool,
}

impl Plan {
    pub fn read(recording: &Recording, interval: Interval) -> Result<Rc<Self>, Failure> {
        let model = recording.header().model;
        if !model.runs_on_this_host() {
            return Err(Failure::Consumer(format!(
                "the guest's CPU is {}, which this host's is not",
                model.name()
            )));
        }
        let data = recording.interval(interval)?;
        let max_steps = data
            .events
            .iter()
            .map(most_steps_before)
            .fold(0, u64::saturating_add);
        let fastest_pace = MAX_STEPS_PER_NANOSECOND + MAX_INTERPRETED_PER_NANOSECOND;
        if max_steps > data.stats.duration.saturating_mul(fastest_pace) {
            let reason = format!("interval {interval} claims more steps than fit into its time");
            return Err(Error::damaged(recording.directory(), reason).into());
        }
        let start = recording.checkpoint(interval)?;
        let end = recording.checkpoint(interval.next())?;
        let lacks_cover = |event: &Event| event.kind.cover() == Some(Cover::Stack);
        Ok(Rc::new(Self {
            model,
            behaviour: recording.header().behaviour.clone(),
            cycle_picoseconds: recording.header().cycle_picoseconds,
            layout: recording.layout(),
            changed: start.changes_to(&end)?,
            is_ambiguous: data.events.iter().any(lacks_cover),
            start,
            end,
            data,
            max_steps,
        }))
    }
}

fn most_steps_before(event: &Event) -> u64 {
    match event.distance {
        Distance::Steps(steps) => steps,
        Distance::Native {
            interpreted_steps,
            nanoseconds,
            ..
        } => most_steps(interpreted_steps, nanoseconds),
    }
}

/// Replays and verifies an interval, and gives the part of its observer. `translations` go from one
/// interval of a recording to the next.
pub(crate) fn replay<O: Observer>(
    plan: &Rc<Plan>,
    load: Load,
    kernel: &SharedKernel,
    observer: impl Fn() -> Result<O, AnalysisError>,
    translations: &mut Option<Translations>,
    report: &mut IntervalReport,
) -> Result<O::Part, Failure> {
    let mut skips = Skips::new();
    loop {
        let mut observer = observer().map_err(Failure::Analysis)?;
        let detail = observer.detail();
        let mut observe = |batch: Batch| observer.observe(batch);
        let reading = Instant::now();
        let feed = Feed::new(plan, kernel, &mut observe, detail)?;
        report.symbols_time = reading.elapsed();
        let loading = Instant::now();
        let mut consumer = Consumer::new(plan, load, feed)?;
        if let Some(translations) = translations.take() {
            consumer.cpu.adopt(translations);
        }
        report.load_time = loading.elapsed();
        let verdict = consumer.finish(&skips);
        report.warm_up_time = consumer.cpu.warm_up_time();
        report.instructions = consumer.cpu.instructions();
        report.sparse_misses = consumer.memory.borrow().misses.len() as u64;
        report.loaded_bytes = consumer.memory.borrow().bytes_read;
        report.resolved_landmarks = skips.len();
        let landmarks = std::mem::take(&mut consumer.landmarks);
        *translations = consumer.into_translations();
        match verdict {
            Ok(()) => return observer.finish().map_err(Failure::Analysis),
            Err(Failure::Diverged(divergence)) if skips.is_empty() && plan.is_ambiguous => {
                drop(observer);
                skips = v1::resolve(plan, divergence.clone(), landmarks)?
                    .ok_or(Failure::Diverged(divergence))?;
            }
            Err(failure) => return Err(failure),
        }
    }
}
