//! The `tracefan` binary: argument parsing and presentation only.

#![forbid(unsafe_code)]

mod analyses;
mod bench;
mod check;
mod cluster;
mod debug;
mod doctor;
mod export;
mod idle_flags;
mod incomplete;
mod info;
mod kernel_gaps;
mod manual;
mod merge;
mod output;
mod pack;
mod paths;
mod progress;
mod record;
mod replay;
mod replayer;
mod report;
mod simpoints;

use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand, error::ErrorKind};
use output::{Outcome, complain};
use paths::OutputFile;
use std::{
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
    json: Option<OutputFile>,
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
        /// Replace the stored trace even if it has more than the new one
        #[arg(long, help_heading = "Replay")]
        force: bool,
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
        Command::Replay {
            directory,
            replay,
            force,
        } => replay::run(&directory, &replay, force),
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

/// The name and the flags of the command that runs, such as `show` in `platform show`.
fn innermost(matches: &ArgMatches) -> (&str, &ArgMatches) {
    let commands = std::iter::successors(matches.subcommand(), |(_, flags)| flags.subcommand());
    commands.last().unwrap_or(("", matches))
}

fn parse() -> Result<(Cli, ArgMatches), clap::Error> {
    let matches = Cli::command().try_get_matches()?;
    let (name, flags) = innermost(&matches);
    if let Some(complaint) = idle_flags::find(name, flags) {
        return Err(clap::Error::raw(
            ErrorKind::ArgumentConflict,
            complaint + "\n",
        ));
    }
    Ok((Cli::from_arg_matches(&matches)?, matches))
}

fn run(Cli { json, command }: Cli, matches: &ArgMatches) -> anyhow::Result<u8> {
    let (name, flags) = innermost(matches);
    paths::check(flags)?;
    let watch = incomplete::Watch::start(name, flags);
    let Outcome { mut summary, code } = dispatch(command, json.as_deref())?;
    if let Some(watch) = watch {
        watch.finish(&mut summary);
    }
    if let Some(file) = json {
        file.write(&format!("{summary:#}\n"))?;
    }
    // One failure of a recording is enough, and it may be this one.
    if code != RECORDING_FAILED {
        output::confirm()?;
    }
    Ok(code)
}

/// Whether the arguments ask for `run` or `record`, even if they are otherwise wrong.
fn asks_to_record() -> bool {
    let matches = Cli::command().ignore_errors(true).try_get_matches();
    matches.is_ok_and(|matches| matches!(matches.subcommand_name(), Some("run" | "record")))
}

fn main() -> ExitCode {
    if let Some(served) = tracefan_job::serve_task(&replayer::kinds()) {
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
    ExitCode::from(match parse() {
        Ok((cli, matches)) => run(cli, &matches).unwrap_or_else(|error| {
            complain(format_args!("{error:#}"));
            failure(FAILED)
        }),
        Err(error) if error.use_stderr() => {
            let _ = error.print();
            failure(WRONG_USAGE)
        }
        Err(help) => {
            output::note(help.print());
            output::confirm().map_or_else(
                |error| {
                    complain(format_args!("{error:#}"));
                    FAILED
                },
                |()| 0,
            )
        }
    })
}
