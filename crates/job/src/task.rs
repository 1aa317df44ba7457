//! What one task of a Slurm array does: it replays its intervals, and leaves their results and receipts.

use crate::{
    Analyses, JobError, Kind, Replayer, Work,
    error::refuse,
    gather::{Gatherer, Horizon, Take},
    ledger::Ledger,
    slurm::{MAX_FILE_DELAY, Plan, TASK_ARGUMENT},
};
use std::{
    env, fs,
    ops::ControlFlow,
    path::Path,
    sync::OnceLock,
    thread,
    time::{Duration, Instant},
};
use tracefan_replay::{Error, Load, Recording, TraceWriter};
use tracefan_store::Node;

/// What this program would run as a task, once it is known to be none.
static SERVED: OnceLock<Vec<Kind>> = OnceLock::new();

/// Does the work of a task, if Slurm has started this process as one for a [`Job`](crate::Job). `None` if not.
///
/// Call it first in `main`, with every analysis that the program's jobs have, and end if it gives a result.
#[must_use = "a task must end instead of starting the job again"]
pub fn serve_task(kinds: &[Kind]) -> Option<Result<(), JobError>> {
    let arguments: Vec<_> = env::args_os().skip(1).collect();
    if let [word, directory, plan] = &arguments[..]
        && word == TASK_ARGUMENT
        && let Ok(index) = env::var("SLURM_ARRAY_TASK_ID")
    {
        return Some(run(directory.as_ref(), plan.as_ref(), &index, kinds));
    }
    SERVED.get_or_init(|| kinds.to_vec());
    None
}

/// Or else each task would fail, or submit the whole job again.
pub(crate) fn check_served(work: &Work) -> Result<(), JobError> {
    let Some(kinds) = SERVED.get() else {
        refuse!("a program that replays on Slurm must call `serve_task` at its start");
    };
    for &name in work.analyses.keys() {
        if !kinds.iter().any(|kind| kind.name == name) {
            refuse!("the analysis {name:?} cannot run on Slurm: `serve_task` was not given it");
        }
    }
    Ok(())
}

fn this_node(recording: &Recording) -> Node {
    Node {
        name: env::var("SLURMD_NODENAME").unwrap_or_default(),
        cpu: tracefan_store::host_cpu(),
        is_unfit: !recording.header().model.runs_on_this_host(),
    }
}

/// The intervals of a live recording may show on this node later than where they were recorded.
fn await_intervals(recording: &Recording, end: u32) -> Result<(), JobError> {
    let start = Instant::now();
    while recording.intervals()? < end {
        if start.elapsed() >= MAX_FILE_DELAY {
            refuse!("interval {} does not show on this node", end - 1);
        }
        thread::sleep(Duration::from_secs(1));
    }
    Ok(())
}

fn read_plan(path: &Path) -> Result<Plan, Error> {
    let json = fs::read(path).map_err(Error::io("read", path))?;
    serde_json::from_slice(&json).map_err(|error| Error::damaged(path, error))
}

fn run(directory: &Path, plan: &Path, index: &str, kinds: &[Kind]) -> Result<(), JobError> {
    let plan = read_plan(plan)?;
    let task = index.parse().ok().and_then(|it: usize| plan.tasks.get(it));
    let Some(intervals) = task else {
        refuse!("the plan has no task {index}");
    };
    let recording = Recording::open(directory)?;
    let last = intervals.iter().max();
    let end = last.map_or(0, |last| last.saturating_add(1));
    await_intervals(&recording, end)?;

    let work = Work::from_key(&plan.key, kinds)?;
    let ledger = Ledger::for_task(&recording, &work, this_node(&recording));
    let mut analyses = Analyses::new(&work, &recording, |it| Ok(TraceWriter::unclaimed(it)))?;
    let replayer = Replayer {
        jobs: Some(1),
        load: if plan.full_load {
            Load::Full
        } else {
            Load::Sparse
        },
        ..Replayer::new(&recording, &|_| {})
    };
    // Another process adds the parts up.
    let take: Take = &mut |_, _| Ok(ControlFlow::Continue(0.0));
    let horizon = Horizon::past_failures(None);
    let mut gatherer = Gatherer::new(&mut analyses, &plan.borders, &ledger, &horizon, take);
    let mut noted = Ok(());
    replayer.replay_here(
        0..end,
        &|it| intervals.contains(&it),
        &mut gatherer,
        |report| {
            if let Err(error) = ledger.note(report) {
                noted = Err(error);
            }
        },
    )?;
    Ok(noted?)
}
