//! What one task of an array does: it replays its intervals, and leaves a receipt for each.

use crate::{output::Outcome, replay::ledger::Ledger};
use anyhow::Context;
use serde::{Deserialize, Serialize};
use std::path::Path;
use tracefan_replay::{Filter, Load, Privilege, Recording, Replay, TraceWriter};

/// Passes from a replay to its own tasks, so it is no stored format.
#[derive(Serialize, Deserialize)]
pub struct Plan {
    pub tasks: Vec<Vec<u32>>,
    full_load: bool,
    /// The trace's filter: whether only user or only kernel mode, and the process.
    trace: Option<(Option<bool>, Option<String>)>,
}

impl Plan {
    pub fn new(tasks: Vec<Vec<u32>>, full_load: bool, trace: Option<&Filter>) -> Self {
        let trace =
            trace.map(|filter| (filter.only.map(|only| only == Privilege::User), filter.process.clone()));
        Self { tasks, full_load, trace }
    }
}

pub fn run(directory: &Path, plan: &Path) -> anyhow::Result<Outcome> {
    let index: usize =
        std::env::var("SLURM_ARRAY_TASK_ID").context("this is no task of a job array")?.parse()?;
    let read = || Ok::<Plan, anyhow::Error>(serde_json::from_slice(&std::fs::read(plan)?)?);
    let Plan { tasks, full_load, trace } =
        read().with_context(|| format!("cannot read {}", plan.display()))?;
    let intervals = tasks.get(index).with_context(|| format!("the plan has no task {index}"))?;
    let recording = Recording::open(directory)?;
    let only = |user| if user { Privilege::User } else { Privilege::Kernel };
    let ledger = Ledger {
        recording: &recording,
        trace: trace.map(|(user, process)| Filter { only: user.map(only), process }),
    };
    let mut writer = ledger.trace.as_ref().map(|filter| TraceWriter::for_task(&recording).filtered(filter));
    let mut noted = Ok(());
    Replay::new(&recording)
        .jobs(1)
        .load(if full_load { Load::Full } else { Load::Sparse })
        .intervals(0..intervals.iter().max().map_or(0, |last| last.saturating_add(1)))
        .only(|interval| intervals.contains(&interval))
        .on_interval(|report| ledger.note(report).unwrap_or_else(|error| noted = Err(error)))
        .run(&mut writer)?;
    noted?;
    Ok(Outcome::done(serde_json::json!({})))
}
