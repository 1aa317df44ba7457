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
        [
            it.name.clone(),
            format!("{}/{}", it.finished, it.cloudlets.len()),
            format!("{:.2}", it.makespan),
            format!("{:.2}", it.mean_turnaround),
            format!("{:.2}", it.cost.total()),
        ]
    });
    print_table(
        ["broker", "finished", "makespan s", "turnaround s", "cost"],
        brokers,
    )?;
    let centres = report.datacenters.iter().map(|it| {
        [
            it.name.clone(),
            it.vms.to_string(),
            it.migrations.to_string(),
            format!("{:.2}", it.energy_joules / 3.6e6),
            format!("{:.2}", it.mean_watts),
            it.sla_violations.to_string(),
            format!("{:.2}", it.mean_shortfall_mips),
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
            let name = &broker.name;
            crate::output::tell(format_args!(
                "{unfinished} cloudlets of `{name}` did not finish: {cause}"
            ));
        }
        broker.cloudlets.retain(|_| args.cloudlets);
    }
    Ok(json!(report))
}
