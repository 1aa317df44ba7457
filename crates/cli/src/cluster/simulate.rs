//! `tracefan simulate`.

use super::values;
use serde_json::{Map, Value, json};
use std::path::PathBuf;
use tracefan_model::workload::{Fate, Options, Outcome, simulate};
use tracefan_model::{Failure, Platform};

/// How many activities a warning names.
const NAMED: usize = 10;

#[derive(clap::Args)]
pub struct Args {
    /// Hosts, links and routes, in SimGrid's XML
    #[arg(value_name = "PLATFORM.xml")]
    platform: PathBuf,
    /// VMs and activities
    #[arg(value_name = "WORKLOAD.json")]
    workload: PathBuf,
    /// Write the usage of hosts and links to FILE as a Paje trace
    #[arg(long, value_name = "FILE")]
    paje: Option<PathBuf>,
    #[command(flatten)]
    migration: values::Migration,
}

pub fn run(args: Args) -> anyhow::Result<Value> {
    let mut options = Options::default();
    options.paje = args.paje;
    options.migration = args.migration.strategy();
    let outcome = simulate(&Platform::read(&args.platform)?, &args.workload, &options)?;
    super::print(|out| outcome.write_json(out))?;
    Ok(summarise(&outcome, args.migration.max_rounds()))
}

/// Also says on standard error why activities have no finish time.
fn summarise(outcome: &Outcome, max_rounds: u32) -> Value {
    let (mut makespan, mut finished, mut skipped) = (0.0f64, 0, 0);
    let (mut failed, mut deadlocked) = (Vec::new(), Vec::new());
    for (position, fate) in outcome.fates().enumerate() {
        match fate {
            Fate::Finished(date) => (makespan, finished) = (makespan.max(date), finished + 1),
            Fate::Failed(failure) => failed.push((position, failure)),
            Fate::Skipped => skipped += 1,
            Fate::Deadlocked => deadlocked.push(position),
        }
    }
    failed.sort_by_key(|it| it.1 != Failure::Diverged);
    let id = |&position: &usize| outcome.id(position).unwrap_or_default();
    for (id, failure) in failed.iter().take(NAMED).map(|it| (id(&it.0), it.1)) {
        let hint = format!(" (gave up after {max_rounds} rounds; see --max-rounds)");
        eprintln!(
            "tracefan: `{id}` failed: {failure}{}",
            if failure == Failure::Diverged {
                &hint
            } else {
                ""
            }
        );
    }
    if failed.len() > NAMED {
        eprintln!("tracefan: {} more failed", failed.len() - NAMED);
    }
    if !deadlocked.is_empty() {
        eprintln!(
            "tracefan: deadlock: a cycle in `after`, a VM that is never resumed or a resource without capacity \
             keeps {} from finishing: `{}`{}",
            deadlocked.len(),
            deadlocked
                .iter()
                .take(NAMED)
                .map(id)
                .collect::<Vec<_>>()
                .join("`, `"),
            if deadlocked.len() > NAMED {
                ", …"
            } else {
                ""
            },
        );
    }
    let migrations: Map<_, _> = outcome
        .migrations()
        .map(|(id, report)| (id.into(), json!(report)))
        .collect();
    json!({
        "activities": outcome.fates().len(),
        "finished": finished,
        "failed": failed.len(),
        "skipped": skipped,
        "deadlocked": deadlocked.len(),
        "makespan_seconds": makespan,
        "migrations": migrations,
    })
}
