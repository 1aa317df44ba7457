//! `export`.

use crate::{
    analyses::FilterArguments,
    output::{Outcome, counted, tell},
    paths::OutputFile,
    progress::Progress,
    replay::{existing, interval_range},
    replayer,
};
use anyhow::{anyhow, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use serde_json::json;
use std::{
    fs::File,
    io::{self, IsTerminal},
    num::NonZeroU64,
    ops::Range,
    os::{fd::AsFd, unix::fs::FileTypeExt},
    path::{Path, PathBuf},
};
use tracefan_analyses::cache::{CacheFlag, Config};
use tracefan_export::{Compression, Destination, Error, Export, Format, Split, Target, Written};
use tracefan_job::{Notice, Selection, Trace};
use tracefan_stream::Request;
use tracefan_text::{ranges::instruction_range, units::count};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Name {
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

#[derive(Clone, Copy, clap::ValueEnum)]
enum Unit {
    Cpu,
    Thread,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// The recording
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// What to write
    #[arg(long, value_enum, value_name = "NAME")]
    format: Name,
    /// Where to write it; .xz, .gz or .zst compresses it [default: standard output]
    #[arg(long, value_name = "FILE")]
    output: Option<OutputFile>,
    /// Write a file for each of these, with its number in the name, as in run.cpu0.champsim.xz
    #[arg(long, value_enum, value_name = "BY", requires = "output")]
    split: Option<Unit>,
    /// Give physical addresses in lackey and dinero
    #[arg(long)]
    physical: bool,
    /// Show functions in text and perfetto, and source lines in text
    #[arg(long)]
    symbols: bool,
    /// The instructions in each line of simpoint
    #[arg(long, value_name = "N", default_value = "100M", value_parser = slice)]
    slice: NonZeroU64,
    #[command(flatten)]
    replayer: replayer::Arguments,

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

pub fn slice(text: &str) -> Result<NonZeroU64, String> {
    NonZeroU64::new(count(text)?).ok_or_else(|| "a slice has at least one instruction".into())
}

impl Name {
    pub fn format(self, physical: bool, slice: NonZeroU64, caches: Config) -> Format {
        match self {
            Self::Text => Format::Text,
            Self::Lackey => Format::Lackey { physical },
            Self::Dinero => Format::Dinero { physical },
            Self::Champsim => Format::ChampSim,
            Self::Dramsim3 => Format::DramSim3(caches),
            Self::Ramulator => Format::Ramulator(caches),
            Self::Ramulator2 => Format::Ramulator2(caches),
            Self::Simpoint => Format::SimPoint { slice },
            Self::Perfetto => Format::Perfetto,
            Self::Parquet => Format::Parquet,
        }
    }
}

/// With as many descriptors as may be had, since it keeps each interval's file open.
pub fn open_trace(directory: &Path) -> anyhow::Result<Trace> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    // The present limit only makes a very long trace less safe from replays.
    let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    Ok(Trace::open(directory)?)
}

fn run_split(
    export: &Export,
    trace: &Trace,
    unit: Unit,
    arguments: &Arguments,
    path: &Path,
) -> anyhow::Result<Outcome> {
    let split = match unit {
        Unit::Cpu => Split::Cpu,
        Unit::Thread => Split::Thread,
    };
    let progress = Progress::new("preparing");
    let notify = |notice: Notice| progress.notice(notice);
    let replayer = arguments.replayer.replayer(trace.recording(), &notify);
    let exported = export.run_split(
        trace,
        split,
        arguments.instructions.clone(),
        path,
        &replayer,
    )?;
    progress.finish();
    if split == Split::Thread || export.format.shows_tasks() {
        crate::kernel_gaps::warn(trace.recording());
    }
    let mut files = Vec::new();
    for Written { path, records } in &exported.files {
        let path = path.display().to_string();
        tell(format_args!(
            "exported  {} to {path}",
            counted(*records, "record")
        ));
        files.push(json!({"path": path, "records": records}));
    }
    let records: u64 = exported.files.iter().map(|file| file.records).sum();
    Ok(Outcome::done(
        json!({"instructions": exported.instructions, "records": records, "replayed": !exported.stored, "resumed": exported.resumed, "files": files}),
    ))
}

pub fn run(arguments: &Arguments) -> anyhow::Result<Outcome> {
    let trace = open_trace(&arguments.directory)?;
    let path = arguments.output.as_deref();
    let cannot_write = |cause: String| {
        let name = path.unwrap_or("the output".as_ref());
        anyhow!("cannot write {}: {cause}", name.display())
    };
    let format =
        arguments
            .format
            .format(arguments.physical, arguments.slice, arguments.levels.cache);
    let intervals = existing(trace.recording(), arguments.intervals.clone())?;
    let mut export = Export {
        format,
        compression: path
            .map_or(Ok(None), |path| format.compression_for(path))
            .map_err(cannot_write)?,
        request: Request {
            selection: Selection::new(arguments.filter.filter(), intervals),
            instructions: Vec::new(),
            symbols: arguments.symbols,
            counts: None,
            is_resumable: true,
        },
    };
    if let (Format::ChampSim, Some(Compression::Zstd)) = (format, export.compression) {
        tell(
            "warning: ChampSim takes a .zst file for raw records, without an error; unpack it first, or write .xz or .gz",
        );
    }
    if let (Some(unit), Some(path)) = (arguments.split, path) {
        return run_split(&export, &trace, unit, arguments, path);
    }
    let destination = match path {
        Some(path) => Destination::create(path)?,
        None => Destination::Stream(File::from(io::stdout().as_fd().try_clone_to_owned()?)),
    };
    ensure!(
        !export.format.is_binary() || !destination.file().is_terminal(),
        "this format is binary; give --output or a pipe"
    );
    export.request.is_resumable = matches!(destination, Destination::Regular(..));
    let kind = destination.file().metadata()?.file_type();
    let progress = match kind.is_fifo() || kind.is_socket() || destination.file().is_terminal() {
        true => Progress::hidden(),
        false => Progress::new("preparing"),
    };
    let target = Target::new(arguments.instructions.clone(), destination.file());
    let notify = |notice: Notice| progress.notice(notice);
    let exported = export
        .run(
            &trace,
            vec![target],
            &arguments.replayer.replayer(trace.recording(), &notify),
        )
        .map_err(|error| match error {
            Error::Output(cause) => cannot_write(cause.to_string()),
            other => other.into(),
        })?;
    let records: u64 = exported.records.iter().flatten().sum();
    destination.finish()?;
    progress.finish();
    if export.format.shows_tasks() {
        crate::kernel_gaps::warn(trace.recording());
    }
    if let Some(path) = path.filter(|_| !exported.cut_short) {
        tell(format_args!(
            "exported  {} as {} to {}",
            counted(exported.instructions, "instruction"),
            counted(records, "record"),
            path.display()
        ));
    }
    Ok(Outcome::done(
        json!({"instructions": exported.instructions, "records": records, "replayed": !exported.stored, "resumed": exported.resumed}),
    ))
}
