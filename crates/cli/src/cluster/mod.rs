//! The commands of the cluster model.

mod admission;
mod calibrate;
mod datacenter;
mod placement;
pub mod predict;
mod simulate;
mod values;

use anyhow::Context;
use std::io::{self, Write};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Predict the speedup of a parallel replay, its best interval length and its bottleneck
    Predict(Box<predict::Args>),
    /// Simulate a workload on a platform and print each activity's finish time
    Simulate(simulate::Args),
    /// Simulate a planner that migrates VMs away from overloaded hosts
    Placement(placement::Args),
    /// Simulate data centres and brokers from a scenario file
    Datacenter(datacenter::Args),
    /// Compute how many requests for VMs a cloud rejects, and how long the others wait
    Admission(admission::Args),
}

/// Runs a command and returns the summary that `--json` writes.
pub fn run(command: Command) -> anyhow::Result<serde_json::Value> {
    match command {
        Command::Predict(args) => predict::run(&args),
        Command::Simulate(args) => simulate::run(args),
        Command::Placement(args) => placement::run(&args),
        Command::Datacenter(args) => datacenter::run(&args),
        Command::Admission(args) => admission::run(&args),
    }
}

/// Writes to standard output. A reader that has seen enough is no error.
fn print(
    write: impl FnOnce(&mut io::BufWriter<io::StdoutLock>) -> io::Result<()>,
) -> anyhow::Result<()> {
    let mut out = io::BufWriter::with_capacity(1 << 16, io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// Prints labelled values, one to a line.
fn print_facts(facts: &[(&str, String)]) -> anyhow::Result<()> {
    let width = facts.iter().map(|fact| fact.0.len()).max().unwrap_or(0);
    print(|out| {
        facts
            .iter()
            .try_for_each(|(label, value)| writeln!(out, "{label:width$}  {value}"))
    })
}

/// Prints an empty line and a table, with the first column aligned left and the others right.
fn print_table<const N: usize>(
    header: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> anyhow::Result<()> {
    let rows: Vec<_> = std::iter::once(header.map(String::from))
        .chain(rows)
        .collect();
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: [usize; N] = std::array::from_fn(width);
    print(|out| {
        for row in &rows {
            write!(out, "\n{:1$}", row[0], widths[0])?;
            (1..N).try_for_each(|column| write!(out, "  {:>1$}", row[column], widths[column]))?;
        }
        writeln!(out)
    })
}
