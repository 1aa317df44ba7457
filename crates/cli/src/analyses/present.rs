//! The results of the analyses: as JSON, as tables, and as the profile's file.

use super::Analyses;
use crate::output::{printable, tell};
use indicatif::{HumanBytes, HumanCount};
use serde_json::{Map, Value, json};
use std::{io::Write, path::PathBuf};
use tracefan_analyses::{Function, Mix, Profile, Syscalls, WorkingSets, cache::Caches};
use tracefan_replay::{Error, Recording, Summary, Trace};

/// A table ends after this many rows. The JSON has all.
const ROWS: usize = 15;

fn profile_path(recording: &Recording) -> PathBuf {
    recording.directory().join(tracefan_store::PROFILE)
}

fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}

fn grouped(count: u64) -> String {
    HumanCount(count).to_string()
}

fn table(title: &str, head: String, rows: impl ExactSizeIterator<Item = String>) -> Vec<String> {
    let more =
        (rows.len() > ROWS).then(|| format!("... and {} more; --json has all", rows.len() - ROWS));
    [String::new(), title.into(), head]
        .into_iter()
        .chain(rows.take(ROWS))
        .chain(more)
        .collect()
}

fn mix(mix: &Mix) -> Vec<String> {
    let report = mix.report();
    let share = |count| percent(count, report.instructions);
    let title = format!(
        "mix: {} instructions, {:.1}% in the kernel; in 100 of them {:.1} reads, {:.1} writes, {:.1} conditional branches, {:.1} calls",
        grouped(report.instructions),
        share(report.kernel),
        share(report.reads),
        share(report.writes),
        share(report.conditional_branches),
        share(report.calls),
    );
    let mut mnemonics: Vec<_> = report.mnemonics.iter().collect();
    mnemonics.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
    let rows = mnemonics
        .iter()
        .map(|&(name, &count)| format!("{:>16} {:5.1}%  {name}", grouped(count), share(count)));
    table(
        &title,
        format!("{:>16}  share  mnemonic", "instructions"),
        rows,
    )
}

fn profile(profile: &Profile, recording: &Recording) -> Vec<String> {
    let functions = profile.functions();
    let total = functions.iter().map(|it| it.instructions).sum();
    let rows = functions.iter().map(
        |Function {
             process,
             object,
             function,
             instructions,
         }| {
            let (count, share) = (grouped(*instructions), percent(*instructions, total));
            format!("{count:>16} {share:5.1}%  {process:15}  {object:20}  {function}")
        },
    );
    let head = format!(
        "{:>16}  share  {:15}  {:20}  function",
        "instructions", "process", "object"
    );
    table(
        &format!(
            "profile: folded stacks are in {}",
            profile_path(recording).display()
        ),
        head,
        rows,
    )
}

fn syscalls(syscalls: &Syscalls) -> Vec<String> {
    let calls = syscalls.calls();
    let rows = (calls.iter()).map(|it| {
        format!(
            "{:>16} {:>12}  {:15}  {}",
            grouped(it.instructions),
            grouped(it.calls),
            it.process,
            it.name
        )
    });
    let title = format!(
        "syscalls: {} in all",
        grouped(calls.iter().map(|it| it.calls).sum())
    );
    table(
        &title,
        format!(
            "{:>16} {:>12}  {:15}  call",
            "instructions", "calls", "process"
        ),
        rows,
    )
}

fn caches(caches: &Caches) -> Vec<String> {
    let rows = caches.counts().map(|(name, it)| {
        let [accesses, misses, uncertain, write_backs] =
            [it.accesses, it.misses, it.uncertain_misses, it.write_backs].map(grouped);
        let rate = percent(it.misses, it.accesses);
        format!(
            "{name:5} {accesses:>16} {misses:>14} {rate:8.3}% {uncertain:>12} {write_backs:>14}"
        )
    });
    let head = format!(
        "level {:>16} {:>14} miss rate {:>12} {:>14}",
        "accesses", "misses", "uncertain", "write-backs"
    );
    table(
        "cache: uncertain misses might be hits with --warm-up full",
        head,
        rows.collect::<Vec<_>>().into_iter(),
    )
}

fn working_sets(sets: &WorkingSets) -> Vec<String> {
    let rows = (sets.intervals().iter()).map(|it| {
        format!(
            "{:8} {:9} {:9} {:9} {:9}",
            it.interval, it.read, it.written, it.total, it.recorded
        )
    });
    let fit = sets
        .fit()
        .map_or("one interval gives no fit".into(), |fit| {
            format!(
                "pages = {:.1}·ln(L) {:+.1} for an interval of L seconds",
                fit.a, fit.b
            )
        });
    table(
        &format!("working sets, in pages: {fit}"),
        "interval      read   written     total  recorded".into(),
        rows,
    )
}

impl Analyses {
    pub fn add_to_json(&self, json: &mut Map<String, Value>) {
        json.insert(
            "trace_bytes".into(),
            self.trace
                .as_ref()
                .map_or(0, |it| it.analysis.bytes())
                .into(),
        );
        let levels = |caches: &Caches| {
            caches
                .counts()
                .map(|(name, counts)| (name, json!(counts)))
                .collect()
        };
        let sets = |sets: &WorkingSets| json!({"intervals": sets.intervals(), "fit": sets.fit()});
        let results = [
            (
                "mix",
                self.mix.as_ref().map(|it| json!(it.analysis.report())),
            ),
            (
                "profile",
                self.profile
                    .as_ref()
                    .map(|it| json!(it.analysis.functions())),
            ),
            (
                "syscalls",
                self.syscalls.as_ref().map(|it| json!(it.analysis.calls())),
            ),
            ("cache", self.cache.as_ref().map(|it| levels(&it.analysis))),
            (
                "working_sets",
                self.working_sets.as_ref().map(|it| sets(&it.analysis)),
            ),
        ];
        json.extend(
            results
                .into_iter()
                .filter_map(|(key, result)| Some((key.into(), result?))),
        );
    }

    /// Writes the results that go into the recording's directory.
    pub fn store(&self, recording: &Recording) -> Result<(), Error> {
        let Some(profile) = &self.profile else {
            return Ok(());
        };
        let stacks = profile.analysis.functions().into_iter().map(|it| {
            let frames =
                [it.process, it.object, it.function].map(|name| printable(&name).replace(';', ":"));
            format!("{} {}\n", frames.join(";"), it.instructions)
        });
        let path = profile_path(recording);
        let mut file = tracefan_store::create_private(&path)?;
        file.write_all(stacks.collect::<String>().as_bytes())
            .map_err(Error::io("write", &path))
    }

    /// Whether an analysis has counted anything.
    pub fn saw_anything(&self, recording: &Recording, summary: &Summary) -> bool {
        let in_trace = |trace: Trace| {
            // The reader stops at the first error, and one without a cause stands for the first instruction.
            let search = |batch: tracefan_replay::Batch| {
                if batch.instructions() > 0 {
                    Err(None)
                } else {
                    Ok(())
                }
            };
            (summary.intervals.iter())
                .any(|it| matches!(trace.read_interval(it.interval, search), Err(None::<Error>)))
        };
        self.mix
            .as_ref()
            .is_some_and(|it| it.analysis.report().instructions > 0)
            || self
                .profile
                .as_ref()
                .is_some_and(|it| !it.analysis.functions().is_empty())
            || self
                .syscalls
                .as_ref()
                .is_some_and(|it| !it.analysis.calls().is_empty())
            || self
                .cache
                .iter()
                .flat_map(|it| it.analysis.counts())
                .any(|(_, counts)| counts.accesses > 0)
            || self
                .working_sets
                .iter()
                .flat_map(|it| it.analysis.intervals())
                .any(|sets| sets.total > 0)
            || self.trace.is_some() && Trace::open(recording.directory()).is_ok_and(in_trace)
    }

    pub fn present(&self, recording: &Recording, summary: &Summary, print: fn(String)) {
        if let Some(trace) = &self.trace {
            let bytes = trace.analysis.bytes();
            let density = bytes as f64 / summary.instructions().max(1) as f64;
            let directory = recording.directory().join(tracefan_store::TRACE_DIRECTORY);
            tell(format_args!(
                "trace     {} in {}, {density:.2} bytes per instruction",
                HumanBytes(bytes),
                directory.display()
            ));
        }
        let tables = [
            self.mix.as_ref().map(|it| mix(&it.analysis)),
            self.profile
                .as_ref()
                .map(|it| profile(&it.analysis, recording)),
            self.syscalls.as_ref().map(|it| syscalls(&it.analysis)),
            self.cache.as_ref().map(|it| caches(&it.analysis)),
            self.working_sets
                .as_ref()
                .map(|it| working_sets(&it.analysis)),
        ];
        tables
            .iter()
            .flatten()
            .flatten()
            .for_each(|line| print(printable(line)));
    }
}
