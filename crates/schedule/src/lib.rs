//! Which interval goes next, and where. The prediction and the real replay share this code.
//!
//! The costliest waiting interval goes first, so that the run does not end on one long straggler.
//! It goes to the node with the most free cores among those whose free memory holds it.

#![forbid(unsafe_code)]
#![deny(missing_docs)]

use std::cmp::{Ordering, Reverse};
use std::collections::{BTreeSet, BinaryHeap};

/// A machine that replays intervals.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Node {
    /// How many intervals it replays at once.
    pub cores: usize,
    /// What their footprints may add up to. An idle node takes any one interval, however large.
    pub memory_bytes: u64,
}

/// An interval that is ready to be replayed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Demand {
    /// The interval's number. Among equal costs the lower number goes first.
    pub interval: usize,
    /// Its estimated cost, in any unit that all jobs share.
    pub cost: f64,
    /// The memory that its consumer needs.
    pub footprint_bytes: u64,
}

/// A job that holds a core until it is given to [`Scheduler::finish`].
#[derive(Debug)]
pub struct Assignment {
    job: Demand,
    node: usize,
}

impl Assignment {
    /// The interval to replay.
    pub fn interval(&self) -> usize {
        self.job.interval
    }

    /// The index of its node among those given to [`Scheduler::new`].
    pub fn node(&self) -> usize {
        self.node
    }
}

/// Orders and places intervals, whether all are known at the start or they arrive one by one.
///
/// ```
/// use tracefan_schedule::{Demand, Scheduler};
///
/// let mut scheduler = Scheduler::local(1);
/// scheduler.submit(Demand { interval: 0, cost: 1.0, footprint_bytes: 0 });
/// scheduler.submit(Demand { interval: 1, cost: 5.0, footprint_bytes: 0 });
/// let first = scheduler.assign().unwrap();
/// assert_eq!(first.interval(), 1);
/// assert!(scheduler.assign().is_none(), "the only core is taken");
/// scheduler.finish(first);
/// assert_eq!(scheduler.assign().unwrap().interval(), 0);
/// ```
#[derive(Debug)]
pub struct Scheduler {
    waiting: BinaryHeap<ByUrgency>,
    nodes: Vec<Occupancy>,
    /// The nodes that have a free core, those with the most first.
    open: BTreeSet<(Reverse<usize>, usize)>,
}

#[derive(Debug)]
struct Occupancy {
    node: Node,
    running: usize,
    used_bytes: u128,
}

impl Occupancy {
    fn holds(&self, job: &Demand) -> bool {
        self.running == 0
            || self.used_bytes + u128::from(job.footprint_bytes) <= self.node.memory_bytes.into()
    }
}

impl Scheduler {
    /// A scheduler for these nodes.
    pub fn new(nodes: impl IntoIterator<Item = Node>) -> Self {
        let nodes: Vec<_> = nodes
            .into_iter()
            .map(|node| Occupancy {
                node,
                running: 0,
                used_bytes: 0,
            })
            .collect();
        let open = nodes.iter().enumerate().filter(|(_, it)| it.node.cores > 0);
        let open = open
            .map(|(index, it)| (Reverse(it.node.cores), index))
            .collect();
        Self {
            waiting: BinaryHeap::new(),
            nodes,
            open,
        }
    }

    /// A scheduler for one machine that runs `jobs` consumers and has memory to spare.
    pub fn local(jobs: usize) -> Self {
        Self::new([Node {
            cores: jobs,
            memory_bytes: u64::MAX,
        }])
    }

    /// Adds an interval to those that wait.
    pub fn submit(&mut self, job: Demand) {
        self.waiting.push(ByUrgency(job));
    }

    /// How many intervals wait for a core.
    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// The interval to start now. `None` if none waits, or the next one must wait for room.
    pub fn assign(&mut self) -> Option<Assignment> {
        let job = self.waiting.peek()?.0;
        let &(_, node) = self
            .open
            .iter()
            .find(|&&(_, node)| self.nodes[node].holds(&job))?;
        self.waiting.pop();
        self.update(node, |it| {
            it.running += 1;
            it.used_bytes += u128::from(job.footprint_bytes);
        });
        Some(Assignment { job, node })
    }

    /// Frees the core and the memory of an assignment that this scheduler made.
    pub fn finish(&mut self, assignment: Assignment) {
        self.update(assignment.node, |it| {
            it.running -= 1;
            it.used_bytes -= u128::from(assignment.job.footprint_bytes);
        });
    }

    fn update(&mut self, node: usize, change: impl FnOnce(&mut Occupancy)) {
        let it = &mut self.nodes[node];
        self.open
            .remove(&(Reverse(it.node.cores - it.running), node));
        change(it);
        if it.running < it.node.cores {
            self.open
                .insert((Reverse(it.node.cores - it.running), node));
        }
    }
}

#[derive(Debug)]
struct ByUrgency(Demand);

impl Ord for ByUrgency {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0
            .cost
            .total_cmp(&other.0.cost)
            .then(other.0.interval.cmp(&self.0.interval))
    }
}

impl PartialOrd for ByUrgency {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for ByUrgency {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for ByUrgency {}

#[cfg(test)]
mod tests {
    use super::*;

    fn submit(scheduler: &mut Scheduler, jobs: &[(f64, u64)]) {
        for (interval, &(cost, footprint_bytes)) in jobs.iter().enumerate() {
            scheduler.submit(Demand {
                interval,
                cost,
                footprint_bytes,
            });
        }
    }

    fn drain(scheduler: &mut Scheduler) -> Vec<(usize, usize)> {
        std::iter::from_fn(|| scheduler.assign())
            .map(|it| (it.interval(), it.node()))
            .collect()
    }

    #[test]
    fn costliest_goes_first_and_ties_keep_their_order() {
        let mut scheduler = Scheduler::local(4);
        submit(
            &mut scheduler,
            &[(1.0, 0), (3.0, 0), (1.0, 0), (2.0, 0), (0.5, 0)],
        );
        assert_eq!(drain(&mut scheduler), [(1, 0), (3, 0), (0, 0), (2, 0)]);
        assert_eq!(scheduler.waiting(), 1);
    }

    #[test]
    fn intervals_spread_over_the_nodes() {
        let mut scheduler = Scheduler::new(
            [Node {
                cores: 2,
                memory_bytes: 10,
            }; 2],
        );
        submit(&mut scheduler, &[(1.0, 1); 5]);
        assert_eq!(drain(&mut scheduler), [(0, 0), (1, 1), (2, 0), (3, 1)]);
    }

    #[test]
    fn memory_limits_a_node_before_its_cores_do() {
        let mut scheduler = Scheduler::new([Node {
            cores: 8,
            memory_bytes: 10,
        }]);
        submit(&mut scheduler, &[(1.0, 4); 3]);
        let first = scheduler.assign().unwrap();
        assert_eq!(drain(&mut scheduler), [(1, 0)]);
        scheduler.finish(first);
        assert_eq!(drain(&mut scheduler), [(2, 0)]);
    }

    #[test]
    fn an_oversized_interval_runs_alone() {
        let mut scheduler = Scheduler::new([Node {
            cores: 8,
            memory_bytes: 10,
        }]);
        submit(&mut scheduler, &[(2.0, 99), (1.0, 1)]);
        assert_eq!(drain(&mut scheduler), [(0, 0)]);
    }
}
