//! Simulates one run of the pipeline: release, upload to the store, transfer, load and replay.

use super::cluster::Layout;
use super::{Cluster, Interval, Transfer};
use crate::engine::{Computation, Engine, Event, Place, disk::Direction};
use crate::error::{Error, Failure, Result};
use crate::platform::{HostId, Platform};
use crate::schedule::{Assignment, Demand, Scheduler};
use crate::view::Usage;
use crate::vm::{Strategy, VmSpec};
use std::collections::VecDeque;
use std::ops::Range;

/// A migration that needs more rounds is given up, and its VM stays.
const MAX_ROUNDS: u32 = 30;
const MAX_MIGRATIONS: usize = 100_000;

/// What an activity of the engine stands for.
#[derive(Clone, Copy, PartialEq)]
enum Step {
    Release,
    Upload,
    Multicast,
    Fetch,
    Read,
    Load,
    Replay,
    MigrationDue,
    Migration,
}

/// The step and the number behind each tag that the engine was given.
#[derive(Default)]
struct Tags(Vec<(Step, usize)>);

impl Tags {
    fn add(&mut self, step: Step, number: usize) -> u64 {
        self.0.push((step, number));
        self.0.len() as u64 - 1
    }
}

pub struct Conditions {
    /// Whether data takes time to be read and to move.
    pub has_network: bool,
    /// The slice of time over which to measure the use of the platform.
    pub usage: Option<Range<f64>>,
}

#[derive(Debug, Default)]
pub struct Outcome {
    pub usage: Option<Usage>,
    pub seconds: f64,
    pub migrations: usize,
    pub failed_migrations: usize,
}

struct Pipeline<'a> {
    engine: Engine,
    tags: Tags,
    intervals: &'a [Interval],
    cluster: Option<&'a Cluster>,
    /// Whether data takes time to move.
    has_network: bool,
    scheduler: Scheduler,
    /// Where each node's consumers run.
    places: Vec<Place>,
    spare_hosts: VecDeque<HostId>,
    /// For each interval that has a consumer: that, and how many steps it needs before it replays.
    consumers: Vec<Option<(Assignment, u8)>>,
    /// The producer uploads one interval at a time, and the store multicasts one at a time.
    uploads: VecDeque<usize>,
    multicasts: VecDeque<usize>,
    unfinished: usize,
    outcome: Outcome,
}

/// Without a cluster, work takes its time wherever it runs.
pub fn simulate(
    intervals: &[Interval],
    cluster: Option<&Cluster>,
    layout: &Layout,
    conditions: Conditions,
) -> Result<Outcome> {
    let mut pipeline = Pipeline {
        engine: Engine::new(cluster.map_or(&Platform::empty(), Cluster::platform)),
        tags: Tags::default(),
        intervals,
        cluster,
        has_network: conditions.has_network,
        scheduler: Scheduler::new(layout.nodes.iter().map(|it| it.1)),
        places: layout.nodes.iter().map(|it| it.0.into()).collect(),
        spare_hosts: layout.spare.iter().copied().collect(),
        consumers: intervals.iter().map(|_| None).collect(),
        uploads: VecDeque::new(),
        multicasts: VecDeque::new(),
        unfinished: intervals.len(),
        outcome: Outcome::default(),
    };
    if let (Some(slice), Some(_)) = (conditions.usage, cluster) {
        pipeline.engine.start_meter(slice);
    }
    if let Some(cluster) = cluster.filter(|cluster| cluster.migrate_every.is_some()) {
        pipeline.boot_vms(cluster, layout)?;
    }
    for (number, interval) in intervals.iter().enumerate() {
        pipeline.engine.start_timer_at(
            pipeline.tags.add(Step::Release, number),
            interval.release_seconds,
        );
    }
    pipeline.run()
}

impl<'a> Pipeline<'a> {
    fn run(mut self) -> Result<Outcome> {
        while self.unfinished > 0 {
            // The scheduler chooses only when it knows all that has happened at this date.
            let mut event = self.engine.pending_event();
            if event.is_none() {
                while let Some(assignment) = self.scheduler.assign() {
                    self.start_consumer(assignment);
                }
                event = self.engine.next_event()?;
            }
            match event {
                Some(Event::Ended(tag, result)) => {
                    let (step, number) = self.tags.0[tag as usize];
                    self.advance(step, number, result)?;
                }
                Some(_) => {}
                None => {
                    return Err(Error::Endless(
                        "the replay never ends: a host or link has no capacity".into(),
                    ));
                }
            }
        }
        Ok(Outcome {
            seconds: self.engine.now(),
            usage: self.engine.finish_meter(),
            ..self.outcome
        })
    }

    /// The cluster, if data takes time to move in it.
    fn network(&self) -> Option<&'a Cluster> {
        self.cluster.filter(|_| self.has_network)
    }

    fn advance(&mut self, step: Step, number: usize, result: Result<(), Failure>) -> Result<()> {
        // A migration that fails only leaves its VM where it was.
        if let Err(failure) = result
            && step != Step::Migration
        {
            let date = self.engine.now();
            return Err(Error::Parameter(format!(
                "on this platform interval {number} fails at {date} s: {failure}"
            )));
        }
        match step {
            Step::Release if self.network().is_some_and(|it| it.producer != it.store) => {
                self.enqueue(Step::Upload, number);
            }
            Step::Release => self.stored(number),
            Step::Upload => {
                self.dequeue(step);
                self.stored(number);
            }
            Step::Multicast => {
                self.dequeue(step);
                self.submit(number);
            }
            Step::Fetch | Step::Read | Step::Load => self.prepared(number),
            Step::Replay => {
                if let Some((assignment, _)) = self.consumers[number].take() {
                    self.scheduler.finish(assignment);
                }
                self.unfinished -= 1;
            }
            Step::MigrationDue => self.migrate(number),
            Step::Migration => return self.migrated(HostId(number as u32), result),
        }
        Ok(())
    }

    fn queue(&mut self, step: Step) -> &mut VecDeque<usize> {
        if step == Step::Upload {
            &mut self.uploads
        } else {
            &mut self.multicasts
        }
    }

    fn enqueue(&mut self, step: Step, number: usize) {
        self.queue(step).push_back(number);
        if self.queue(step).len() == 1 {
            self.send_first(step);
        }
    }

    fn dequeue(&mut self, step: Step) {
        self.queue(step).pop_front();
        self.send_first(step);
    }

    fn send_first(&mut self, step: Step) {
        let (Some(cluster), Some(&number)) = (self.network(), self.queue(step).front()) else {
            return;
        };
        let tag = self.tags.add(step, number);
        let bytes = self.intervals[number].transfer_bytes as f64;
        if step == Step::Upload {
            self.engine.start_flow(
                tag,
                [cluster.producer.into(), cluster.store.into()],
                bytes,
                f64::INFINITY,
            );
        } else {
            let receivers: Vec<_> = self
                .places
                .iter()
                .map(|&place| self.engine.host_of(place))
                .collect();
            self.engine
                .start_multicast(tag, cluster.store, &receivers, bytes);
        }
    }

    fn stored(&mut self, number: usize) {
        match self.network() {
            Some(cluster) if cluster.transfer == Transfer::Multicast => {
                self.enqueue(Step::Multicast, number)
            }
            _ => self.submit(number),
        }
    }

    fn submit(&mut self, interval: usize) {
        let Interval {
            load_seconds,
            replay_seconds,
            footprint_bytes,
            ..
        } = self.intervals[interval];
        self.scheduler.submit(Demand {
            interval,
            cost: load_seconds + replay_seconds,
            footprint_bytes,
        });
    }

    /// Starts to bring the interval's data to its consumer. It streams, so the store's disk and the
    /// network work at the same time.
    fn start_consumer(&mut self, assignment: Assignment) {
        let number = assignment.interval();
        let place = self.places[assignment.node()];
        let bytes = self.intervals[number].transfer_bytes as f64;
        let mut arrivals = 0;
        if let Some(cluster) = self
            .network()
            .filter(|it| it.transfer != Transfer::Multicast)
        {
            if let Some((_, disk)) = cluster.platform().disks(cluster.store).next() {
                self.engine.start_access(
                    self.tags.add(Step::Read, number),
                    disk,
                    Direction::Read,
                    bytes,
                );
                arrivals += 1;
            }
            if place != cluster.store.into() {
                let ends = [cluster.store.into(), place];
                self.engine.start_flow(
                    self.tags.add(Step::Fetch, number),
                    ends,
                    bytes,
                    f64::INFINITY,
                );
                arrivals += 1;
            }
        }
        self.consumers[number] = Some((assignment, arrivals + 1));
        if arrivals == 0 || !self.is_pulling() {
            self.compute(Step::Load, number);
        }
    }

    /// Whether consumers load an interval only once they have all of it.
    fn is_pulling(&self) -> bool {
        self.cluster.is_some_and(|it| it.transfer == Transfer::Pull)
    }

    /// The interval has been read, fetched or loaded.
    fn prepared(&mut self, number: usize) {
        let is_pulling = self.is_pulling();
        let Some((_, steps_left)) = &mut self.consumers[number] else {
            return;
        };
        *steps_left -= 1;
        match *steps_left {
            0 => self.compute(Step::Replay, number),
            1 if is_pulling => self.compute(Step::Load, number),
            _ => {}
        }
    }

    fn compute(&mut self, step: Step, number: usize) {
        let interval = &self.intervals[number];
        let seconds = if step == Step::Load {
            interval.load_seconds
        } else {
            interval.replay_seconds
        };
        match (self.cluster, &self.consumers[number]) {
            (Some(cluster), Some((assignment, _))) => {
                let work = Computation::new(seconds * cluster.platform().speed(cluster.producer));
                self.engine.start_computation(
                    self.tags.add(step, number),
                    self.places[assignment.node()],
                    work,
                )
            }
            _ => self
                .engine
                .start_timer(self.tags.add(step, number), seconds),
        };
    }

    fn boot_vms(&mut self, cluster: &Cluster, layout: &Layout) -> Result<()> {
        let platform = cluster.platform();
        let intervals = self.intervals.iter();
        let footprint = intervals
            .clone()
            .map(|it| it.footprint_bytes)
            .max()
            .unwrap_or(0) as f64;
        let dirty_bytes: f64 = intervals.clone().map(|it| it.dirty_bytes as f64).sum();
        let flops = intervals
            .map(|it| it.load_seconds + it.replay_seconds)
            .sum::<f64>()
            * platform.speed(cluster.producer);
        for (place, &(host, node)) in self.places.iter_mut().zip(&layout.nodes) {
            let spec = VmSpec {
                cores: node.cores as u32,
                ram_bytes: (footprint * node.cores as f64).min(node.memory_bytes as f64),
                dirty_bytes_per_second: dirty_bytes / flops * platform.speed(host),
                ..VmSpec::default()
            };
            let refused = |failure| {
                Error::Parameter(format!(
                    "no VM starts on `{}`: {failure}",
                    platform.name(host)
                ))
            };
            *place = self.engine.boot_vm(host, spec).map_err(refused)?.into();
        }
        self.plan_migration();
        Ok(())
    }

    fn plan_migration(&mut self) {
        let node = (self.outcome.migrations + self.outcome.failed_migrations) % self.places.len();
        if let Some(seconds) = self.network().and_then(|cluster| cluster.migrate_every) {
            self.engine
                .start_timer(self.tags.add(Step::MigrationDue, node), seconds);
        }
    }

    /// Moves the node's VM to a spare host, or failing that to the next node's.
    fn migrate(&mut self, node: usize) {
        let Place::Vm(vm) = self.places[node] else {
            return;
        };
        let neighbour = self
            .engine
            .host_of(self.places[(node + 1) % self.places.len()]);
        let destination = self.spare_hosts.front().copied().unwrap_or(neighbour);
        let tag = self
            .tags
            .add(Step::Migration, self.engine.vm(vm).host.index());
        self.engine
            .start_migration(tag, vm, destination, Strategy::pre_copy(MAX_ROUNDS));
    }

    fn migrated(&mut self, source: HostId, result: Result<(), Failure>) -> Result<()> {
        if result.is_ok() {
            self.outcome.migrations += 1;
            self.spare_hosts.pop_front();
            if self
                .places
                .iter()
                .all(|&place| self.engine.host_of(place) != source)
            {
                self.spare_hosts.push_back(source);
            }
        } else {
            self.outcome.failed_migrations += 1;
        }
        if self.outcome.migrations + self.outcome.failed_migrations > MAX_MIGRATIONS {
            return Err(Error::Endless(format!(
                "the replay has not ended after {MAX_MIGRATIONS} migrations"
            )));
        }
        self.plan_migration();
        Ok(())
    }
}
