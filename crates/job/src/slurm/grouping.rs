//! Groups intervals into the tasks of an array, with the scheduler that also orders a local replay.

use std::collections::BTreeMap;
use tracefan_replay::{Interval, Load, Recording};
use tracefan_schedule::{Demand, Node, Scheduler};

/// Without `--jobs`, a task gets about this many seconds of work: enough to outweigh its start.
pub const TASK_SECONDS: f64 = 10.0;
/// What a task needs beyond one interval's footprint: the program, and a margin that keeps it from being killed.
const TASK_BYTES: u64 = 256 << 20;

pub struct Task {
    pub intervals: Vec<u32>,
    pub memory_bytes: u64,
}

/// Plays the replay through on `tasks` single cores, and gives what each core got.
fn deal(jobs: &[Demand], tasks: usize) -> Vec<Vec<u32>> {
    let core = Node {
        cores: 1,
        memory_bytes: u64::MAX,
    };
    let mut scheduler = Scheduler::new(vec![core; tasks]);
    for (index, &job) in jobs.iter().enumerate() {
        scheduler.submit(Demand {
            interval: index,
            ..job
        });
    }
    let mut dealt = vec![Vec::new(); tasks];
    // By the microsecond in which they end, and their task.
    let mut running = BTreeMap::new();
    let mut now = 0_u64;
    loop {
        while let Some(assignment) = scheduler.assign() {
            let job = jobs[assignment.interval()];
            let task = assignment.node();
            dealt[task].push(job.interval as u32);
            let end = now.saturating_add((job.cost * 1e6) as u64);
            running.insert((end, task), assignment);
        }
        let Some(((end, _), assignment)) = running.pop_first() else {
            break;
        };
        now = end;
        scheduler.finish(assignment);
    }
    for task in &mut dealt {
        task.sort_unstable();
    }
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
    let jobs: Vec<Demand> = intervals
        .iter()
        .map(|&interval| tracefan_replay::demand_of(recording, Interval(interval), load))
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
        let jobs = [(10, 1.0), (11, 6.0), (12, 2.0), (13, 3.0)].map(|(interval, cost)| Demand {
            interval,
            cost,
            footprint_bytes: 0,
        });
        assert_eq!(deal(&jobs, 2), [vec![11], vec![10, 12, 13]]);
    }
}
