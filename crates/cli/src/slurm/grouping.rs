//! Groups intervals into the tasks of an array, with the scheduler that also orders a local replay.

use std::{cmp::Reverse, collections::BinaryHeap};
use tracefan_model::schedule::{Job, Node, Scheduler};
use tracefan_replay::{Interval, Load, Recording};

/// Without `--jobs`, a task gets about this many seconds of work: enough to outweigh its start.
const TASK_SECONDS: f64 = 10.0;
/// What a task needs beyond one interval's footprint: the program, and a margin that keeps it from being killed.
const TASK_BYTES: u64 = 256 << 20;

pub struct Task {
    pub intervals: Vec<u32>,
    pub memory_bytes: u64,
}

/// Plays the replay through on `tasks` single cores, and gives what each core got.
fn deal(jobs: &[Job], tasks: usize) -> Vec<Vec<u32>> {
    let mut scheduler = Scheduler::new(std::iter::repeat_n(
        Node {
            cores: 1,
            memory_bytes: u64::MAX,
        },
        tasks,
    ));
    jobs.iter().enumerate().for_each(|(index, &job)| {
        scheduler.submit(Job {
            interval: index,
            ..job
        })
    });
    let (mut dealt, mut running) = (
        vec![Vec::new(); tasks],
        Vec::from_iter(std::iter::repeat_with(|| None).take(tasks)),
    );
    let (mut ends, mut now) = (BinaryHeap::new(), 0_u64);
    loop {
        while let Some(assignment) = scheduler.assign() {
            let (job, task) = (jobs[assignment.interval()], assignment.node());
            dealt[task].push(job.interval as u32);
            ends.push(Reverse((now.saturating_add((job.cost * 1e6) as u64), task)));
            running[task] = Some(assignment);
        }
        let Some(Reverse((end, task))) = ends.pop() else {
            break;
        };
        now = end;
        running[task]
            .take()
            .into_iter()
            .for_each(|assignment| scheduler.finish(assignment));
    }
    dealt.iter_mut().for_each(|task| task.sort_unstable());
    dealt
}

/// Each task asks for the memory that any of the intervals needs.
pub fn group(
    recording: &Recording,
    intervals: &[u32],
    min_tasks: Option<usize>,
    max_tasks: usize,
    load: Load,
) -> Vec<Task> {
    if intervals.is_empty() {
        return Vec::new();
    }
    let jobs: Vec<Job> = intervals
        .iter()
        .map(|&interval| tracefan_replay::job(recording, Interval(interval), load))
        .collect();
    let by_work = (jobs.iter().map(|job| job.cost).sum::<f64>() / TASK_SECONDS).ceil() as usize;
    let tasks = by_work
        .max(min_tasks.unwrap_or(1))
        .min(max_tasks)
        .min(jobs.len());
    let footprint = jobs
        .iter()
        .map(|job| job.footprint_bytes)
        .max()
        .unwrap_or(0);
    let memory_bytes = footprint.saturating_add(TASK_BYTES);
    let task = |intervals| Task {
        intervals,
        memory_bytes,
    };
    deal(&jobs, tasks).into_iter().map(task).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tasks_get_equal_work() {
        let jobs = [(10, 1.0), (11, 6.0), (12, 2.0), (13, 3.0)].map(|(interval, cost)| Job {
            interval,
            cost,
            footprint_bytes: 0,
        });
        assert_eq!(deal(&jobs, 2), [vec![11], vec![10, 12, 13]]);
    }
}
