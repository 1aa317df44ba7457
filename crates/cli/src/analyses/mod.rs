//! The analyses that `--analysis` names.

pub mod options;
mod present;

use options::{CacheArguments, FilterArguments};
use tracefan_analyses::{Mix, Profile, Syscalls, WorkingSets, cache::Caches};
use tracefan_replay::{
    Analysis, AnalysisError, Batch, Event, Filter, Filtered, Interval, Recording, TraceWriter,
};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Name {
    /// Write every instruction and memory access into the recording's directory
    Trace,
    /// Count instructions by kind
    Mix,
    /// Count instructions by process and function, and write them as folded stacks for a flame graph
    Profile,
    /// Count system calls and their instructions
    Syscalls,
    /// Simulate caches and TLBs
    Cache,
    /// Count the pages that each interval reads and writes
    WorkingSets,
    /// Only verify
    None,
}

#[derive(Clone, Default, clap::Args)]
#[group(id = "analysing")]
pub struct Arguments {
    /// What to compute while replaying (repeatable) [default: trace for run, none for replay]
    #[arg(long, value_enum, value_name = "NAME", help_heading = "Replay")]
    pub analysis: Vec<Name>,
    #[command(flatten)]
    pub filter: FilterArguments,
    #[command(flatten)]
    pub cache: CacheArguments,
    /// How many instructions at the start of each interval are simulated in order, on warm caches; `full` is
    /// exact and runs on one core [default: 10M]
    #[arg(long, value_name = "N|full", value_parser = options::warm_up, help_heading = "Caches")]
    pub warm_up: Option<u64>,
}

impl Arguments {
    /// Whether all that a replay makes is in files, one for each interval.
    pub fn leave_only_files(&self) -> bool {
        self.analysis.iter().all(|name| matches!(name, Name::Trace | Name::None))
    }
}

/// Declares [`Analyses`], which passes each call on to all that are switched on.
macro_rules! analyses {
    ($($field:ident: $analysis:ty),*) => {
        pub struct Analyses {
            $(pub $field: Option<Filtered<$analysis>>),*
        }

        impl Analysis for Analyses {
            fn fork(&self, interval: Interval) -> Result<Self, AnalysisError> {
                Ok(Self { $($field: self.$field.fork(interval)?),* })
            }

            fn observe(&mut self, event: Event) {
                $(self.$field.observe(event);)*
            }

            fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
                $(self.$field.observe_batch(batch)?;)*
                Ok(())
            }

            fn finish(&mut self) -> Result<(), AnalysisError> {
                $(self.$field.finish()?;)*
                Ok(())
            }

            fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
                $(self.$field.merge(later.$field)?;)*
                Ok(())
            }

            fn wants_events(&self) -> bool {
                $(self.$field.wants_events())||*
            }
        }
    };
}

analyses!(trace: TraceWriter, mix: Mix, profile: Profile, syscalls: Syscalls, cache: Caches, working_sets: WorkingSets);

impl Analyses {
    pub fn new(arguments: &Arguments, recording: &Recording) -> anyhow::Result<Self> {
        Self::with_trace(arguments, recording, || TraceWriter::new(recording))
    }

    /// For measuring what the analyses cost. They leave nothing behind.
    pub fn dry_run(arguments: &Arguments, recording: &Recording) -> anyhow::Result<Self> {
        Self::with_trace(arguments, recording, || Ok(TraceWriter::dry_run(recording)))
    }

    fn with_trace(
        arguments: &Arguments,
        recording: &Recording,
        trace: impl FnOnce() -> Result<TraceWriter, tracefan_replay::Error>,
    ) -> anyhow::Result<Self> {
        let (wants, filter) = (|name| arguments.analysis.contains(&name), &arguments.filter.filter());
        let caches = || Caches::new(arguments.cache.config(), arguments.warm_up.unwrap_or(options::WARM_UP));
        // A call's end is seen in user mode, and its instructions in the kernel.
        let both_modes = &Filter { only: None, ..filter.clone() };
        Ok(Self {
            trace: wants(Name::Trace).then(trace).transpose()?.map(|it| it.filtered(filter)),
            mix: wants(Name::Mix).then(|| Filtered::new(Mix::default(), filter)),
            profile: wants(Name::Profile).then(|| Filtered::new(Profile::default(), filter)),
            syscalls: wants(Name::Syscalls).then(|| Filtered::new(Syscalls::default(), both_modes)),
            cache: wants(Name::Cache).then(|| Filtered::new(caches(), filter)),
            working_sets: wants(Name::WorkingSets)
                .then(|| Filtered::new(WorkingSets::new(recording), filter)),
        })
    }
}
