//! `tracefan datacenter`.

use super::{print_facts, print_table};
use serde_json::{Value, json};
use std::path::PathBuf;
use tracefan_model::datacenter::Scenario;

#[derive(clap::Args)]
pub struct Args {
    /// Data centres, brokers and their cloudlets
    #[arg(value_name = "SCENARIO.json")]
    scenario: PathBuf,
    /// Put each cloudlet's VM, start and finish into the summary that --json writes
    #[arg(long)]
    cloudlets: bool,
}

pub fn run(args: &Args) -> anyhow::Result<Value> {
    let mut report = Scenario::read(&args.scenario)?.run()?;
    print_facts(&[("simulated time", format!("{:.2} s", report.seconds))])?;
    let brokers = report.brokers.iter().map(|it| {
        let [makespan, turnaround, cost] =
            [it.makespan, it.mean_turnaround, it.cost.total()].map(|it| format!("{it:.2}"));
        [
            it.name.clone(),
            format!("{}/{}", it.finished, it.cloudlets.len()),
            makespan,
            turnaround,
            cost,
        ]
    });
    print_table(
        ["broker", "finished", "makespan s", "turnaround s", "cost"],
        brokers,
    )?;
    let centres = report.datacenters.iter().map(|it| {
        let [vms, migrations, violations] =
            [it.vms, it.migrations, it.sla_violations].map(|it| it.to_string());
        let figures = [
            it.energy_joules / 3.6e6,
            it.mean_watts,
            it.mean_shortfall_mips,
        ];
        let [energy, watts, shortfall] = figures.map(|it| format!("{it:.2}"));
        [
            it.name.clone(),
            vms,
            migrations,
            energy,
            watts,
            violations,
            shortfall,
        ]
    });
    print_table(
        [
            "data centre",
            "VMs",
            "migrations",
            "kWh",
            "mean W",
            "SLA violations",
            "shortfall MIPS",
        ],
        centres,
    )?;
    for broker in &mut report.brokers {
        if let unfinished @ 1.. = broker.cloudlets.len() - broker.finished {
            let cause = "no data centre had room for their VM, or the broker left";
            eprintln!(
                "tracefan: {unfinished} cloudlets of `{}` did not finish: {cause}",
                broker.name
            );
        }
        broker.cloudlets.retain(|_| args.cloudlets);
    }
    Ok(json!(report))
}
