//! `tracefan placement`.

use super::{print_facts, values};
use serde_json::{Value, json};
use tracefan_model::placement::{Experiment, Plan, first_fit_decreasing};

#[derive(clap::Args)]
pub struct Args {
    /// Hosts of four cores, each of which starts with six VMs
    #[arg(long, value_name = "N", default_value = "128", value_parser = values::count(65_536))]
    hosts: usize,
    /// The simulated time
    #[arg(long, default_value = "1h", value_parser = values::positive_seconds)]
    duration: f64,
    /// Fixes the loads and the dirty intensities
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Who decides which VMs move
    #[arg(long, default_value = "first-fit-decreasing")]
    planner: Planner,
    #[command(flatten)]
    migration: values::Migration,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Planner {
    /// The busiest VMs of overloaded hosts go to the first hosts with room
    FirstFitDecreasing,
    /// No VM moves
    None,
}

pub fn run(args: &Args) -> anyhow::Result<Value> {
    let experiment = Experiment {
        hosts: args.hosts,
        seconds: args.duration,
        seed: args.seed,
        migration: args.migration.strategy(),
    };
    let report = experiment.run(|snapshot| match args.planner {
        Planner::FirstFitDecreasing => first_fit_decreasing(snapshot),
        Planner::None => Plan::default(),
    })?;
    print_facts(&[
        ("VMs", report.vms.to_string()),
        ("load changes", report.load_changes.to_string()),
        (
            "migrations",
            format!(
                "{} done, {} given up",
                report.migrations, report.failed_migrations
            ),
        ),
        (
            "mean migration",
            format!("{:.1} s", report.migration_seconds_mean),
        ),
        ("migrated", format!("{:.1} GB", report.migrated_bytes / 1e9)),
        (
            "overload",
            format!("{:.0} host-seconds", report.overload_seconds),
        ),
        (
            "demand satisfied",
            format!("{:.2}%", 100.0 * report.satisfied),
        ),
    ])?;
    Ok(json!(report))
}
