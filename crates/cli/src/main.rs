//! The `tracefan` binary: argument parsing and presentation only.

mod analyses;
mod bench;
mod check;
mod cluster;
mod debug;
mod doctor;
mod export;
mod info;
mod kernel_gaps;
mod manual;
mod merge;
mod output;
mod pack;
mod progress;
mod record;
mod replay;
mod report;
mod simpoints;
mod slurm;

use anyhow::Context;
use clap::{Parser, Subcommand};
use output::{Outcome, complain};
use std::{
    fs,
    path::{Path, PathBuf},
    process::ExitCode,
};
use tracefan_text::units;

/// `run` and `record` pass on their command's exit code, so their own failures use one that it is unlikely to.
const RECORDING_FAILED: u8 = 125;
const FAILED: u8 = 1;
const WRONG_USAGE: u8 = 2;

#[derive(Parser)]
#[command(name = "tracefan", version, about)]
struct Cli {
    /// Write the command's summary to FILE as JSON
    #[arg(long, global = true, value_name = "FILE")]
    json: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Record a command in a Linux guest, and replay it while it is recorded
    Run {
        #[command(flatten)]
        record: record::Arguments,
        #[command(flatten)]
        replay: Box<replay::Arguments>,
    },
    /// Record a command in a Linux guest
    Record(record::Arguments),
    /// Replay a recording's intervals in parallel, and verify each
    Replay {
        /// The recording
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        #[command(flatten)]
        replay: replay::Arguments,
    },
    /// Write a range of intervals as a bundle that replays without the recording
    Pack(pack::Arguments),
    /// Join the results of bundles that were replayed elsewhere
    Merge(merge::Arguments),
    /// Describe a recording
    Info(info::Arguments),
    /// Write a recording's instructions and accesses in the format of another tool
    Export(export::Arguments),
    /// Debug a recording with gdb, forwards and backwards
    Debug(debug::Arguments),
    /// Pick the slices that stand for a whole run, and write a weighted trace of each
    Simpoints(simpoints::Arguments),
    /// Replay a recording, and describe it in one HTML file
    Report(report::Arguments),
    /// Measure parts of tracefan
    #[command(subcommand)]
    Bench(bench::Command),
    /// Say what this host can do, and how to mend what it cannot
    Doctor,
    /// Test a recording's checksums without replaying it
    Check {
        /// The recording
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a directory
    Manual {
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
    #[command(flatten)]
    Cluster(cluster::Command),
}

fn dispatch(command: Command, json: Option<&Path>) -> anyhow::Result<Outcome> {
    match command {
        Command::Run { record, replay } => record::run(record, Some(*replay), json),
        Command::Record(record) => record::run(record, None, json),
        Command::Replay { directory, replay } => replay::run(&directory, &replay),
        Command::Pack(arguments) => pack::run(arguments),
        Command::Merge(arguments) => merge::run(&arguments),
        Command::Info(arguments) => info::run(&arguments),
        Command::Export(arguments) => export::run(&arguments),
        Command::Debug(arguments) => debug::run(arguments),
        Command::Simpoints(arguments) => simpoints::run(&arguments),
        Command::Report(arguments) => report::run(&arguments),
        Command::Bench(command) => bench::run(&command),
        Command::Doctor => Ok(doctor::run()),
        Command::Check { directory } => check::run(&directory),
        Command::Completions { shell } => Ok(manual::completions(shell)),
        Command::Manual { directory } => manual::pages(&directory),
        Command::Cluster(command) => cluster::run(command).map(Outcome::done),
    }
}

/// Hours of work should not end in a mistyped path.
fn check_json_path(path: &Path, command: &Command) -> anyhow::Result<()> {
    let parent = path
        .parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(Path::new("."));
    let made_by_command = matches!(command, Command::Run { record, .. } | Command::Record(record) if record.out == parent);
    anyhow::ensure!(
        !path.is_dir(),
        "cannot write {}: it is a directory",
        path.display()
    );
    anyhow::ensure!(
        parent.is_dir() || made_by_command,
        "cannot write {}: its directory does not exist",
        path.display()
    );
    Ok(())
}

fn run(Cli { json, command }: Cli) -> anyhow::Result<u8> {
    if let Some(path) = &json {
        check_json_path(path, &command)?;
    }
    let Outcome { summary, code } = dispatch(command, json.as_deref())?;
    if let Some(path) = json {
        fs::write(&path, format!("{summary:#}\n"))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(code)
}

/// Whether the arguments ask for `run` or `record`, even if they are otherwise wrong.
fn asks_to_record() -> bool {
    let matches = <Cli as clap::CommandFactory>::command()
        .ignore_errors(true)
        .try_get_matches();
    matches.is_ok_and(|matches| matches!(matches.subcommand_name(), Some("run" | "record")))
}

fn main() -> ExitCode {
    if let Some(served) = tracefan_job::serve_task(&tracefan_analyses::kinds()) {
        if let Err(error) = served {
            complain(error);
            return FAILED.into();
        }
        return ExitCode::SUCCESS;
    }
    let failure = |otherwise| {
        if asks_to_record() {
            RECORDING_FAILED
        } else {
            otherwise
        }
    };
    ExitCode::from(match Cli::try_parse() {
        Ok(cli) => run(cli).unwrap_or_else(|error| {
            complain(format_args!("{error:#}"));
            failure(FAILED)
        }),
        Err(error) => {
            let _ = error.print();
            if error.use_stderr() {
                failure(WRONG_USAGE)
            } else {
                0
            }
        }
    })
}
