//! What runs on a cluster's node: one task of a job that `calibrate --slurm` has submitted.
//!
//! A job has a directory of its own, with its plan. Each task leaves its findings beside that.

use crate::{speed, storage, transfer};
use anyhow::Context;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

pub const PLAN: &str = "plan.json";

#[derive(Serialize, Deserialize)]
pub enum Plan {
    /// Each task of an array notes when it has started.
    Stamp,
    /// The one or two tasks, each with a node to itself, measure it.
    Measure(Measurement),
}

#[derive(Serialize, Deserialize)]
pub struct Measurement {
    pub tasks: usize,
    pub cores: usize,
    pub recording: PathBuf,
    /// At which each node listens, by its name.
    pub addresses: BTreeMap<String, String>,
}

#[derive(Serialize, Deserialize)]
pub struct Findings {
    pub speed: f64,
    pub read_bandwidth: f64,
    /// Only the second of two tasks has any.
    pub transfers: Vec<(u64, f64)>,
}

pub fn findings_path(directory: &Path, task: usize) -> PathBuf {
    directory.join(format!("task-{task}.json"))
}

pub fn write_json(path: &Path, value: &impl Serialize) -> anyhow::Result<()> {
    std::fs::write(path, serde_json::to_vec(value)?)
        .with_context(|| format!("cannot write {}", path.display()))
}

pub fn read_json<T: DeserializeOwned>(path: &Path) -> anyhow::Result<T> {
    let read = || anyhow::Ok(serde_json::from_slice(&std::fs::read(path)?)?);
    read().with_context(|| format!("cannot read {}", path.display()))
}

fn variable(name: &str) -> anyhow::Result<String> {
    std::env::var(name).with_context(|| format!("this is no task of a Slurm job: {name}"))
}

/// Carries out the plan in this directory, as the task that Slurm's variables name.
pub fn probe(directory: &Path) -> anyhow::Result<()> {
    match read_json(&directory.join(PLAN))? {
        Plan::Stamp => {
            let task = variable("SLURM_ARRAY_TASK_ID")?.parse()?;
            write_json(&findings_path(directory, task), &SystemTime::now())
        }
        Plan::Measure(measurement) => {
            let task = variable("SLURM_PROCID")?.parse()?;
            write_json(
                &findings_path(directory, task),
                &measurement.run(directory, task)?,
            )
        }
    }
}

impl Measurement {
    /// The transfers come first. They end on both nodes at once, which then read at the same time.
    fn run(&self, directory: &Path, task: usize) -> anyhow::Result<Findings> {
        let invitation = directory.join("invitation.json");
        let mut transfers = Vec::new();
        if task > 0 {
            transfers = transfer::measure(&invitation)?;
        } else if self.tasks > 1 {
            let name = variable("SLURMD_NODENAME")?;
            let address = self.addresses.get(&name);
            transfer::echo(
                address.with_context(|| format!("the plan has no node {name}"))?,
                &invitation,
            )?;
        }
        Ok(Findings {
            transfers,
            read_bandwidth: storage::read(directory, task)?,
            speed: speed::measure(&self.recording, self.cores)?,
        })
    }
}
