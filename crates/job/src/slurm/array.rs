//! An array that Slurm has taken, until all its intervals are back or lost.

use super::{
    MAX_FILE_DELAY,
    client::ArrayId,
    grouping::Task,
    queue::{Queue, State},
};
use std::time::Instant;

pub struct Array {
    pub job: ArrayId,
    /// The intervals of each task that have no receipt yet.
    pub missing: Vec<Vec<u32>>,
    /// The nodes that it was told to avoid.
    pub avoided: Vec<String>,
    /// When it was first seen to have left the queue.
    left: Option<Instant>,
}

impl Array {
    pub fn new(job: ArrayId, tasks: impl Iterator<Item = Task>, avoided: &[&str]) -> Self {
        Self {
            job,
            missing: tasks.map(|task| task.intervals).collect(),
            avoided: avoided.iter().map(|&name| name.into()).collect(),
            left: None,
        }
    }

    fn unfinished_tasks(&self) -> impl Iterator<Item = usize> {
        (0..self.missing.len()).filter(|&task| !self.missing[task].is_empty())
    }

    /// Whether no more receipts are to be expected. A task that has finished has written its own, so those are
    /// late rather than lost. So may be those of one that a controller which `forgets_early` no longer knows.
    pub fn is_over(&mut self, queue: &Queue, forgets_early: bool) -> bool {
        if queue.holds(self.job.id) {
            self.left = None;
            return false;
        }
        let waited = self.left.get_or_insert_with(Instant::now).elapsed();
        let may_be_late = |task| match queue.task(self.job.id, task) {
            Some(entry) => entry.state == State::Finished,
            None => forgets_early,
        };
        waited > MAX_FILE_DELAY || !self.unfinished_tasks().any(may_be_late)
    }

    /// The nodes on which tasks have failed without their receipts.
    pub fn failing_nodes<'a>(&self, queue: &'a Queue) -> impl Iterator<Item = &'a str> {
        self.unfinished_tasks()
            .filter_map(|task| queue.task(self.job.id, task))
            .filter(|entry| entry.state == State::Failed)
            .map(|entry| entry.node.as_str())
    }
}
