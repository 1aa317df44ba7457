//! `tracefan predict`.

use super::{print_facts, print_table, values};
use crate::{
    analyses::{self, Analyses},
    units,
};
use anyhow::Context;
use serde_json::{Value, json};
use std::path::PathBuf;
use tracefan_model::Platform;
use tracefan_model::predict::{
    Bottleneck, Cluster, MAX_JOBS, Prediction, Recording, Sizes, Timing, Transfer, WorkingSet,
};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true))]
pub struct Args {
    /// Predict the replay of this recording, by replaying a sample of its intervals
    #[arg(value_name = "DIR", group = "source")]
    directory: Option<PathBuf>,
    /// Predict from the costs of a recording's intervals, given as JSON
    #[arg(long, value_name = "FILE", group = "source")]
    costs: Option<PathBuf>,
    /// Predict for a run that takes this long natively
    #[arg(long, value_name = "T", group = "source", value_parser = values::positive_seconds)]
    #[arg(requires_all = ["slowdown", "logging", "downtime", "load"])]
    runtime: Option<f64>,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    analyses: analyses::Arguments,
    #[command(flatten)]
    planned: Planned,
}

/// The flags that hold for a recording and for a planned run alike.
#[derive(clap::Args)]
pub struct Options {
    /// How many consumers run at once [default: for a planned run, as many as keep up; for a recording, this machine's cores]
    #[arg(long, value_name = "N", value_parser = values::count(MAX_JOBS as u64))]
    jobs: Option<usize>,
    /// Plot the speedup over the jobs
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Simulate the pipeline on this platform
    #[arg(long, value_name = "FILE.xml")]
    platform: Option<PathBuf>,
    /// The host that records [default: the first]
    #[arg(long, value_name = "HOST", requires = "platform")]
    producer: Option<String>,
    /// The host that holds the recording [default: the producer]
    #[arg(long, value_name = "HOST", requires = "platform")]
    store: Option<String>,
    /// How intervals reach the consumers [default: pull]
    #[arg(long, value_name = "MODE", requires = "platform")]
    transfer: Option<TransferMode>,
    /// The memory of each host for its consumers [default: unlimited]
    #[arg(long, value_name = "SIZE", requires = "platform", value_parser = units::bytes)]
    node_memory: Option<u64>,
    /// Run each host's consumers in a VM, and migrate one VM after each such pause
    #[arg(long, value_name = "DURATION", requires = "platform", value_parser = values::positive_seconds)]
    migrate_every: Option<f64>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum TransferMode {
    /// Each consumer fetches its interval, then loads it
    Pull,
    /// Each consumer reads its interval while it loads it
    SharedFs,
    /// The store sends every interval to all hosts at once
    Multicast,
}

#[derive(clap::Args)]
#[command(next_help_heading = "A planned run (with --runtime)")]
#[group(requires = "runtime", conflicts_with_all = ["costs", "directory"])]
struct Planned {
    /// How many times longer the run takes in a consumer
    #[arg(long, value_name = "S", value_parser = values::positive)]
    slowdown: Option<f64>,
    /// How many times longer it takes while it is recorded
    #[arg(long, value_name = "G", value_parser = values::positive)]
    logging: Option<f64>,
    /// How long the producer stops for a checkpoint
    #[arg(long, value_name = "C", value_parser = units::seconds)]
    downtime: Option<f64>,
    /// How long a consumer takes to load a checkpoint
    #[arg(long, value_name = "I", value_parser = units::seconds)]
    load: Option<f64>,
    /// The interval length [default: the best]
    #[arg(long, value_name = "L", value_parser = values::positive_seconds)]
    interval: Option<f64>,
    /// The data that a consumer must be sent for an interval [default: 0]
    #[arg(long, value_name = "SIZE", requires = "platform", value_parser = units::bytes)]
    interval_size: Option<u64>,
    /// Instead, that size at several interval lengths, like 500ms=95M,2s=130M
    #[arg(long, value_name = "L=SIZE,…", requires = "platform", conflicts_with = "interval_size", value_parser = working_set)]
    working_set: Option<WorkingSet>,
    /// The memory that a consumer needs [default: 0]
    #[arg(long, value_name = "SIZE", requires = "platform", value_parser = units::bytes)]
    footprint: Option<u64>,
    /// The memory that the guest writes in a recorded second [default: 0]
    #[arg(long, value_name = "SIZE", requires = "migrate_every", value_parser = units::bytes)]
    dirty_rate: Option<u64>,
}

fn working_set(text: &str) -> Result<WorkingSet, String> {
    let samples = text.split(',').map(|sample| {
        let (length, size) = sample
            .split_once('=')
            .ok_or("write it like 500ms=95M,2s=130M")?;
        Ok((units::seconds(length)?, units::bytes(size)? as f64))
    });
    WorkingSet::fit(&samples.collect::<Result<Vec<_>, String>>()?)
        .map_err(|error| error.to_string())
}

pub fn run(args: &Args) -> anyhow::Result<Value> {
    if let Some(path) = &args.costs {
        return from_recording(&Recording::read(path)?, &args.options);
    }
    if let Some(directory) = &args.directory {
        let recording = tracefan_replay::Recording::open(directory)?;
        // The sample shares this machine as the replay's jobs would, as far as it has cores for them.
        let jobs = args.options.jobs().min(tracefan_replay::default_jobs());
        let costs = super::calibrate::costs(
            &recording,
            &mut Analyses::dry_run(&args.analyses, &recording)?,
            jobs,
        )?;
        return from_recording(&costs, &args.options);
    }
    let (planned, options) = (&args.planned, &args.options);
    let given = [
        args.runtime,
        planned.slowdown,
        planned.logging,
        planned.downtime,
        planned.load,
    ];
    let [runtime, slowdown, logging, downtime, load] = given.map(Option::unwrap_or_default);
    let timing = Timing {
        runtime,
        slowdown,
        logging,
        downtime,
        load,
    };
    let sizes = Sizes {
        transfer: planned.working_set.unwrap_or(WorkingSet::constant(
            planned.interval_size.unwrap_or(0) as f64,
        )),
        footprint_bytes: planned.footprint.unwrap_or(0),
        dirty_bytes_per_second: planned.dirty_rate.unwrap_or(0) as f64,
    };
    let prediction = match options.cluster()? {
        Some(cluster) => timing.predict_on(&cluster, &sizes, options.jobs, planned.interval)?,
        None => timing.predict(options.jobs, planned.interval)?,
    };
    present(&prediction, options)
}

/// Predicts the replay of a recording, prints and plots that, and returns the summary.
fn from_recording(recording: &Recording, options: &Options) -> anyhow::Result<Value> {
    present(
        &recording.predict(options.jobs(), options.cluster()?.as_ref())?,
        options,
    )
}

impl Options {
    /// For a recording.
    fn jobs(&self) -> usize {
        self.jobs.unwrap_or_else(tracefan_replay::default_jobs)
    }

    fn cluster(&self) -> anyhow::Result<Option<Cluster>> {
        let Some(path) = &self.platform else {
            return Ok(None);
        };
        let platform = Platform::read(path)?;
        let find = |name: &Option<String>, default| {
            let Some(name) = name else { return Ok(default) };
            platform
                .host(name)
                .with_context(|| format!("{} has no host `{name}`", path.display()))
        };
        let mut cluster = Cluster::new(platform.clone());
        cluster.producer = find(&self.producer, cluster.producer)?;
        cluster.store = find(&self.store, cluster.producer)?;
        cluster.transfer = match self.transfer {
            None | Some(TransferMode::Pull) => Transfer::Pull,
            Some(TransferMode::SharedFs) => Transfer::SharedFs,
            Some(TransferMode::Multicast) => Transfer::Multicast,
        };
        cluster.node_memory_bytes = self.node_memory.unwrap_or(u64::MAX);
        cluster.migrate_every = self.migrate_every;
        Ok(Some(cluster))
    }
}

fn present(prediction: &Prediction, options: &Options) -> anyhow::Result<Value> {
    let point = prediction.point;
    if let Some(asked) = options.jobs.filter(|&asked| asked > point.jobs) {
        eprintln!(
            "tracefan: the platform's cores and memory hold only {} of the {asked} jobs",
            point.jobs
        );
    }
    if let Some(path) = &options.plot {
        std::fs::write(path, prediction.svg())
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let bottleneck = match prediction.bottleneck {
        Bottleneck::Workers => "the workers: more jobs would help",
        Bottleneck::Memory => "memory: the hosts hold fewer consumers than they have cores",
        Bottleneck::Network => "the network: consumers wait for their data",
        Bottleneck::Producer => "the producer: more jobs would hardly help",
        _ => "the longest interval: only shorter intervals would help",
    };
    let mut facts = vec![
        (
            "predicted time",
            format!("{:.3} s", point.predicted_seconds),
        ),
        ("speedup", format!("{:.3}", point.speedup)),
        ("efficiency", format!("{:.1}%", 100.0 * point.efficiency)),
        ("jobs", point.jobs.to_string()),
        ("interval", format!("{:.4} s", prediction.interval_seconds)),
        (
            "best interval",
            format!("{:.4} s", prediction.best_interval_seconds),
        ),
        ("bottleneck", bottleneck.into()),
    ];
    if options.migrate_every.is_some() {
        facts.push((
            "migrations",
            format!(
                "{} done, {} given up",
                prediction.migrations, prediction.failed_migrations
            ),
        ));
    }
    print_facts(&facts)?;
    let rows = prediction.curve.iter().map(|it| {
        let (seconds, speedup) = (
            format!("{:.3}", it.predicted_seconds),
            format!("{:.2}", it.speedup),
        );
        [
            it.jobs.to_string(),
            it.nodes.to_string(),
            seconds,
            speedup,
            format!("{:.1}%", 100.0 * it.efficiency),
        ]
    });
    print_table(["jobs", "nodes", "seconds", "speedup", "efficiency"], rows)?;
    Ok(json!(prediction))
}
