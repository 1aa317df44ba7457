//! Runs a trace, with one actor for each rank.

use super::syntax::{Action, Key};
use super::trace::{Trace, read_hosts};
use super::{Rank, Request, launch};
use crate::actor::Simulation;
use crate::error::{Error, Failure, Result};
use crate::platform::Platform;
use crate::view::Usage;
use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::rc::Rc;

/// How many blocked ranks a deadlock names.
const NAMED: usize = 10;

/// How to run a trace.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// A file with a line `HOST` or `HOST:RANKS` for each host, which the ranks take in turn.
    /// Without one they take all hosts in the order of their names.
    pub host_file: Option<PathBuf>,
    /// Where to write a Paje trace.
    pub paje: Option<PathBuf>,
    /// The slice of time over which to measure [`Outcome::usage`].
    pub usage: Option<Range<f64>>,
}

/// The result of a trace.
#[derive(Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// When each rank finished its last action.
    pub finishes: Vec<f64>,
    /// When the program ended.
    pub seconds: f64,
    /// How hosts and links were used, if the options asked for that.
    pub usage: Option<Usage>,
}

/// How far a rank has got.
#[derive(Clone, Copy)]
enum Progress {
    At(usize),
    Failed(usize, Failure),
    Finished(f64),
}

struct Run {
    trace: Trace,
    progress: Vec<Cell<Progress>>,
}

/// The started requests, the oldest first. `None` stands for one that a test has found done.
type Requests = BTreeMap<Key, VecDeque<Option<Request>>>;

/// Reads the trace at `path`, or the list of its files, and runs it on `platform`.
pub fn replay(platform: &Platform, path: &Path, options: &Options) -> Result<Outcome> {
    let trace = Trace::read(path)?;
    let hosts = match &options.host_file {
        Some(file) => read_hosts(platform, file)?,
        None => {
            let mut hosts: Vec<_> = platform.hosts().collect();
            hosts.sort_by_key(|&host| platform.name(host));
            hosts
        }
    };
    let simulation = Simulation::new(platform);
    if let Some(paje) = &options.paje {
        simulation.trace_to(paje)?;
    }
    if let Some(slice) = &options.usage {
        simulation.measure_usage(slice.clone());
    }
    let ranks = trace.programs.len();
    let run = Rc::new(Run {
        trace,
        progress: vec![Cell::new(Progress::At(0)); ranks],
    });
    let shared = run.clone();
    launch(
        &simulation,
        hosts.into_iter().cycle().take(ranks),
        move |me| {
            let run = shared.clone();
            async move { run.play(&me).await }
        },
    );
    let ended = simulation.run();
    run.check_failures()?;
    let summary = match ended {
        Err(Error::Deadlock { date, blocked }) => return Err(run.deadlock(date, blocked)),
        ended => ended?,
    };
    if let Some((rank, failure)) = summary.failures.first() {
        return Err(Error::in_file(path, format!("{rank} fails: {failure}")));
    }
    let finish = |progress: &Cell<Progress>| match progress.get() {
        Progress::Finished(date) => date,
        _ => unreachable!("every rank has ended without a failure"),
    };
    Ok(Outcome {
        finishes: run.progress.iter().map(finish).collect(),
        seconds: summary.seconds,
        usage: summary.usage,
    })
}

impl Run {
    async fn play(&self, me: &Rank) -> Result<(), Failure> {
        let progress = &self.progress[me.number()];
        let mut requests = Requests::new();
        for (position, step) in self.trace.programs[me.number()].iter().enumerate() {
            progress.set(Progress::At(position));
            let done = perform(me, &step.action, &mut requests).await;
            done.inspect_err(|&failure| progress.set(Progress::Failed(position, failure)))?;
        }
        perform(me, &Action::WaitAll, &mut requests).await?;
        progress.set(Progress::Finished(me.context().now()));
        Ok(())
    }

    fn check_failures(&self) -> Result<()> {
        for (rank, progress) in self.progress.iter().enumerate() {
            if let Progress::Failed(position, failure) = progress.get() {
                let (file, line) = self.trace.place_of(&self.trace.programs[rank][position]);
                return Err(Error::at_line(
                    file,
                    line,
                    format!("rank {rank} fails: {failure}"),
                ));
            }
        }
        Ok(())
    }

    /// Says at which lines the ranks wait. If none does, a message was never received, and the
    /// simulation's own account names its sender and its receiver.
    fn deadlock(&self, date: f64, account: Vec<String>) -> Error {
        let mut blocked = Vec::new();
        for (rank, progress) in self.progress.iter().enumerate() {
            if let Progress::At(position) = progress.get()
                && let Some(step) = self.trace.programs[rank].get(position)
            {
                let (file, line) = self.trace.place_of(step);
                blocked.push(format!("rank {rank} waits at {}:{line}", file.display()));
            }
        }
        if blocked.is_empty() {
            blocked = account;
        }
        if blocked.len() > NAMED {
            let more = format!("{} more wait", blocked.len() - NAMED);
            blocked.splice(NAMED.., [more]);
        }
        Error::Deadlock { date, blocked }
    }
}

async fn perform(me: &Rank, action: &Action, requests: &mut Requests) -> Result<(), Failure> {
    match *action {
        Action::Compute(flops) => me.context().compute(flops).await?,
        Action::Sleep(seconds) => me.context().sleep(seconds).await?,
        Action::Send { to, tag, bytes } => me.send(to, tag, bytes).await?,
        Action::StartSend { to, tag, bytes } => {
            let request = me.start_send(to, tag, bytes).await?;
            let key = Key::of_send(me.number(), to, tag);
            requests.entry(key).or_default().push_back(Some(request));
        }
        Action::Receive(key) => {
            me.receive(key.source, key.tag).await?;
        }
        Action::StartReceive(key) => {
            let request = me.start_receive(key.source, key.tag)?;
            requests.entry(key).or_default().push_back(Some(request));
        }
        Action::Wait(key) => {
            if let Some(request) = take(requests, key) {
                me.wait(request).await?;
            }
        }
        Action::Test(key) => {
            if let Some(request) = take(requests, key) {
                let left = if me.test(&request).await? {
                    me.wait(request).await?;
                    None
                } else {
                    Some(request)
                };
                requests.entry(key).or_default().push_back(left);
            }
        }
        Action::WaitAll => {
            let all = std::mem::take(requests).into_values().flatten().flatten();
            me.wait_all(all.collect()).await?;
        }
        Action::Collective(ref collective) => me.collective(collective).await?,
    }
    Ok(())
}

fn take(requests: &mut Requests, key: Key) -> Option<Request> {
    requests.get_mut(&key)?.pop_front()?
}
