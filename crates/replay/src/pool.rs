//! Replays intervals in parallel, and merges their results in order.

use crate::{
    Failure, IntervalReport, Load, catch_panic, host,
    interval::{self, Plan},
    introspection::SharedKernel,
};
use crossbeam::channel::{Receiver, Sender, unbounded};
use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
    sync::{Mutex, PoisonError},
    thread,
    time::{Duration, Instant},
};
use tracefan_cpu::PAGE_SIZE;
use tracefan_schedule::{Assignment, Demand, Node, Scheduler};
use tracefan_store::Status;
use tracefan_trace::{Collector, Error, Interval, PartOf, Recording};

/// How often a live recording is looked at for new intervals.
const POLL: Duration = Duration::from_millis(20);
/// For each job, how far the replay may run ahead of the merge. This bounds the results that wait.
const WINDOW: usize = 16;
/// Without the optimiser, the interpreter's handlers call each other a thousand deep.
const STACK_BYTES: usize = 32 << 20;

/// The pool of consumers on this host. A recording that is still being made is followed to its end.
///
/// It stores nothing and knows no filter. The crate `tracefan-job` adds those.
pub struct Replay<'a> {
    recording: &'a Recording,
    jobs: Option<usize>,
    intervals: Range<u32>,
    is_wanted: Box<dyn Fn(u32) -> bool + Send + 'a>,
    is_in_order: bool,
    load: Load,
    progress: Box<dyn FnMut(&IntervalReport) + Send + 'a>,
}

/// What became of a replay.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Summary {
    /// In the order of execution.
    pub intervals: Vec<IntervalReport>,
    /// How many could be replayed at once.
    pub jobs: usize,
    /// From the start to the last merge.
    pub time: Duration,
}

impl Summary {
    /// How many intervals have verified.
    pub fn verified(&self) -> usize {
        self.intervals
            .iter()
            .filter(|report| report.failure.is_none())
            .count()
    }

    /// Of the verified intervals.
    pub fn instructions(&self) -> u64 {
        self.intervals
            .iter()
            .filter(|report| report.failure.is_none())
            .map(|report| report.instructions)
            .sum()
    }
}

/// What a consumer hands back.
struct Done<A: Collector> {
    assignment: Assignment,
    report: IntervalReport,
    /// `None` if the interval has failed.
    part: Option<PartOf<A>>,
}

fn unwinding<T>(work: impl FnOnce() -> Result<T, Failure>) -> Result<T, Failure> {
    let crashed = |message| Failure::Consumer(format!("its consumer crashed: {message}"));
    catch_panic(work).map_err(crashed)?
}

impl<'a> Replay<'a> {
    /// All intervals, from sparse checkpoints, with as many jobs as the host has room for.
    pub fn new(recording: &'a Recording) -> Self {
        Self {
            recording,
            jobs: None,
            intervals: 0..u32::MAX,
            is_wanted: Box::new(|_| true),
            is_in_order: false,
            load: Load::Sparse,
            progress: Box::new(|_| {}),
        }
    }

    /// How many intervals are replayed at once, as far as the memory and its limits allow.
    pub fn jobs(self, jobs: usize) -> Self {
        Self {
            jobs: Some(jobs.max(1)),
            ..self
        }
    }

    /// Replays only those of these intervals that the recording has.
    pub fn intervals(self, intervals: Range<u32>) -> Self {
        Self { intervals, ..self }
    }

    /// Leaves out the intervals that are not wanted.
    pub fn only(self, is_wanted: impl Fn(u32) -> bool + Send + 'a) -> Self {
        Self {
            is_wanted: Box::new(is_wanted),
            ..self
        }
    }

    /// Starts the earliest interval first, and not the costliest. For a merge that is much of the work.
    pub fn in_order(self) -> Self {
        Self {
            is_in_order: true,
            ..self
        }
    }

    /// How much of each checkpoint is loaded.
    pub fn load(self, load: Load) -> Self {
        Self { load, ..self }
    }

    /// Calls `progress` for each interval as soon as it is done, in no particular order.
    pub fn on_interval(self, progress: impl FnMut(&IntervalReport) + Send + 'a) -> Self {
        Self {
            progress: Box::new(progress),
            ..self
        }
    }

    /// Replays, and merges each verified interval into `analysis`. One that fails is reported in the
    /// summary and does not stop the others.
    pub fn run<A: Collector>(mut self, analysis: &mut A) -> Result<Summary, Error> {
        let jobs = host::jobs_for(self.recording, self.jobs);
        let analysis = Mutex::new(analysis);
        let worker = Worker {
            recording: self.recording,
            load: self.load,
            analysis: &analysis,
            kernel: SharedKernel::default(),
            start: Instant::now(),
            background: self.recording.status()? == Status::Recording,
        };
        let intervals = thread::scope(|scope| {
            let (assign, assignments) = unbounded();
            let (finished, done) = unbounded();
            let worker = &worker;
            let mut workers = 0;
            let start = |assignment, running| {
                if running > workers {
                    workers += 1;
                    let assignments = assignments.clone();
                    let finished = finished.clone();
                    let builder = thread::Builder::new()
                        .name("consumer".into())
                        .stack_size(STACK_BYTES);
                    let spawned =
                        builder.spawn_scoped(scope, move || worker.serve(&assignments, &finished));
                    spawned.map_err(Error::io(
                        "start a consumer for",
                        worker.recording.directory(),
                    ))?;
                }
                assign.send(assignment).expect("a receiver is kept here");
                Ok(())
            };
            self.coordinate(jobs, &analysis, start, &done)
        })?;
        Ok(Summary {
            intervals,
            jobs,
            time: worker.start.elapsed(),
        })
    }

    fn coordinate<A: Collector>(
        &mut self,
        jobs: usize,
        analysis: &Mutex<&mut A>,
        mut start: impl FnMut(Assignment, usize) -> Result<(), Error>,
        done: &Receiver<Done<A>>,
    ) -> Result<Vec<IntervalReport>, Error> {
        let mut scheduler = Scheduler::new([Node {
            cores: jobs,
            memory_bytes: host::available_bytes(),
        }]);
        let first = self.recording.first_interval();
        // The intervals that were submitted and are not merged yet, in order.
        let mut unmerged = VecDeque::new();
        // Those of them that are done, with their parts.
        let mut waiting = BTreeMap::new();
        let mut reports = Vec::new();
        let mut next = self.intervals.start.max(first);
        let mut running = 0;
        let mut live = true;
        let mut closed = first;
        loop {
            if live {
                live = self.recording.status()? == Status::Recording;
                while live && self.recording.is_closed(Interval(closed)) {
                    closed += 1;
                }
                if !live {
                    closed = self.recording.intervals()?;
                }
            }
            while next < closed.min(self.intervals.end)
                && unmerged.len() < jobs.saturating_mul(WINDOW)
            {
                if (self.is_wanted)(next) {
                    let mut job = demand_of(self.recording, Interval(next), self.load);
                    if self.is_in_order {
                        job.cost = f64::from(u32::MAX - next);
                    }
                    scheduler.submit(job);
                    unmerged.push_back(next);
                }
                next += 1;
            }
            while let Some(assignment) = scheduler.assign() {
                running += 1;
                start(assignment, running)?;
            }
            if running == 0 && (!live || next >= self.intervals.end) {
                return Ok(reports);
            }
            let patience = if live { POLL } else { Duration::MAX };
            let Ok(Done {
                assignment,
                report,
                part,
            }) = done.recv_timeout(patience)
            else {
                continue;
            };
            running -= 1;
            scheduler.finish(assignment);
            (self.progress)(&report);
            waiting.insert(report.interval.0, (report, part));
            while let Some(first) = unmerged.front()
                && let Some((mut report, part)) = waiting.remove(first)
            {
                if let Some(part) = part {
                    let mut analysis = analysis.lock().unwrap_or_else(PoisonError::into_inner);
                    report.failure =
                        unwinding(|| analysis.add_part(part).map_err(Failure::Analysis)).err();
                }
                reports.push(report);
                unmerged.pop_front();
            }
        }
    }
}

/// An interval as the scheduler sees it.
pub fn demand_of(recording: &Recording, interval: Interval, load: Load) -> Demand {
    // An interval whose file is damaged fails in its consumer.
    let stats = recording.stats(interval).unwrap_or_default();
    let pages = match load {
        Load::Sparse => (recording.working_set(interval))
            .map_or(0, |set| set.committed_frames() * PAGE_SIZE as u64),
        Load::Full => recording.layout().bytes(),
    };
    Demand {
        interval: interval.0 as usize,
        cost: stats.estimated_replay_seconds(),
        footprint_bytes: pages.saturating_add(host::CONSUMER_BYTES),
    }
}

struct Worker<'a, 'b, A> {
    recording: &'a Recording,
    load: Load,
    analysis: &'a Mutex<&'b mut A>,
    kernel: SharedKernel,
    start: Instant,
    /// The producer is running, and must never wait for a core.
    background: bool,
}

impl<A: Collector> Worker<'_, '_, A> {
    fn serve(&self, assignments: &Receiver<Assignment>, finished: &Sender<Done<A>>) {
        if self.background {
            host::yield_to_others();
        }
        let mut translations = None;
        for assignment in assignments {
            let interval = Interval(assignment.interval() as u32);
            let mut report = IntervalReport {
                interval,
                started: self.start.elapsed(),
                ..Default::default()
            };
            let replayed = unwinding(|| {
                let plan = Plan::read(self.recording, interval)?;
                let observer = || {
                    self.analysis
                        .lock()
                        .unwrap_or_else(PoisonError::into_inner)
                        .observer(interval)
                };
                interval::replay(
                    &plan,
                    self.load,
                    &self.kernel,
                    observer,
                    &mut translations,
                    &mut report,
                )
            });
            let part = replayed.map_err(|it| report.failure = Some(it)).ok();
            report.time = self.start.elapsed() - report.started;
            if finished
                .send(Done {
                    assignment,
                    report,
                    part,
                })
                .is_err()
            {
                return;
            }
        }
    }
}
