//! The flags that say what to compute, and of which instructions.

use clap::builder::{NonEmptyStringValueParser, OsStringValueParser, TypedValueParser};
use std::ffi::OsString;
use tracefan_analyses::Choice;
use tracefan_job::{Filter, Privilege, Task, Work};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Mode {
    User,
    Kernel,
}

/// A program's name need not be UTF-8.
fn process_name(name: OsString) -> Result<String, &'static str> {
    if name.is_empty() {
        return Err("a name is required");
    }
    Ok(Task::shorten(&name))
}

#[derive(Clone, Default, PartialEq, clap::Args)]
pub struct FilterArguments {
    /// Only what runs in this mode
    #[arg(long, value_enum, value_name = "MODE", help_heading = "Filter")]
    only: Option<Mode>,
    /// Only the processes of this name, from their exec on, and the kernel's work while they run
    #[arg(long, value_name = "NAME", value_parser = OsStringValueParser::new().try_map(process_name), help_heading = "Filter")]
    process: Option<String>,
    /// Only the threads of the process with this id in the guest
    #[arg(long, value_name = "N", help_heading = "Filter")]
    pid: Option<u32>,
    /// Only the thread with this id in the guest
    #[arg(long, value_name = "N", help_heading = "Filter")]
    thread: Option<u32>,
    /// Only what runs on the guest's CPU with this number, from 0
    #[arg(long, value_name = "N", help_heading = "Filter")]
    on_cpu: Option<u8>,
    /// Only from each entry of this function to its return, callees included, in the thread that called it
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new(), help_heading = "Filter")]
    function: Option<String>,
    /// Only between the markers TRACEFAN_BEGIN(NAME) and TRACEFAN_END(NAME) of tracefan.h, in their process
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new(), help_heading = "Filter")]
    region: Option<String>,
    /// Add the bytes that each access reads and writes to the trace, or to a text or parquet export
    #[arg(long, help_heading = "Filter")]
    values: bool,
}

impl FilterArguments {
    pub fn filter(&self) -> Filter {
        Filter {
            only: self.only.map(|mode| match mode {
                Mode::User => Privilege::User,
                Mode::Kernel => Privilege::Kernel,
            }),
            process: self.process.clone(),
            pid: self.pid,
            thread: self.thread,
            on_cpu: self.on_cpu,
            function: self.function.clone(),
            region: self.region.clone(),
            values: self.values,
            ..Filter::default()
        }
    }
}

#[derive(Clone, clap::Args)]
#[group(id = "analysing")]
pub struct Arguments {
    #[command(flatten)]
    filter: FilterArguments,
    #[command(flatten)]
    pub choice: Choice,
}

impl Arguments {
    pub fn work(&self) -> anyhow::Result<Work> {
        let filter = self.filter.filter();
        if filter.values && !self.choice.has_trace() {
            anyhow::bail!("--values needs --analysis trace");
        }
        let work = self.choice.work().map_err(anyhow::Error::from_boxed)?;
        Ok(work.filter(filter))
    }

    /// Whether anything is given beside `--analysis`.
    pub fn has_options(&self) -> bool {
        self.filter != Default::default() || self.choice.has_options()
    }

    /// Fails for a flag without effect. Filters have one without an analysis if they `count_instructions`.
    pub fn check(&self, count_instructions: bool) -> anyhow::Result<()> {
        let work = self.work()?;
        if count_instructions {
            return Ok(());
        }
        if work.only_verifies() && self.filter != Default::default() {
            anyhow::bail!("a filter works only with an --analysis");
        }
        if self.filter.only.is_some() && !work.heeds_mode() {
            anyhow::bail!("--only has no effect on this --analysis, which needs both modes");
        }
        Ok(())
    }
}
