//! How fast a machine's cores replay.

use anyhow::Context;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use tracefan_replay::{Interval, Recording, Replay};

/// Each core replays for at least this long.
const DURATION: Duration = Duration::from_secs(3);
/// Every host has a shell. Its loop is branchy code like most, and a few hundred million instructions.
const WORKLOAD: &str = "i=0; while [ $i -lt 100000 ]; do i=$((i + 1)); done";

/// Has `program`, which is tracefan, record a small workload.
pub fn record_workload(program: &Path, directory: &Path) -> anyhow::Result<()> {
    let output = Command::new(program)
        .args(["record", "--out"])
        .arg(directory)
        .args(["--", "/bin/sh", "-c", WORKLOAD])
        .stdin(Stdio::null())
        .output()
        .with_context(|| format!("cannot run {}", program.display()))?;
    anyhow::ensure!(
        output.status.success(),
        "cannot record a workload to measure with; give one with --recording\n{}",
        String::from_utf8_lossy(&output.stderr).trim_end()
    );
    Ok(())
}

fn costliest_interval(recording: &Recording) -> anyhow::Result<u32> {
    let mut costs = Vec::new();
    for number in recording.range()? {
        costs.push((
            recording
                .stats(Interval(number))?
                .estimated_replay_seconds(),
            number,
        ));
    }
    let costliest = costs.into_iter().max_by(|a, b| a.0.total_cmp(&b.0));
    Ok(costliest.context("the recording has no interval")?.1)
}

fn one_core(recording: &Recording, interval: u32) -> anyhow::Result<f64> {
    let start = Instant::now();
    let mut instructions = 0;
    while start.elapsed() < DURATION {
        let replay = Replay::new(recording)
            .jobs(1)
            .intervals(interval..interval + 1);
        let summary = replay.run(&mut ())?;
        crate::sample::check_verified(&summary)?;
        instructions += summary.instructions();
    }
    Ok(instructions as f64 / start.elapsed().as_secs_f64())
}

/// The instructions that a core replays in a second, while so many cores replay the same interval.
pub fn measure(directory: &Path, cores: usize) -> anyhow::Result<f64> {
    let recording = Recording::open(directory)?;
    let interval = costliest_interval(&recording)?;
    std::thread::scope(|scope| {
        let start =
            |_| std::thread::Builder::new().spawn_scoped(scope, || one_core(&recording, interval));
        let threads = (0..cores).map(start).collect::<Result<Vec<_>, _>>()?;
        let mut total = 0.0;
        for thread in threads {
            total += thread
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        }
        Ok(total / cores as f64)
    })
}
