//! `export`.

use crate::{
    analyses::FilterArguments,
    output::{Outcome, counted, tell},
    replay::{existing, interval_range},
};
use anyhow::{anyhow, bail, ensure};
use serde_json::json;
use std::{
    fs::File,
    io::{self, IsTerminal},
    num::{NonZeroU64, NonZeroUsize},
    ops::Range,
    os::fd::AsFd,
    path::{Path, PathBuf},
};
use tracefan_analyses::cache::CacheFlag;
use tracefan_export::{Destination, Error, Export, Format};
use tracefan_job::{Notice, Trace};
use tracefan_text::{ranges::instruction_range, units::count};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Name {
    /// Disassembly and accesses, for people
    Text,
    /// As from valgrind --tool=lackey --trace-mem=yes
    Lackey,
    /// For Dinero IV with -informat D
    Dinero,
    /// For ChampSim
    Champsim,
    /// What passes the caches, for DRAMsim3
    Dramsim3,
    /// What passes the caches, for version 1 of Ramulator
    Ramulator,
    /// What passes the caches, for the LoadStoreTrace of Ramulator 2
    Ramulator2,
    /// Basic block vectors for SimPoint
    Simpoint,
    /// The threads over time, for Perfetto
    Perfetto,
    /// A table for pandas and DuckDB
    Parquet,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// The recording
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// What to write
    #[arg(long, value_enum, value_name = "NAME")]
    format: Name,
    /// Where to write it [default: standard output]
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Give physical addresses in lackey and dinero
    #[arg(long)]
    physical: bool,
    /// The instructions in each line of simpoint
    #[arg(long, value_name = "N", default_value = "100M", value_parser = slice)]
    slice: NonZeroU64,
    /// How many intervals to replay at once, where no trace is stored
    #[arg(long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    #[command(flatten)]
    filter: FilterArguments,
    /// Only these intervals, counted from 0; B is excluded, and either may be left out
    #[arg(long, value_name = "A..B", value_parser = interval_range, help_heading = "Filter")]
    intervals: Option<Range<u32>>,
    /// Only these of the instructions that pass the other filters, like 1G..1.2G (repeatable)
    #[arg(long, value_name = "A..B", value_parser = instruction_range, help_heading = "Filter")]
    instructions: Vec<Range<u64>>,
    #[command(flatten)]
    levels: CacheFlag,
}

fn slice(text: &str) -> Result<NonZeroU64, String> {
    NonZeroU64::new(count(text)?).ok_or_else(|| "a slice has at least one instruction".into())
}

impl Arguments {
    fn format(&self) -> Format {
        match self.format {
            Name::Text => Format::Text,
            Name::Lackey => Format::Lackey {
                physical: self.physical,
            },
            Name::Dinero => Format::Dinero {
                physical: self.physical,
            },
            Name::Champsim => Format::ChampSim,
            Name::Dramsim3 => Format::DramSim3(self.levels.cache),
            Name::Ramulator => Format::Ramulator(self.levels.cache),
            Name::Ramulator2 => Format::Ramulator2(self.levels.cache),
            Name::Simpoint => Format::SimPoint { slice: self.slice },
            Name::Perfetto => Format::Perfetto,
            Name::Parquet => Format::Parquet,
        }
    }
}

/// Readers go by the name, and would take the plain file for a damaged one.
fn refuse_compressed_name(path: &Path) -> anyhow::Result<()> {
    let tool = match path.extension().and_then(|extension| extension.to_str()) {
        Some("gz") => "gzip",
        Some("xz") => "xz",
        Some("bz2") => "bzip2",
        Some("zst") => "zstd",
        _ => return Ok(()),
    };
    bail!(
        "export does not compress; instead of --output, write `| {tool} > {}`",
        path.display()
    )
}

pub fn run(arguments: &Arguments) -> anyhow::Result<Outcome> {
    let trace = Trace::open(&arguments.directory)?;
    let path = arguments.output.as_deref();
    let export = Export {
        format: arguments.format(),
        filter: arguments.filter.filter(),
        intervals: existing(trace.recording(), arguments.intervals.clone())?,
        instructions: arguments.instructions.clone(),
        jobs: arguments.jobs.map(NonZeroUsize::get),
    };
    if let Some(path) = path {
        refuse_compressed_name(path)?;
    }
    let destination = match path {
        Some(path) => Destination::create(path, trace.recording())?,
        None => Destination::Stream(File::from(io::stdout().as_fd().try_clone_to_owned()?)),
    };
    ensure!(
        !export.format.is_binary() || !destination.file().is_terminal(),
        "this format is binary; give --output or a pipe"
    );
    let notify = |notice: Notice| {
        if let Notice::Remark(remark) = notice {
            tell(remark);
        }
    };
    let exported =
        export
            .run(&trace, destination.file(), &notify)
            .map_err(|error| match error {
                Error::Output(cause) => {
                    anyhow!(
                        "cannot write {}: {cause}",
                        path.unwrap_or("the output".as_ref()).display()
                    )
                }
                other => other.into(),
            })?;
    destination.finish()?;
    if export.format.shows_tasks() {
        crate::kernel_gaps::warn(trace.recording());
    }
    if let Some(path) = path.filter(|_| !exported.cut_short) {
        tell(format_args!(
            "exported  {} to {}",
            counted(exported.instructions, "instruction"),
            path.display()
        ));
    }
    Ok(Outcome::done(
        json!({"instructions": exported.instructions, "replayed": !exported.stored}),
    ))
}
