//! The `tracefan` binary: argument parsing and presentation only.

mod cluster;
mod units;

use clap::Parser;
use std::{path::PathBuf, process::ExitCode};

#[derive(Parser)]
#[command(version, about)]
struct Cli {
    /// Write the command's summary to FILE as JSON
    #[arg(long, global = true, value_name = "FILE")]
    json: Option<PathBuf>,
    #[command(subcommand)]
    command: Option<cluster::Command>,
}

fn run(cli: Cli) -> anyhow::Result<()> {
    let Some(command) = cli.command else { return Ok(()) };
    let summary = cluster::run(command)?;
    if let Some(path) = cli.json {
        std::fs::write(path, format!("{summary:#}\n"))?;
    }
    Ok(())
}

fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("tracefan: {error:#}");
            ExitCode::FAILURE
        }
    }
}
