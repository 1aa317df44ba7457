//! Launches each activity of a workload when its date has come and those before it have finished.

use super::syntax::Kind;
use super::{Options, Outcome, State, Workload};
use crate::engine::{Computation, Engine, Event, PRECISION, Place};
use crate::error::{Error, Failure, Result};
use crate::platform::Platform;
use crate::vm::MigrationReport;
use std::{collections::VecDeque, path::Path};

/// The tag of the timer for the next activity that waits for its `start` alone. Any other tag is
/// an activity's number: for its own end, or before it has begun for its `start`.
const NEXT_ROOT: u64 = u64::MAX;

/// Who comes after whom.
struct Dependencies {
    /// The followers of activity n are `followers[starts[n]..starts[n + 1]]`.
    starts: Vec<u32>,
    followers: Vec<u32>,
    /// How many activities each one still waits for.
    unfinished: Vec<u32>,
}

impl Dependencies {
    fn new(count: usize, edges: Vec<(u32, u32)>) -> Self {
        let (mut starts, mut unfinished) = (vec![0; count + 1], vec![0; count]);
        for &(earlier, later) in &edges {
            starts[earlier as usize] += 1;
            unfinished[later as usize] += 1;
        }
        for number in 0..count {
            starts[number + 1] += starts[number];
        }
        let mut followers = vec![0; edges.len()];
        for (earlier, later) in edges.into_iter().rev() {
            starts[earlier as usize] -= 1;
            followers[starts[earlier as usize] as usize] = later;
        }
        Self { starts, followers, unfinished }
    }

    fn range(&self, number: u32) -> std::ops::Range<usize> {
        self.starts[number as usize] as usize..self.starts[number as usize + 1] as usize
    }
}

struct Run<'a> {
    engine: Engine,
    workload: Workload,
    options: &'a Options,
    dependencies: Dependencies,
    /// Activities without `after`, the latest first.
    roots: Vec<u32>,
    ready: VecDeque<u32>,
    migrations: Vec<(u32, MigrationReport)>,
}

pub fn run(platform: &Platform, mut workload: Workload, path: &Path, options: &Options) -> Result<Outcome> {
    let mut engine = Engine::new(platform);
    if let Some(paje) = &options.paje {
        engine.start_trace(paje)?;
    }
    for (host, spec) in std::mem::take(&mut workload.vms) {
        // A VM whose host is off from the start stays off.
        if engine.boot_vm(host, spec) == Err(Failure::OutOfRange) {
            return Err(Error::in_file(path, "a VM has a value out of range"));
        }
    }
    let count = workload.activities.len();
    let dependencies = Dependencies::new(count, std::mem::take(&mut workload.edges));
    let mut roots: Vec<_> =
        (0..count as u32).rev().filter(|&it| dependencies.unfinished[it as usize] == 0).collect();
    roots.sort_by(|&a, &b| {
        workload.activities[b as usize].date.total_cmp(&workload.activities[a as usize].date)
    });
    let mut run = Run {
        engine,
        workload,
        options,
        dependencies,
        roots,
        ready: VecDeque::new(),
        migrations: Vec::new(),
    };
    run.engine.start_timer_at(NEXT_ROOT, 0.0);
    while let Some(event) = run.engine.next_event()? {
        match event {
            Event::Ended(NEXT_ROOT, _) => run.release_roots(),
            Event::Ended(number, Err(Failure::NoRoute)) => return Err(run.no_route(number as u32, path)),
            Event::Ended(number, _) if run.workload.activities[number as usize].state == State::Waiting => {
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
    Ok(Outcome { ids: run.workload.ids, activities: run.workload.activities, migrations: run.migrations })
}

impl Run<'_> {
    fn release_roots(&mut self) {
        while let Some(&number) = self.roots.last() {
            let start = self.workload.activities[number as usize].date;
            if start > self.engine.now() + PRECISION {
                self.engine.start_timer_at(NEXT_ROOT, start);
                break;
            }
            self.ready.extend(self.roots.pop());
        }
    }

    fn place(&self, number: u32, operand: usize) -> Place {
        self.workload.places[self.workload.activities[number as usize].places[operand] as usize]
    }

    fn begin(&mut self, number: u32) {
        let activity = &mut self.workload.activities[number as usize];
        activity.state = State::Begun;
        let (tag, kind, amount) = (number.into(), activity.kind, activity.amount);
        let tuning = if activity.is_tuned { self.workload.tuning[&number] } else { Computation::new(amount) };
        if kind == Kind::Sleep {
            self.engine.start_timer(tag, amount);
            return;
        }
        let (first, second, engine) = (self.place(number, 0), self.place(number, 1), &mut self.engine);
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
                    (Kind::Migrate, Place::Vm(vm)) => {
                        engine.start_migration(tag, vm, engine.host_of(second), self.options.migration)
                    }
                    (Kind::Comm, _) => engine.start_flow(tag, [first, second], amount, tuning.bound),
                    _ => engine.start_computation(tag, first, tuning),
                };
                return;
            }
        };
        self.end(number, result);
    }

    fn end(&mut self, number: u32, result: Result<(), Failure>) {
        let (now, activity) = (self.engine.now(), &mut self.workload.activities[number as usize]);
        if let Err(failure) = result {
            activity.state = State::Failed(failure);
            return self.skip_followers(number);
        }
        (activity.state, activity.date) = (State::Finished, now);
        if activity.kind == Kind::Migrate
            && let Place::Vm(vm) = self.place(number, 0)
        {
            self.migrations.extend(self.engine.vm(vm).last_migration.map(|report| (number, report)));
        }
        for &follower in &self.dependencies.followers[self.dependencies.range(number)] {
            let unfinished = &mut self.dependencies.unfinished[follower as usize];
            *unfinished -= 1;
            match self.workload.activities[follower as usize].date {
                _ if *unfinished > 0 => {}
                start if start <= now => self.ready.push_back(follower),
                start => self.engine.start_timer_at(follower.into(), start),
            }
        }
    }

    fn skip_followers(&mut self, failed: u32) {
        let mut pending = vec![failed];
        while let Some(number) = pending.pop() {
            for &follower in &self.dependencies.followers[self.dependencies.range(number)] {
                let state = &mut self.workload.activities[follower as usize].state;
                if std::mem::replace(state, State::Skipped) != State::Skipped {
                    pending.push(follower);
                }
            }
        }
    }

    fn no_route(&self, number: u32, path: &Path) -> Error {
        let [from, to] =
            [0, 1].map(|end| self.engine.platform.name(self.engine.host_of(self.place(number, end))));
        let cause = match self.workload.activities[number as usize].kind {
            Kind::Migrate => format!("the platform has no route to `{to}` and back"),
            _ => format!("the platform has no route from `{from}` to `{to}`"),
        };
        self.workload.error(path, number, &cause)
    }
}
