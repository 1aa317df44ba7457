//! The commands of the cluster model.

#[derive(clap::Subcommand)]
pub enum Command {}

/// Runs a command and returns the summary that `--json` writes.
pub fn run(command: Command) -> anyhow::Result<serde_json::Value> {
    match command {}
}
