//! A batch system between the recording and its consumers, used as `--slurm` uses it: intervals go
//! out in rounds, and each round is one array of tasks that replay several intervals in turn.

use super::Interval;
use crate::error::{Result, require, require_non_negative, require_positive};
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// The pause between two rounds is this share of the replay's age, within these bounds in seconds.
const PAUSE_SHARE: f64 = 1.0 / 20.0;
const SHORTEST_PAUSE: f64 = 1.0;
const LONGEST_PAUSE: f64 = 30.0;

/// What a batch system adds to a replay.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Batch {
    /// How long an array waits in the queue.
    pub queue_seconds: f64,
    /// From a core's becoming free until the next task works on it.
    pub startup_seconds: f64,
    /// The most tasks in one array.
    pub max_array: usize,
    /// About how much work a task gets.
    pub task_seconds: f64,
}

impl Default for Batch {
    /// No waiting, Slurm's usual limit, and the tasks of a typical traced replay.
    fn default() -> Self {
        Self {
            queue_seconds: 0.0,
            startup_seconds: 0.0,
            max_array: 1001,
            task_seconds: 50.0,
        }
    }
}

fn pause_at(date: f64) -> f64 {
    (PAUSE_SHARE * date).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
}

/// The first round, from the one at `round` on, that sees an interval released at `date`.
fn round_after(mut round: f64, date: f64) -> f64 {
    while round < date {
        match pause_at(round) {
            LONGEST_PAUSE => {
                return round + ((date - round) / LONGEST_PAUSE).ceil() * LONGEST_PAUSE;
            }
            pause => round += pause,
        }
    }
    round
}

impl Batch {
    pub(super) fn check(&self) -> Result<()> {
        require_non_negative("the queue wait", self.queue_seconds)?;
        require_non_negative("the job start-up", self.startup_seconds)?;
        require_positive("a task's work", self.task_seconds)?;
        require(self.max_array > 0, "an array must hold at least one task")
    }

    /// The tasks for these intervals, each in the form of one long interval.
    pub(super) fn tasks(&self, intervals: &[Interval], jobs: usize) -> Vec<Interval> {
        let mut sent = intervals.to_vec();
        sent.sort_by(|a, b| a.release_seconds.total_cmp(&b.release_seconds));
        let mut round = 0.0;
        for interval in &mut sent {
            round = round_after(round, interval.release_seconds);
            interval.release_seconds = round;
        }
        sent.chunk_by_mut(|a, b| a.release_seconds == b.release_seconds)
            .flat_map(|array| self.deal(array, jobs))
            .collect()
    }

    /// Gives each interval, the costliest first, to the task with the least work.
    fn deal(&self, intervals: &mut [Interval], jobs: usize) -> Vec<Interval> {
        let work: f64 = intervals.iter().map(Interval::seconds).sum();
        let count = ((work / self.task_seconds).ceil() as usize)
            .max(jobs)
            .min(self.max_array)
            .min(intervals.len());
        let empty = Interval {
            release_seconds: intervals[0].release_seconds + self.queue_seconds,
            load_seconds: self.startup_seconds,
            ..Interval::default()
        };
        let mut tasks = vec![empty; count];
        // The bits of durations sort as the durations do.
        let mut by_work: BinaryHeap<_> = (0..count).map(|task| Reverse((0, task))).collect();
        intervals.sort_by(|a, b| b.seconds().total_cmp(&a.seconds()));
        for interval in intervals {
            let Reverse((_, number)) = by_work.pop().expect("an array has a task");
            let task = &mut tasks[number];
            task.load_seconds += interval.load_seconds;
            task.replay_seconds += interval.replay_seconds;
            task.transfer_bytes = task.transfer_bytes.saturating_add(interval.transfer_bytes);
            task.dirty_bytes = task.dirty_bytes.saturating_add(interval.dirty_bytes);
            task.footprint_bytes = task.footprint_bytes.max(interval.footprint_bytes);
            by_work.push(Reverse((task.seconds().to_bits(), number)));
        }
        tasks
    }

    /// When, on average, the replay learns that its last task has ended at this date.
    pub(super) fn noticed(date: f64) -> f64 {
        date + pause_at(date) / 2.0
    }
}
