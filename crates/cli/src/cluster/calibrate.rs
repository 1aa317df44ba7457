//! `tracefan calibrate`.

use super::words::{counted, duration, rate, size};
use super::{print_facts, print_table};
use crate::output::tell;
use crate::paths::OutputFile;
use anyhow::Context;
use serde_json::{Value, json};
use signal_hook::consts::{SIGINT, SIGTERM};
use std::path::{Path, PathBuf};
use std::sync::{Arc, atomic::AtomicBool};
use tracefan_calibrate::{Options, calibrate};
use tracefan_model::calibration::{Calibration, NetworkFit};

#[derive(clap::Args)]
#[command(mut_arg("slurm", |it| it.help("Measure each kind of node of a Slurm partition too")))]
pub struct Args {
    /// The platform to write
    #[arg(long, value_name = "PLATFORM.xml")]
    output: OutputFile,
    /// Where recordings will lie, on the file system to measure [default: beside the platform]
    #[arg(long, value_name = "DIR")]
    directory: Option<PathBuf>,
    /// Measure replay speeds with this recording [default: that of a shell loop]
    #[arg(long, value_name = "DIR")]
    recording: Option<PathBuf>,
    #[command(flatten)]
    slurm: crate::replayer::SlurmArguments,
}

pub fn run(args: &Args) -> anyhow::Result<Value> {
    let output = std::path::absolute(&*args.output)?;
    let beside = output.parent().unwrap_or(Path::new("/"));
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, interrupted.clone())
            .context("cannot handle signals")?;
    }
    let calibration = calibrate(&Options {
        program: &std::env::current_exe().context("cannot find tracefan's own path")?,
        directory: args.directory.as_deref().unwrap_or(beside),
        recording: args.recording.as_deref(),
        slurm: args.slurm.cluster(),
        interrupted: &interrupted,
        announce: &|step| tell(step),
    })?;
    args.output.write(&calibration.xml()?)?;
    present(&calibration)?;
    Ok(json!({
        "producer": calibration.producer,
        "kinds": calibration.kinds,
        "read_bandwidth": calibration.read_bandwidth,
        "write_bandwidth": calibration.write_bandwidth,
        "queue_wait_seconds": calibration.batch.map(|it| it.queue_seconds),
        "job_startup_seconds": calibration.batch.map(|it| it.startup_seconds),
    }))
}

fn present(calibration: &Calibration) -> anyhow::Result<()> {
    let mut facts = vec![
        ("reading", rate(calibration.read_bandwidth, "B/s")),
        ("writing", rate(calibration.write_bandwidth, "B/s")),
    ];
    if let Some(batch) = calibration.batch {
        facts.push(("queue wait", duration(batch.queue_seconds)));
        facts.push(("job start-up", duration(batch.startup_seconds)));
    }
    print_facts(&facts)?;
    let kinds = std::iter::once(&calibration.producer).chain(&calibration.kinds);
    let rows = kinds.map(|kind| {
        [
            kind.names[0].clone(),
            kind.names.len().to_string(),
            kind.cores.to_string(),
            size(kind.memory_bytes as f64),
            rate(kind.speed, "/s"),
        ]
    });
    print_table(
        ["kind", "nodes", "cores", "memory", "instructions of a core"],
        rows,
    )?;
    let fits: Vec<_> = calibration
        .kinds
        .iter()
        .filter_map(|it| Some((&it.names[0], it.network.as_ref()?)))
        .collect();
    if fits.is_empty() && !calibration.kinds.is_empty() {
        let nodes = counted(calibration.kinds.len(), "node");
        tell(format_args!(
            "no two of the {nodes} are alike, so the links are as fast as the reading was"
        ));
    }
    for (name, fit) in fits {
        present_network(name, fit)?;
    }
    Ok(())
}

fn present_network(name: &str, fit: &NetworkFit) -> anyhow::Result<()> {
    let rows = fit.segments.iter().map(|it| {
        [
            format!("above {}", size(it.above_bytes as f64)),
            duration(it.latency),
            rate(it.bandwidth, "B/s"),
            format!("{:.3}", it.correlation),
        ]
    });
    print_table(
        [
            &format!("messages of {name}'s kind"),
            "latency",
            "bandwidth",
            "correlation",
        ],
        rows,
    )
}
