//! Asks Slurm for its nodes, and runs jobs on them.

use anyhow::Context;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use tracefan_job::Slurm;
use tracefan_job::slurm::{MAX_SILENCE, call};

/// Paths reach the job as arguments, never as a script's text. The script opens the log, because
/// Slurm would take a `%` in its directory for a pattern.
const SCRIPT: &str = "#!/bin/sh\nexec \"$@\" >>log 2>&1\n";
const TICK: Duration = Duration::from_millis(100);
/// The states, as `sinfo` starts them, of nodes that will take no job.
const UNUSABLE: [&str; 7] = [
    "down", "drain", "fail", "future", "inval", "maint", "unknown",
];

/// What Slurm knows of a node's hardware. Nodes that agree in it are of one kind.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Hardware {
    pub cpus: u32,
    pub memory_mib: u64,
    features: String,
}

/// The address of each node, by its name.
pub(crate) type Nodes = BTreeMap<String, String>;

/// Cancelled when it is dropped, unless it has ended.
pub(crate) struct Allocation {
    id: String,
    has_ended: bool,
}

/// Sorts the usable nodes of `sinfo`'s listing into kinds. It marks the default partition with `*`.
fn parse_kinds(listing: &str, wants_default: bool) -> anyhow::Result<BTreeMap<Hardware, Nodes>> {
    let mut kinds = BTreeMap::<_, Nodes>::new();
    for line in listing.lines() {
        let odd = || format!("sinfo answered {line:?}");
        let fields: Vec<_> = line.splitn(7, '|').map(str::trim).collect();
        let [name, address, partition, state, cpus, memory, features] = fields[..] else {
            anyhow::bail!(odd());
        };
        let is_usable = !state.ends_with('*') && !UNUSABLE.iter().any(|it| state.starts_with(it));
        if is_usable && (partition.ends_with('*') || !wants_default) {
            let hardware = Hardware {
                cpus: cpus.parse().with_context(odd)?,
                memory_mib: memory.parse().with_context(odd)?,
                features: features.into(),
            };
            kinds
                .entry(hardware)
                .or_default()
                .insert(name.into(), address.into());
        }
    }
    Ok(kinds)
}

/// The usable nodes of the partition.
pub(crate) fn kinds(slurm: &Slurm) -> anyhow::Result<BTreeMap<Hardware, Nodes>> {
    let is_remote = |option: &String| option.starts_with("--cluster") || option.starts_with("-M");
    anyhow::ensure!(
        !slurm.options.iter().any(is_remote),
        "another cluster cannot be calibrated from here; run calibrate on it, without --clusters"
    );
    let listing = call(
        Command::new("sinfo")
            .args(["--Node", "--noheader", "--format=%N|%o|%P|%T|%c|%m|%f"])
            .args(slurm.partition.iter().map(|it| format!("--partition={it}"))),
    )?;
    let kinds = parse_kinds(&listing, slurm.partition.is_none())?;
    match &slurm.partition {
        _ if !kinds.is_empty() => Ok(kinds),
        Some(name) => {
            anyhow::bail!("the partition `{name}` does not exist, or has no usable node")
        }
        None => {
            anyhow::bail!("no default partition has a usable node; name one with --partition")
        }
    }
}

/// Submits a command that runs in `directory`, and writes its messages to the file `log` there.
pub(crate) fn submit(
    slurm: &Slurm,
    directory: &Path,
    options: &[String],
    command: &[&OsStr],
) -> anyhow::Result<Allocation> {
    let script = directory.join("job.sh");
    std::fs::write(&script, SCRIPT)
        .with_context(|| format!("cannot write {}", script.display()))?;
    let answer = call(
        Command::new("sbatch")
            .args([
                "--parsable",
                "--no-requeue",
                "--job-name=tracefan-calibrate",
                "--time=5",
            ])
            .args(["--output=/dev/null", "--chdir"])
            .arg(directory)
            .args(options)
            .args(slurm.users_options())
            .arg(script)
            .args(command),
    )?;
    let id = answer
        .trim()
        .split(';')
        .next()
        .filter(|id| id.parse::<u64>().is_ok());
    Ok(Allocation {
        id: id
            .with_context(|| format!("sbatch answered {answer:?}"))?
            .into(),
        has_ended: false,
    })
}

impl Allocation {
    fn is_queued(&self) -> anyhow::Result<bool> {
        let states = "--states=pending,configuring,running,suspended";
        let queue = call(Command::new("squeue").args(["--me", "--all", "-h", "-o%F", states]))?;
        Ok(queue.split_whitespace().any(|id| id == self.id))
    }

    /// Waits until it has left the queue. The longer that takes, the more rarely Slurm is asked.
    pub fn wait(mut self, interrupted: &AtomicBool) -> anyhow::Result<()> {
        let start = Instant::now();
        let mut next_question = start;
        let mut last_answer = start;
        while !self.has_ended {
            anyhow::ensure!(
                !interrupted.load(Ordering::Relaxed),
                "interrupted; the Slurm jobs are cancelled"
            );
            std::thread::sleep(TICK);
            if Instant::now() >= next_question {
                match self.is_queued() {
                    Ok(is_queued) => {
                        self.has_ended = !is_queued;
                        last_answer = Instant::now();
                    }
                    Err(error) if last_answer.elapsed() > MAX_SILENCE => return Err(error),
                    Err(_) => {}
                }
                let pause =
                    (start.elapsed() / 10).clamp(Duration::from_secs(1), Duration::from_secs(30));
                next_question = Instant::now() + pause;
            }
        }
        Ok(())
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        if !self.has_ended {
            // If this fails, the job's time limit ends it.
            let _ = call(Command::new("scancel").arg(&self.id));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usable_nodes_are_sorted_by_their_hardware() {
        let listing = "a1|10.0.0.1|batch*|idle|32|128000|zen\n\
                       a2|10.0.0.2|batch*|allocated|32|128000|zen\n\
                       a3|10.0.0.3|batch*|drained|32|128000|zen\n\
                       a4|10.0.0.4|batch*|idle*|32|128000|zen\n\
                       b1|b1|batch*|mixed|32|128000|ice\n\
                       g1|g1|gpu|idle|8|64000|(null)\n";
        let names = |wants_default| -> Vec<Vec<String>> {
            let kinds = parse_kinds(listing, wants_default).unwrap().into_values();
            kinds.map(|nodes| nodes.into_keys().collect()).collect()
        };
        assert_eq!(names(true), [vec!["b1"], vec!["a1", "a2"]]);
        assert_eq!(names(false), [vec!["g1"], vec!["b1"], vec!["a1", "a2"]]);
        assert!(parse_kinds("a1|idle", true).is_err());
    }

    #[test]
    fn another_cluster_is_refused() {
        let mut slurm = Slurm::default();
        slurm.options.push("--clusters=other".into());
        let error = kinds(&slurm).unwrap_err();
        assert!(error.to_string().contains("another cluster"), "{error}");
    }
}
