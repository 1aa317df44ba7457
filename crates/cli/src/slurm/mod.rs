//! Replays on a Slurm cluster that shares the recording's file system.
//!
//! Intervals go out in job arrays, and come back as receipts. An interval that has none when its array has
//! left the queue was lost, whatever the cause, and goes out again.

mod client;
mod grouping;
pub mod task;

use crate::{
    output::tell,
    replay::{self, Ledger},
};
use anyhow::Context;
use client::{Client, JobId};
use signal_hook::consts::{SIGINT, SIGTERM};
use std::{
    collections::BTreeMap,
    ffi::OsString,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::{Duration, Instant},
};
use task::Plan;
use tracefan_replay::{Failure, Interval, IntervalReport, Load, Summary};
use tracefan_store::Status;

const MAX_TRIES: u32 = 4;
const TICK: Duration = Duration::from_millis(200);
/// The controller is asked, and a live recording's new intervals are sent, no more often than this. The
/// pause grows with the replay's age, up to the longer one.
const PAUSES: Range<Duration> = Duration::from_secs(1)..Duration::from_secs(30);

#[derive(Clone, clap::Args)]
#[group(id = "cluster")]
pub struct Arguments {
    /// Replay in Slurm job arrays, on nodes that share DIR; --jobs limits the tasks that run at once
    #[arg(long, help_heading = "Slurm")]
    pub slurm: bool,
    /// The partition to submit to
    #[arg(long, value_name = "NAME", requires = "slurm", help_heading = "Slurm")]
    partition: Option<String>,
    /// The account to charge
    #[arg(long, value_name = "NAME", requires = "slurm", help_heading = "Slurm")]
    account: Option<String>,
    /// Any other option for sbatch, like --time=1:00:00 (repeatable)
    #[arg(long, value_name = "OPTION", requires = "slurm", allow_hyphen_values = true, value_parser = option, help_heading = "Slurm")]
    sbatch_option: Vec<String>,
}

/// A word that is no option would be taken for the batch script.
fn option(text: &str) -> Result<String, String> {
    if text.starts_with('-') {
        Ok(text.into())
    } else {
        Err("write an option and its value as one word, like --time=1:00:00".into())
    }
}

impl Arguments {
    fn options(&self) -> Vec<OsString> {
        let named = [("partition", &self.partition), ("account", &self.account)];
        let named = named
            .into_iter()
            .filter_map(|(name, value)| Some(format!("--{name}={}", value.as_ref()?)));
        named
            .chain(self.sbatch_option.iter().cloned())
            .map(OsString::from)
            .collect()
    }
}

pub fn check_reachable() -> anyhow::Result<()> {
    client::max_array().map(drop)
}

pub struct Dispatcher {
    client: Client,
    jobs: Option<usize>,
    full_load: bool,
    options: Vec<String>,
    /// From then on there are no jobs to cancel, and a signal ends the process as usual.
    has_ended: Arc<AtomicBool>,
    /// The arrays in the queue, each with its intervals that have no receipt yet.
    arrays: Vec<(JobId, Vec<u32>)>,
    widest_array: usize,
    waiting: Vec<u32>,
    tries: BTreeMap<u32, u32>,
    reports: BTreeMap<u32, IntervalReport>,
}

impl Drop for Dispatcher {
    /// However the replay ends, it leaves none of its jobs behind.
    fn drop(&mut self) {
        self.client.cancel(self.arrays.iter().map(|(job, _)| *job));
        self.has_ended.store(true, Ordering::Relaxed);
    }
}

impl Dispatcher {
    pub fn new(arguments: &replay::Arguments, ledger: &Ledger) -> anyhow::Result<Self> {
        Ok(Self {
            client: Client::new(ledger.recording.directory(), arguments.slurm.options())?,
            jobs: arguments.jobs(),
            full_load: arguments.load() == Load::Full,
            options: arguments.analyses.words(),
            has_ended: Arc::default(),
            arrays: Vec::new(),
            widest_array: 0,
            waiting: Vec::new(),
            tries: BTreeMap::new(),
            reports: BTreeMap::new(),
        })
    }

    fn submit(&mut self, ledger: &Ledger) -> anyhow::Result<()> {
        let intervals = std::mem::take(&mut self.waiting);
        // An interval that kills its task must not take the same neighbours with it each time.
        let is_retry = intervals
            .iter()
            .any(|interval| self.tries.contains_key(interval));
        let min_tasks = if is_retry {
            Some(intervals.len())
        } else {
            self.jobs
        };
        let (tasks, memory) = grouping::group(
            ledger.recording,
            &intervals,
            min_tasks,
            self.client.max_array,
            self.full_load,
        );
        for &interval in &intervals {
            ledger.remove_receipt(Interval(interval));
            *self.tries.entry(interval).or_default() += 1;
        }
        self.widest_array = self.widest_array.max(tasks.len());
        let plan = Plan {
            tasks,
            full_load: self.full_load,
            options: self.options.clone(),
        };
        let job = self.client.submit(&plan, memory, self.jobs)?;
        self.arrays.push((job, intervals));
        Ok(())
    }

    fn collect(&mut self, ledger: &Ledger, done: &mut dyn FnMut(&IntervalReport)) {
        for (_, intervals) in &mut self.arrays {
            intervals.retain(|&interval| {
                ledger
                    .report(Interval(interval))
                    .inspect(|report| done(report))
                    .map(|report| self.reports.insert(interval, report))
                    .is_none()
            });
        }
    }

    /// Takes back the intervals of the arrays that have left the queue.
    fn reclaim(
        &mut self,
        ledger: &Ledger,
        done: &mut dyn FnMut(&IntervalReport),
    ) -> anyhow::Result<()> {
        let Some(queued) = self.client.queued()? else {
            return Ok(());
        };
        // Receipts may have come between the last look and the end of their array.
        self.collect(ledger, done);
        for (job, lost) in self.arrays.extract_if(.., |(job, _)| !queued.contains(job)) {
            if !lost.is_empty() {
                tell(format_args!(
                    "Slurm job {job} ended without {} of its intervals",
                    lost.len()
                ));
            }
            for interval in lost {
                if self.tries[&interval] < MAX_TRIES {
                    self.waiting.push(interval);
                    continue;
                }
                let mut report = IntervalReport::default();
                let logs = self.client.directory.display();
                report.failure = Some(Failure::Consumer(format!(
                    "its task was lost {MAX_TRIES} times; see {job}_*.log in {logs}"
                )));
                report.interval = Interval(interval);
                done(&report);
                self.reports.insert(interval, report);
            }
        }
        Ok(())
    }

    /// Replays those of `range` that are `wanted`, following a live recording to its end.
    pub fn run(
        &mut self,
        ledger: &Ledger,
        range: Range<u32>,
        wanted: &dyn Fn(u32) -> bool,
        done: &mut dyn FnMut(&IntervalReport),
    ) -> anyhow::Result<Summary> {
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register_conditional_default(signal, self.has_ended.clone())
                .and_then(|_| signal_hook::flag::register(signal, interrupted.clone()))
                .context("cannot handle signals")?;
        }
        let (start, mut next, mut next_round) = (Instant::now(), range.start, Instant::now());
        loop {
            anyhow::ensure!(
                !interrupted.load(Ordering::Relaxed),
                "interrupted; the Slurm jobs are cancelled, and `replay --resume` goes on"
            );
            self.collect(ledger, done);
            if Instant::now() >= next_round {
                let live = ledger.recording.status()? == Status::Recording;
                let closed = ledger.recording.intervals()?.min(range.end).max(next);
                self.waiting
                    .extend((next..closed).filter(|&interval| wanted(interval)));
                next = closed;
                self.reclaim(ledger, done)?;
                if !self.waiting.is_empty() {
                    self.submit(ledger)?;
                }
                if self.arrays.is_empty() && (!live || next >= range.end) {
                    let mut summary = Summary::default();
                    summary.intervals = std::mem::take(&mut self.reports).into_values().collect();
                    (summary.jobs, summary.time) =
                        (self.jobs.unwrap_or(self.widest_array), start.elapsed());
                    return Ok(summary);
                }
                next_round =
                    Instant::now() + (start.elapsed() / 20).clamp(PAUSES.start, PAUSES.end);
            }
            thread::sleep(TICK);
        }
    }
}
