//! Launches each activity of a workload when its date has come and those before it have finished.

use super::table::{Followers, Workload};
use super::{Options, Outcome, outcome::Progress, syntax::Kind};
use crate::engine::{Computation, Engine, Event, PRECISION, Place, disk::Direction};
use crate::error::{Error, Failure, Result};
use crate::platform::Platform;
use std::{collections::VecDeque, path::Path};

/// The tag of the timer for the next activity that waits for its `start` alone. Any other tag is
/// an activity's number: for its own end, or before it has begun for its `start`.
const NEXT_ROOT: u64 = u64::MAX;

struct Run<'a> {
    engine: Engine,
    workload: Workload,
    options: &'a Options,
    followers: Followers,
    /// Activities without `after`, the latest first.
    roots: Vec<u32>,
    ready: VecDeque<u32>,
    outcome: Outcome,
}

pub fn run(
    platform: &Platform,
    mut workload: Workload,
    path: &Path,
    options: &Options,
) -> Result<Outcome> {
    let mut engine = Engine::new(platform);
    if let Some(paje) = &options.paje {
        engine.start_trace(paje)?;
    }
    if let Some(slice) = &options.usage {
        engine.start_meter(slice.clone());
    }
    for (host, spec) in std::mem::take(&mut workload.vms) {
        // A VM whose host is off from the start stays off.
        if engine.boot_vm(host, spec) == Err(Failure::OutOfRange) {
            return Err(Error::in_file(path, "a VM has a value out of range"));
        }
    }
    let followers = std::mem::take(&mut workload.edges).into_followers(workload.len());
    let mut progress = vec![Progress::FREE; workload.len() as usize];
    for follower in followers.all() {
        progress[follower as usize].wait_for_one_more();
    }
    let mut roots: Vec<_> = (0..workload.len())
        .filter(|&it| progress[it as usize] == Progress::FREE)
        .collect();
    // The bits of dates sort as the dates do.
    roots.sort_by_cached_key(|&it| workload.starts.amount(it).to_bits());
    roots.reverse();
    let outcome = Outcome {
        progress,
        ..Outcome::default()
    };
    let mut run = Run {
        engine,
        workload,
        options,
        followers,
        roots,
        ready: VecDeque::new(),
        outcome,
    };
    run.engine.start_timer_at(NEXT_ROOT, 0.0);
    while let Some(event) = run.engine.next_event()? {
        match event {
            Event::Ended(NEXT_ROOT, _) => run.release_roots(),
            Event::Ended(number, Err(Failure::NoRoute)) => {
                return Err(run.no_route(number as u32, path));
            }
            Event::Ended(number, _) if run.outcome.progress[number as usize] == Progress::FREE => {
                run.ready.push_back(number as u32);
            }
            Event::Ended(number, result) => run.end(number as u32, result),
            Event::WentOff(_) | Event::Resumed(_) => {}
        }
        while let Some(number) = run.ready.pop_front() {
            run.begin(number);
        }
    }
    run.engine.finish_trace()?;
    Ok(Outcome {
        ids: run.workload.ids,
        usage: run.engine.finish_meter(),
        ..run.outcome
    })
}

impl Run<'_> {
    fn release_roots(&mut self) {
        while let Some(&number) = self.roots.last() {
            let start = self.workload.starts.amount(number);
            if start > self.engine.now() + PRECISION {
                self.engine.start_timer_at(NEXT_ROOT, start);
                break;
            }
            self.ready.extend(self.roots.pop());
        }
    }

    fn begin(&mut self, number: u32) {
        self.outcome.progress[number as usize] = Progress::BEGUN;
        let tag = number.into();
        let kind = self.workload.kind(number);
        let amount = self.workload.amounts.amount(number);
        let tuning = self
            .workload
            .tuning
            .get(&number)
            .copied()
            .unwrap_or(Computation::new(amount));
        if kind == Kind::Sleep {
            self.engine.start_timer(tag, amount);
            return;
        }
        if kind.uses_disk() {
            let direction = if kind == Kind::Read {
                Direction::Read
            } else {
                Direction::Write
            };
            self.engine
                .start_access(tag, self.workload.disks[&number], direction, amount);
            return;
        }
        let first = self.workload.place(number, 0);
        let second = self.workload.place(number, 1);
        let engine = &mut self.engine;
        let result = match (kind, first) {
            (Kind::Suspend, Place::Vm(vm)) => engine.suspend_vm(vm),
            (Kind::Resume, Place::Vm(vm)) => engine.resume_vm(vm),
            (Kind::SetBound, Place::Vm(vm)) => engine.configure_vm(vm, |spec| spec.bound = amount),
            (Kind::Shutdown, Place::Vm(vm)) => {
                engine.shut_down_vm(vm);
                Ok(())
            }
            _ => {
                match (kind, first) {
                    (Kind::Migrate, Place::Vm(vm)) => engine.start_migration(
                        tag,
                        vm,
                        engine.host_of(second),
                        self.options.migration,
                    ),
                    (Kind::Comm, _) => {
                        engine.start_flow(tag, [first, second], amount, tuning.bound)
                    }
                    _ => engine.start_computation(tag, first, tuning),
                };
                return;
            }
        };
        self.end(number, result);
    }

    fn end(&mut self, number: u32, result: Result<(), Failure>) {
        let now = self.engine.now();
        let Outcome {
            progress,
            failures,
            migrations,
            ..
        } = &mut self.outcome;
        if let Err(failure) = result {
            progress[number as usize] = Progress::FAILED;
            failures.insert(number, failure);
            return self.skip_followers(number);
        }
        progress[number as usize] = Progress::finished(now);
        if self.workload.kind(number) == Kind::Migrate
            && let Place::Vm(vm) = self.workload.place(number, 0)
            && let Some(report) = self.engine.vm(vm).last_migration
        {
            migrations.push((self.workload.ids.get(number).to_string(), report));
        }
        for follower in self
            .followers
            .of(number)
            .filter(|&it| progress[it as usize].wait_for_one_less())
        {
            match self.workload.starts.amount(follower) {
                start if start <= now => self.ready.push_back(follower),
                start => self.engine.start_timer_at(follower.into(), start),
            }
        }
    }

    fn skip_followers(&mut self, failed: u32) {
        let mut pending = vec![failed];
        while let Some(number) = pending.pop() {
            for follower in self.followers.of(number) {
                let progress = &mut self.outcome.progress[follower as usize];
                if std::mem::replace(progress, Progress::SKIPPED) != Progress::SKIPPED {
                    pending.push(follower);
                }
            }
        }
    }

    fn no_route(&self, number: u32, path: &Path) -> Error {
        let [from, to] = [0, 1].map(|end| {
            self.engine
                .platform
                .name(self.engine.host_of(self.workload.place(number, end)))
        });
        let cause = match self.workload.kind(number) {
            Kind::Migrate => format!("the platform has no route to `{to}` and back"),
            _ => format!("the platform has no route from `{from}` to `{to}`"),
        };
        self.workload.error(path, number, &cause)
    }
}
