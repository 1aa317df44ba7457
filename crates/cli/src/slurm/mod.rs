//! Replays on a Slurm cluster that shares the recording's file system.
//!
//! Intervals go out in job arrays, and come back as receipts. An interval that has none when its array is
//! over was lost, whatever the cause, and goes out again.

mod array;
mod backlog;
mod client;
mod grouping;
mod nodes;
mod options;
mod queue;
mod refusal;
pub mod task;

pub use options::Arguments;

use crate::{
    output::tell,
    replay::{self, Ledger, receipt_to_report},
};
use anyhow::Context;
use array::Array;
use backlog::Backlog;
use client::Client;
use nodes::Nodes;
use queue::Queue;
use signal_hook::consts::{SIGINT, SIGTERM};
use std::{
    collections::{BTreeMap, HashSet},
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::{Duration, Instant},
};
use tracefan_replay::{Failure, Interval, IntervalReport, Load, Summary};
use tracefan_store::{Receipt, Status};

const MAX_TRIES: u32 = 4;
const TICK: Duration = Duration::from_millis(200);
/// Between two rounds, in each of which the controller is asked, the receipts are listed and an array is sent.
/// The pause grows with the replay's age, up to the longer one.
const PAUSES: Range<Duration> = Duration::from_secs(1)..Duration::from_secs(30);
/// By default, NFS may take a minute to show one host the file that another has made.
const MAX_FILE_DELAY: Duration = Duration::from_secs(90);

pub fn check_reachable() -> anyhow::Result<()> {
    client::Configuration::ask().map(drop)
}

/// By cluster, for those that have answered.
type Queues = BTreeMap<Option<String>, Queue>;

pub struct Dispatcher {
    client: Client,
    jobs: Option<usize>,
    load: Load,
    /// From then on there are no jobs to cancel, and a signal ends the process as usual.
    has_ended: Arc<AtomicBool>,
    backlog: Backlog,
    arrays: Vec<Array>,
    widest_array: usize,
    nodes: Nodes,
    /// The intervals that have to go out again.
    returned: Vec<u32>,
    losses: BTreeMap<u32, u32>,
    reports: Vec<IntervalReport>,
}

impl Drop for Dispatcher {
    /// However the replay ends, it leaves none of its jobs behind.
    fn drop(&mut self) {
        self.client
            .cancel(self.arrays.iter().map(|array| &array.job));
        self.has_ended.store(true, Ordering::Relaxed);
    }
}

impl Dispatcher {
    pub fn new(arguments: &replay::Arguments, ledger: &Ledger) -> anyhow::Result<Self> {
        Ok(Self {
            client: Client::new(ledger.recording.directory(), arguments)?,
            jobs: arguments.jobs(),
            load: arguments.load(),
            has_ended: Arc::default(),
            backlog: Backlog::default(),
            arrays: Vec::new(),
            widest_array: 0,
            nodes: Nodes::default(),
            returned: Vec::new(),
            losses: BTreeMap::new(),
            reports: Vec::new(),
        })
    }

    fn ask_queues(&mut self) -> anyhow::Result<Queues> {
        let clusters: HashSet<_> = self.arrays.iter().map(|it| &it.job.cluster).collect();
        let mut queues = Queues::new();
        for cluster in clusters {
            let queue = self.client.queue(cluster.as_deref())?;
            queues.extend(queue.map(|queue| (cluster.clone(), queue)));
        }
        Ok(queues)
    }

    /// `avoided` are the nodes that the receipt's array should not have run on.
    fn accept(&mut self, interval: u32, receipt: Receipt, avoided: &[String]) {
        if let Some(node) = &receipt.node {
            self.nodes.note_receipt(node);
            let is_the_nodes_fault = node.is_unfit && receipt.failure.is_some();
            // Each return makes the set of nodes smaller, so this ends.
            if is_the_nodes_fault && self.nodes.note_unfit(node) && !avoided.contains(&node.name) {
                self.returned.push(interval);
                return;
            }
        }
        self.reports
            .push(receipt_to_report(Interval(interval), receipt));
    }

    /// Opens only the receipts that are `listed`: NFS would remember that another is not there.
    fn collect(&mut self, ledger: &Ledger, listed: &HashSet<u32>) {
        let mut arrays = std::mem::take(&mut self.arrays);
        for array in &mut arrays {
            for intervals in &mut array.missing {
                intervals.retain(|&interval| {
                    let receipt = listed
                        .contains(&interval)
                        .then(|| ledger.arrived(Interval(interval)));
                    let Some(receipt) = receipt.flatten() else {
                        return true;
                    };
                    self.accept(interval, receipt, &array.avoided);
                    false
                });
            }
        }
        self.arrays = arrays;
    }

    fn take_back(&mut self, array: &Array, queue: &Queue) {
        let (job, lost) = (&array.job, array.missing.concat());
        if lost.is_empty() {
            return;
        }
        tell(format_args!(
            "Slurm job {job} ended without {} of its intervals",
            lost.len()
        ));
        // Or else a task that Slurm is just putting back into the queue would run beside its replacement.
        self.client.cancel([job].into_iter());
        for node in array.failing_nodes(queue) {
            self.nodes.note_failed_task(node);
        }
        for interval in lost {
            let losses = self.losses.entry(interval).or_default();
            *losses += 1;
            if *losses < MAX_TRIES {
                self.returned.push(interval);
                continue;
            }
            let mut report = IntervalReport::default();
            report.interval = Interval(interval);
            report.failure = Some(Failure::Consumer(format!(
                "its task was lost {MAX_TRIES} times; see {}_*.log in {}",
                job.id,
                self.client.directory.display()
            )));
            self.reports.push(report);
        }
    }

    /// Lets go of the arrays that are over.
    fn reclaim(&mut self, queues: &Queues) {
        let forgets_early = self.client.forgets_early();
        let is_over = |array: &mut Array| {
            let queue = queues.get(&array.job.cluster);
            queue.is_some_and(|queue| array.is_over(queue, forgets_early))
        };
        let over: Vec<_> = self.arrays.extract_if(.., is_over).collect();
        for array in over {
            self.take_back(&array, &queues[&array.job.cluster]);
        }
    }

    /// Makes tasks of the `new` intervals and of the returned ones.
    fn plan(&mut self, ledger: &Ledger, new: Vec<u32>, listed: &HashSet<u32>) {
        let returned = std::mem::take(&mut self.returned);
        // An interval that kills its task must not take the same neighbours with it each time.
        let one_each = Some(returned.len());
        for (intervals, min_tasks) in [(returned, one_each), (new, self.jobs)] {
            for &interval in intervals.iter().filter(|it| listed.contains(it)) {
                ledger.remove_receipt(Interval(interval));
            }
            let max_tasks = self.client.max_array();
            let tasks = grouping::group(
                ledger.recording,
                &intervals,
                min_tasks,
                max_tasks,
                self.load,
            );
            self.backlog.add(tasks);
        }
    }

    fn round(&mut self, ledger: &Ledger, new: Vec<u32>) -> anyhow::Result<()> {
        // The queue comes first, so that the listing has the receipts of all that had ended by then.
        let queues = self.ask_queues()?;
        let listed = ledger.list_receipts();
        self.collect(ledger, &listed);
        self.reclaim(&queues);
        self.plan(ledger, new, &listed);
        let are_out = !self.arrays.is_empty();
        if let Some(array) = self
            .backlog
            .submit(&mut self.client, &mut self.nodes, are_out)?
        {
            self.widest_array = self.widest_array.max(array.missing.len());
            self.arrays.push(array);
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
        let (start, mut next) = (Instant::now(), range.start);
        loop {
            let live = ledger.recording.status()? == Status::Recording;
            let closed = ledger.recording.intervals()?.min(range.end).max(next);
            let reported = self.reports.len();
            self.round(ledger, (next..closed).filter(|&it| wanted(it)).collect())?;
            self.reports[reported..].iter().for_each(&mut *done);
            next = closed;
            if self.arrays.is_empty() && self.backlog.is_empty() && (!live || next >= range.end) {
                break;
            }
            let pause = (start.elapsed() / 20).clamp(PAUSES.start, PAUSES.end);
            sleep_unless(&interrupted, pause)?;
        }
        let mut summary = Summary::default();
        summary.intervals = std::mem::take(&mut self.reports);
        summary.intervals.sort_by_key(|report| report.interval);
        summary.jobs = self.jobs.unwrap_or(self.widest_array);
        summary.time = start.elapsed();
        Ok(summary)
    }
}

fn sleep_unless(interrupted: &AtomicBool, pause: Duration) -> anyhow::Result<()> {
    let start = Instant::now();
    while !interrupted.load(Ordering::Relaxed) {
        if start.elapsed() >= pause {
            return Ok(());
        }
        thread::sleep(TICK);
    }
    anyhow::bail!("interrupted; the Slurm jobs are cancelled, and `replay --resume` goes on")
}
