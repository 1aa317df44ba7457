//! Works on a list of intervals with several cursors, and takes the results in order.

use crate::Error;
use std::{
    collections::BTreeMap,
    sync::{
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
        mpsc,
    },
    thread,
};
use tracefan_replay::{Cursor, Failure, Interval, Recording};

/// Without the optimiser, the interpreter's handlers call each other a thousand deep.
const STACK_BYTES: usize = 32 << 20;

/// One thread's cursor, which is made when it is first needed.
pub(crate) struct Worker<'a> {
    recording: &'a Recording,
    lent: Option<&'a mut Cursor>,
    own: Option<Cursor>,
}

impl<'a> Worker<'a> {
    fn new(recording: &'a Recording, lent: Option<&'a mut Cursor>) -> Self {
        Self {
            recording,
            lent,
            own: None,
        }
    }

    /// Gives the cursor, before the start of `interval`.
    pub fn enter(&mut self, interval: Interval) -> Result<&mut Cursor, Failure> {
        if let Some(cursor) = &mut self.lent {
            cursor.enter(interval)?;
            return Ok(cursor);
        }
        match &mut self.own {
            Some(cursor) => cursor.enter(interval).map(|()| cursor),
            none => {
                let cursor = none.insert(Cursor::before(self.recording, interval)?);
                cursor.forgo_history();
                Ok(cursor)
            }
        }
    }
}

/// What is done with each interval.
pub(crate) trait Job: Sync {
    type Result: Send;

    /// Gives `None` if it has stopped because `is_void` said so.
    fn work(
        &self,
        worker: &mut Worker,
        interval: Interval,
        is_void: &dyn Fn() -> bool,
    ) -> Result<Option<Self::Result>, Failure>;

    /// Whether the intervals after one with this result do not matter.
    fn is_final(result: &Self::Result) -> bool;
}

pub(crate) struct Crew<'a> {
    pub recording: &'a Recording,
    pub jobs: usize,
    pub interrupted: &'a AtomicBool,
}

/// The index of an interval in the list, and what came of it.
type Done<J> = (usize, Result<<J as Job>::Result, Failure>);

struct Queue<'a> {
    intervals: &'a [Interval],
    next: AtomicUsize,
    /// The lowest index that has a final result.
    last_needed: AtomicUsize,
    interrupted: &'a AtomicBool,
}

impl Queue<'_> {
    fn is_void(&self, index: usize) -> bool {
        index > self.last_needed.load(Relaxed) || self.interrupted.load(Relaxed)
    }

    /// `None` when there is nothing more to do.
    fn work_on<J: Job>(&self, index: usize, job: &J, worker: &mut Worker) -> Option<Done<J>> {
        let interval = *self.intervals.get(index).filter(|_| !self.is_void(index))?;
        let result = job
            .work(worker, interval, &|| self.is_void(index))
            .transpose()?;
        if result.as_ref().map_or(true, J::is_final) {
            self.last_needed.fetch_min(index, Relaxed);
        }
        Some((index, result))
    }

    fn work_on_next<J: Job>(&self, job: &J, worker: &mut Worker) -> Option<Done<J>> {
        self.work_on(self.next.fetch_add(1, Relaxed), job, worker)
    }
}

impl Crew<'_> {
    /// Gives `take` each result in order, up to the first final one. This thread works too, with `cursor` if there
    /// is one, and has the first interval: what is near is then found by the cursor that must go there anyway.
    pub fn run<J: Job>(
        &self,
        intervals: &[Interval],
        job: &J,
        cursor: Option<&mut Cursor>,
        mut take: impl FnMut(Interval, J::Result),
    ) -> Result<(), Error> {
        let queue = Queue {
            intervals,
            next: AtomicUsize::new(1),
            last_needed: AtomicUsize::new(usize::MAX),
            interrupted: self.interrupted,
        };
        let (sender, results) = mpsc::channel::<Done<J>>();
        thread::scope(|scope| {
            for _ in 1..self.jobs.min(intervals.len()) {
                let sender = sender.clone();
                let queue = &queue;
                let help = move || {
                    let mut worker = Worker::new(self.recording, None);
                    while let Some(done) = queue.work_on_next(job, &mut worker) {
                        let _ = sender.send(done);
                    }
                };
                // Without a helper the others do its share.
                let _ = thread::Builder::new()
                    .stack_size(STACK_BYTES)
                    .spawn_scoped(scope, help);
            }
            drop(sender);

            let mut worker = Worker::new(self.recording, cursor);
            let mut waiting = BTreeMap::from_iter(queue.work_on(0, job, &mut worker));
            for (index, &interval) in intervals.iter().enumerate() {
                let result = loop {
                    waiting.extend(results.try_iter());
                    if let Some(result) = waiting.remove(&index) {
                        break result;
                    }
                    let done = queue.work_on_next(job, &mut worker);
                    let done = done.or_else(|| results.recv().ok());
                    waiting.extend([done.ok_or(Error::Interrupted)?]);
                };
                let result = result.map_err(|failure| Error::Interval(interval, failure))?;
                let is_final = J::is_final(&result);
                take(interval, result);
                if is_final {
                    break;
                }
            }
            Ok(())
        })
    }
}
