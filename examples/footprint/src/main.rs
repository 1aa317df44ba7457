//! Counts the lines of memory that a program accesses in user mode: `cargo run --release -- RECORDING PROCESS`.
//!
//! It goes on where an earlier run has stopped, and it can run on a Slurm cluster.

mod footprint;

use clap::Parser;
use footprint::Footprint;
use std::{num::NonZeroU64, path::PathBuf};
use tracefan_job::{AnalysisError, Filter, Job, Kind, Privilege, Recording, Slurm, Work};

#[derive(Parser)]
struct Arguments {
    recording: PathBuf,
    process: String,
    #[arg(long, default_value = "64")]
    line_bytes: NonZeroU64,
    /// Stop before this interval
    #[arg(long)]
    until: Option<u32>,
    /// Replay on this Slurm partition
    #[arg(long)]
    partition: Option<String>,
}

fn main() -> Result<(), AnalysisError> {
    // Slurm starts this very program on its nodes.
    if let Some(served) = tracefan_job::serve_task(&[Kind::of::<Footprint>()]) {
        return Ok(served?);
    }
    let arguments = Arguments::parse();
    let recording = Recording::open(arguments.recording)?;
    let filter = Filter {
        only: Some(Privilege::User),
        process: Some(arguments.process),
        ..Filter::default()
    };
    let work = Work::new()
        .analysis::<Footprint>(&arguments.line_bytes)?
        .filter(filter);

    let mut job = Job::new(&recording, work).resume(true);
    if let Some(end) = arguments.until {
        job = job.intervals(0..end);
    }
    if arguments.partition.is_some() {
        let mut slurm = Slurm::default();
        slurm.partition = arguments.partition;
        job = job.slurm(slurm).jobs(2);
    }
    let outcome = job.run()?;

    for report in &outcome.summary.intervals {
        if let Some(failure) = &report.failure {
            return Err(format!("interval {}: {failure}", report.interval).into());
        }
    }
    let footprint: &Footprint = outcome.analyses.get().expect("it is part of the work");
    let intervals = outcome.summary.intervals.len();
    eprintln!("resumed {} of {intervals} intervals", outcome.resumed);
    println!("{} accesses", footprint.accesses);
    println!("{} lines", footprint.lines.len());
    Ok(())
}
