//! What one task of an array does: it replays its intervals, and leaves their results and receipts.

use crate::{
    analyses::{self, Analyses},
    output::Outcome,
    replay::{Gatherer, Ledger},
};
use anyhow::Context;
use serde::{Deserialize, Serialize};
use std::{path::Path, thread, time::Instant};
use tracefan_replay::{Load, Recording, Replay};
use tracefan_store::Node;

/// Passes from a replay to its own tasks, so it is no stored format.
#[derive(Serialize, Deserialize)]
pub struct Plan {
    pub tasks: Vec<Vec<u32>>,
    pub full_load: bool,
    /// From [`analyses::Arguments::words`].
    pub options: Vec<String>,
}

fn this_node(recording: &Recording) -> Node {
    Node {
        name: std::env::var("SLURMD_NODENAME").unwrap_or_default(),
        cpu: tracefan_record::host_cpu(),
        is_unfit: !recording.header().model.runs_on_this_host(),
    }
}

/// The intervals of a live recording may show on this node later than where they were recorded.
fn await_intervals(recording: &Recording, end: u32) -> anyhow::Result<()> {
    let start = Instant::now();
    while recording.intervals()? < end {
        anyhow::ensure!(
            start.elapsed() < super::MAX_FILE_DELAY,
            "interval {} does not show on this node",
            end - 1
        );
        thread::sleep(super::PAUSES.start);
    }
    Ok(())
}

pub fn run(directory: &Path, plan: &Path) -> anyhow::Result<Outcome> {
    let index: usize = std::env::var("SLURM_ARRAY_TASK_ID")
        .context("this is no task of a job array")?
        .parse()?;
    let read = || Ok::<Plan, anyhow::Error>(serde_json::from_slice(&std::fs::read(plan)?)?);
    let Plan {
        tasks,
        full_load,
        options,
    } = read().with_context(|| format!("cannot read {}", plan.display()))?;
    let intervals = tasks
        .get(index)
        .with_context(|| format!("the plan has no task {index}"))?;
    let recording = Recording::open(directory)?;
    let end = intervals
        .iter()
        .max()
        .map_or(0, |last| last.saturating_add(1));
    await_intervals(&recording, end)?;
    let arguments = analyses::Arguments::from_words(&options)?;
    let ledger = Ledger::for_task(&recording, &arguments, this_node(&recording));
    let mut gatherer = Gatherer::storing_only(Analyses::for_task(&arguments, &recording)?, &ledger);
    let mut noted = Ok(());
    Replay::new(&recording)
        .jobs(1)
        .load(if full_load { Load::Full } else { Load::Sparse })
        .intervals(0..end)
        .only(|interval| intervals.contains(&interval))
        .on_interval(|report| {
            ledger
                .note(report)
                .unwrap_or_else(|error| noted = Err(error))
        })
        .run(&mut gatherer)?;
    noted?;
    Ok(Outcome::done(serde_json::json!({})))
}
