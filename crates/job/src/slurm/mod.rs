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
mod plan;
mod queue;
mod refusal;

pub use client::{Configuration, MAX_SILENCE, call};
pub use grouping::TASK_SECONDS;
pub use options::{Slurm, check_sbatch_option};
pub(crate) use plan::{Plan, TASK_ARGUMENT};

use crate::{
    Notice, Work,
    ledger::{Ledger, failed, receipt_to_report},
    outcome::Notify,
    scope::Borders,
    signals::Watch,
};
use array::Array;
use backlog::Backlog;
use client::Client;
use nodes::Nodes;
use queue::Queue;
use std::{
    collections::{BTreeMap, HashSet},
    ops::Range,
    time::{Duration, Instant},
};
use tracefan_replay::{Failure, Interval, IntervalReport, Load, Summary};
use tracefan_store::{Receipt, Status};

const MAX_TRIES: u32 = 4;
/// Between two rounds, in each of which the controller is asked, the receipts are listed and an array is sent.
/// The pause grows with the replay's age, up to the longer one.
const PAUSES: Range<Duration> = Duration::from_secs(1)..Duration::from_secs(30);
/// By default, NFS may take a minute to show one host the file that another has made.
pub const MAX_FILE_DELAY: Duration = Duration::from_secs(90);

/// What is the same for all arrays of a replay.
pub(crate) struct Order<'a> {
    pub slurm: &'a Slurm,
    pub work: &'a Work,
    pub borders: &'a Borders,
    /// How many tasks may run at once.
    pub jobs: Option<usize>,
    pub load: Load,
}

/// By cluster, for those that have answered.
type Queues = BTreeMap<Option<String>, Queue>;

pub(crate) struct Dispatcher<'a> {
    client: Client<'a>,
    ledger: &'a Ledger<'a>,
    notify: Notify<'a>,
    signals: Watch,
    backlog: Backlog,
    arrays: Vec<Array>,
    widest_array: usize,
    nodes: Nodes,
    /// The intervals that have to go out again.
    returned: Vec<u32>,
    losses: BTreeMap<u32, u32>,
    reports: Vec<IntervalReport>,
}

impl Drop for Dispatcher<'_> {
    /// However the replay ends, it leaves none of its jobs behind.
    fn drop(&mut self) {
        self.client
            .cancel(self.arrays.iter().map(|array| &array.job));
    }
}

impl<'a> Dispatcher<'a> {
    pub fn new(
        order: Order<'a>,
        ledger: &'a Ledger<'a>,
        notify: Notify<'a>,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            client: Client::new(ledger.recording.directory(), order, notify)?,
            ledger,
            notify,
            signals: Watch::start()?,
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
            if let Some(queue) = self.client.queue(cluster.as_deref())? {
                queues.insert(cluster.clone(), queue);
            }
        }
        Ok(queues)
    }

    /// `avoided` are the nodes that the receipt's array should not have run on.
    fn accept(&mut self, interval: u32, receipt: Receipt, avoided: &[String]) {
        if let Some(node) = &receipt.node {
            self.nodes.note_receipt(node);
            let is_the_nodes_fault = node.is_unfit && receipt.failure.is_some();
            // Each return makes the set of nodes smaller, so this ends.
            if is_the_nodes_fault
                && self.nodes.note_unfit(node, self.notify)
                && !avoided.contains(&node.name)
            {
                self.returned.push(interval);
                return;
            }
        }
        self.reports
            .push(receipt_to_report(Interval(interval), receipt));
    }

    /// Opens only the receipts that are `listed`: NFS would remember that another is not there.
    fn collect(&mut self, listed: &HashSet<u32>) {
        let mut arrays = std::mem::take(&mut self.arrays);
        for array in &mut arrays {
            for intervals in &mut array.missing {
                intervals.retain(|&interval| {
                    if !listed.contains(&interval) {
                        return true;
                    }
                    let Some(receipt) = self.ledger.arrived(Interval(interval)) else {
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
        let job = &array.job;
        let lost = array.missing.concat();
        if lost.is_empty() {
            return;
        }
        let remark = format!(
            "Slurm job {job} ended without {} of its intervals",
            lost.len()
        );
        (self.notify)(Notice::Remark(&remark));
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
            let reason = format!(
                "its task was lost {MAX_TRIES} times; see {}_*.log in {}",
                job.id,
                self.client.directory.display()
            );
            self.reports
                .push(failed(Interval(interval), Failure::Consumer(reason)));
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
    fn plan(&mut self, new: Vec<u32>, listed: &HashSet<u32>) {
        let returned = std::mem::take(&mut self.returned);
        // An interval that kills its task must not take the same neighbours with it each time.
        let one_each = Some(returned.len());
        for (intervals, min_tasks) in [(returned, one_each), (new, self.client.order.jobs)] {
            for &interval in intervals.iter().filter(|it| listed.contains(it)) {
                self.ledger.remove_receipt(Interval(interval));
            }
            let max_tasks = self.client.max_array();
            let tasks = grouping::group(
                self.ledger.recording,
                &intervals,
                min_tasks,
                max_tasks,
                self.client.order.load,
            );
            self.backlog.add(tasks);
        }
    }

    fn round(&mut self, new: Vec<u32>) -> anyhow::Result<()> {
        // The queue comes first, so that the listing has the receipts of all that had ended by then.
        let queues = self.ask_queues()?;
        let listed = self.ledger.list_receipts();
        self.collect(&listed);
        self.reclaim(&queues);
        self.plan(new, &listed);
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

    /// Replays those of `range` that are due, following a live recording to its end.
    pub fn run(
        mut self,
        range: Range<u32>,
        is_due: &dyn Fn(u32) -> bool,
        note_done: &dyn Fn(Interval),
    ) -> anyhow::Result<Summary> {
        let recording = self.ledger.recording;
        let start = Instant::now();
        let mut next = range.start;
        loop {
            let live = recording.status()? == Status::Recording;
            let closed = recording.intervals()?.min(range.end).max(next);
            let reported = self.reports.len();
            self.round((next..closed).filter(|&it| is_due(it)).collect())?;
            for report in &self.reports[reported..] {
                note_done(report.interval);
            }
            next = closed;
            if self.arrays.is_empty() && self.backlog.is_empty() && (!live || next >= range.end) {
                break;
            }
            let pause = (start.elapsed() / 20).clamp(PAUSES.start, PAUSES.end);
            self.signals.sleep(pause)?;
        }
        let mut summary = Summary::default();
        summary.intervals = std::mem::take(&mut self.reports);
        summary.jobs = self.client.order.jobs.unwrap_or(self.widest_array);
        Ok(summary)
    }
}
