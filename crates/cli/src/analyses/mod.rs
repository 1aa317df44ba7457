//! The analyses that `--analysis` names.

mod arguments;
mod guard;
pub mod options;
mod present;

pub use arguments::{Arguments, Name};

use guard::Guard;
use tracefan_analyses::{Mix, Profile, Storable, Syscalls, WorkingSets, cache::Caches};
use tracefan_replay::{
    Analysis, AnalysisError, Batch, Error, Event, Filter, Filtered, Interval, Recording,
    TraceWriter,
};
use tracefan_store::{PartReader, PartWriter};

/// Declares [`Analyses`], which passes each call on to all that are switched on.
macro_rules! analyses {
    ($($field:ident: $analysis:ty),*) => {
        /// One that fails drops out of its interval. The others finish it, and the merge reports the failure.
        pub struct Analyses {
            $(pub $field: Option<Filtered<$analysis>>,)*
            guard: Guard,
        }

        impl Analyses {
            /// An interval is not worth replaying once all its analyses have failed.
            fn go_on(&self) -> Result<(), AnalysisError> {
                if $(self.$field.is_some())||* { Ok(()) } else { self.guard.verdict() }
            }
        }

        impl Analysis for Analyses {
            fn fork(&self, interval: Interval) -> Result<Self, AnalysisError> {
                let mut guard = Guard::default();
                $(let $field = guard.attempt(stringify!($field), || self.$field.fork(interval)).flatten();)*
                let fork = Self { $($field,)* guard };
                fork.go_on().map(|()| fork)
            }

            fn observe(&mut self, event: Event) {
                $(self.$field.observe(event);)*
            }

            fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
                $(self.guard.drive(stringify!($field), &mut self.$field, |it| it.observe_batch(batch));)*
                self.go_on()
            }

            fn finish(&mut self) -> Result<(), AnalysisError> {
                $(self.guard.drive(stringify!($field), &mut self.$field, Analysis::finish);)*
                self.go_on()
            }

            fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
                let mut guard = later.guard;
                $(guard.attempt(stringify!($field), || self.$field.merge(later.$field));)*
                guard.verdict()
            }

            fn wants_events(&self) -> bool {
                $(self.$field.wants_events())||*
            }

            fn wants_values(&self) -> bool {
                $(self.$field.wants_values())||*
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

    /// For a task that works for the replay that holds the trace's lock.
    pub fn for_task(arguments: &Arguments, recording: &Recording) -> anyhow::Result<Self> {
        Self::with_trace(arguments, recording, || {
            Ok(TraceWriter::for_task(recording))
        })
    }

    fn with_trace(
        arguments: &Arguments,
        recording: &Recording,
        trace: impl FnOnce() -> Result<TraceWriter, Error>,
    ) -> anyhow::Result<Self> {
        let (wants, filter) = (|name| arguments.wants(name), &arguments.filter());
        let caches = || {
            Caches::new(
                arguments.cache.config(),
                arguments.warm_up.unwrap_or(options::WARM_UP),
            )
        };
        Ok(Self {
            trace: wants(Name::Trace)
                .then(trace)
                .transpose()?
                .map(|it| it.filtered(filter)),
            mix: wants(Name::Mix).then(|| Filtered::new(Mix::default(), filter)),
            profile: wants(Name::Profile).then(|| Filtered::new(Profile::default(), filter)),
            // A call's end is seen in user mode, and its instructions in the kernel.
            syscalls: wants(Name::Syscalls)
                .then(|| Filtered::new(Syscalls::default(), filter).in_both_modes()),
            cache: wants(Name::Cache).then(|| Filtered::new(caches(), filter)),
            working_sets: wants(Name::WorkingSets)
                .then(|| Filtered::new(WorkingSets::new(recording), filter)),
            guard: Guard::default(),
        })
    }

    /// Whether none of the analyses failed in the interval of `part`. Reads only its start.
    pub fn are_all_in(part: &mut PartReader) -> Result<bool, Error> {
        Ok(part.get::<Option<String>>()?.is_none())
    }
}

fn store(fork: &mut Option<Filtered<impl Storable>>, part: &mut PartWriter) -> Result<(), Error> {
    part.put(&fork.is_some())?;
    fork.iter_mut()
        .try_for_each(|fork| fork.analysis.store(part))
}

fn restore<A: Storable>(
    gathered: &Option<Filtered<A>>,
    interval: Interval,
    part: &mut PartReader,
) -> Result<Option<Filtered<A>>, Error> {
    let is_stored: bool = part.get()?;
    part.require(!is_stored || gathered.is_some())?;
    let fork = gathered
        .as_ref()
        .filter(|_| is_stored)
        .map(|it| it.analysis.restore(interval, part));
    Ok(fork
        .transpose()?
        .map(|fork| Filtered::new(fork, &Filter::default())))
}

/// The trace has its own files.
impl Storable for Analyses {
    fn store(&mut self, part: &mut PartWriter) -> Result<(), Error> {
        part.put(&self.guard.0)?;
        store(&mut self.mix, part)?;
        store(&mut self.profile, part)?;
        store(&mut self.syscalls, part)?;
        store(&mut self.cache, part)?;
        store(&mut self.working_sets, part)
    }

    fn restore(&self, interval: Interval, part: &mut PartReader) -> Result<Self, Error> {
        Ok(Self {
            guard: Guard(
                part.get::<Option<String>>()?
                    .as_deref()
                    .map(crate::output::printable),
            ),
            trace: None,
            mix: restore(&self.mix, interval, part)?,
            profile: restore(&self.profile, interval, part)?,
            syscalls: restore(&self.syscalls, interval, part)?,
            cache: restore(&self.cache, interval, part)?,
            working_sets: restore(&self.working_sets, interval, part)?,
        })
    }
}
