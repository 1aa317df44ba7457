//! `replay`, and the replay within `run`.

pub mod ledger;

use crate::{
    FAILED,
    analyses::{self, Analyses},
    output::{Outcome, complain, counted, mean, printable, show, tell},
    progress::Progress,
    slurm::{self, Dispatcher},
};
use clap::ValueEnum;
use ledger::Ledger;
use serde_json::{Map, Value, json};
use std::{
    io::{self, Write},
    num::NonZeroUsize,
    ops::Range,
    path::Path,
};
use tracefan_replay::{Failure, Interval, IntervalReport, Load, Recording, Replay, Summary};
use tracefan_store::Status;

#[derive(Clone, Copy, ValueEnum)]
enum Loading {
    /// Only the interval's working set
    Sparse,
    /// The guest's whole memory
    Full,
}

#[derive(Clone, clap::Args)]
#[group(id = "replaying")]
pub struct Arguments {
    /// How many intervals to replay at once [default: what the cores and the free memory allow]
    #[arg(long, value_name = "N", help_heading = "Replay")]
    jobs: Option<NonZeroUsize>,
    /// Only these intervals, counted from 0; B is excluded, and either may be left out
    #[arg(long, value_name = "A..B", value_parser = interval_range, help_heading = "Replay")]
    intervals: Option<Range<u32>>,
    /// How much of each checkpoint to load
    #[arg(long, value_enum, default_value = "sparse", help_heading = "Replay")]
    load: Loading,
    #[command(flatten)]
    analyses: analyses::Arguments,
    /// Skip the intervals that an earlier replay has finished
    #[arg(long, help_heading = "Replay")]
    resume: bool,
    #[command(flatten)]
    slurm: slurm::Arguments,
}

impl Arguments {
    pub fn tracing_by_default(mut self) -> Self {
        if self.analyses.analysis.is_empty() {
            self.analyses.analysis.push(analyses::Name::Trace);
        }
        self
    }

    pub fn on_slurm(&self) -> bool {
        self.slurm.slurm
    }

    /// Fails for what cannot work whatever the recording, so that none is made in vain.
    pub fn check(&self) -> anyhow::Result<()> {
        let refusal = "--resume and --slurm work only with --analysis trace or none: the others keep their results in memory";
        anyhow::ensure!(self.analyses.leave_only_files() || !self.resume && !self.on_slurm(), refusal);
        if self.on_slurm() { slurm::check_reachable() } else { Ok(()) }
    }

    pub fn jobs(&self) -> Option<usize> {
        self.jobs.map(NonZeroUsize::get)
    }
}

pub fn interval_range(text: &str) -> Result<Range<u32>, String> {
    let bound =
        |text: &str, default| if text.trim().is_empty() { Some(default) } else { text.trim().parse().ok() };
    match text.split_once("..").and_then(|(start, end)| Some(bound(start, 0)?..bound(end, u32::MAX)?)) {
        Some(range) if range.is_empty() => Err(format!("`{text}` is empty: the end is excluded")),
        range => range.ok_or_else(|| format!("`{text}` is not a range; write it like 0..10, 5.. or ..3")),
    }
}

/// The part of `wanted` that a recording has. It is an error if that is nothing.
pub fn existing(recording: &Recording, wanted: Option<Range<u32>>) -> anyhow::Result<Range<u32>> {
    let (wanted, count) = (wanted.unwrap_or(0..u32::MAX), recording.intervals()?);
    let has = counted(count, "closed interval");
    anyhow::ensure!(
        wanted.start < count,
        "{} has {has}, so no interval {}",
        recording.directory().display(),
        wanted.start
    );
    Ok(wanted.start..wanted.end.min(count))
}

/// A replay that is ready to start.
pub struct Job<'a> {
    recording: &'a Recording,
    arguments: Arguments,
    analyses: Analyses,
}

pub struct Replayed {
    summary: Summary,
    analyses: Analyses,
    pub json: Map<String, Value>,
}

impl<'a> Job<'a> {
    pub fn new(recording: &'a Recording, arguments: &Arguments) -> anyhow::Result<Self> {
        Ok(Self {
            recording,
            arguments: arguments.clone(),
            analyses: Analyses::new(&arguments.analyses, recording)?,
        })
    }

    pub fn range(&self) -> Range<u32> {
        self.arguments.intervals.clone().unwrap_or(0..u32::MAX)
    }

    fn load(&self) -> Load {
        match self.arguments.load {
            Loading::Sparse => Load::Sparse,
            Loading::Full => Load::Full,
        }
    }

    fn replay_here(
        &mut self,
        ledger: &Ledger,
        wanted: &(dyn Fn(u32) -> bool + Sync),
        progress: &Progress,
    ) -> anyhow::Result<Summary> {
        let resumable = self.arguments.analyses.leave_only_files();
        let done = |report: &IntervalReport| {
            progress.interval_done();
            // A recording that is read-only can still be replayed, though not resumed.
            if resumable
                && (ledger.trace.is_some() || report.failure.is_some() || !ledger.is_done(report.interval))
            {
                let _ = ledger.note(report);
            }
        };
        let mut replay = Replay::new(self.recording)
            .intervals(self.range())
            .only(wanted)
            .load(self.load())
            .on_interval(done);
        if let Some(jobs) = self.arguments.jobs() {
            replay = replay.jobs(jobs);
        }
        Ok(replay.run(&mut self.analyses)?)
    }

    fn replay_on_slurm(
        &mut self,
        ledger: &Ledger,
        wanted: &dyn Fn(u32) -> bool,
        progress: &Progress,
    ) -> anyhow::Result<Summary> {
        let mut dispatcher =
            Dispatcher::new(&self.arguments.slurm, ledger, self.arguments.jobs(), self.load() == Load::Full)?;
        let summary = dispatcher.run(ledger, self.range(), wanted, &mut |_| progress.interval_done())?;
        self.count_traces(&summary.intervals);
        Ok(summary)
    }

    /// Counts the traces of intervals that were replayed elsewhere or earlier.
    fn count_traces(&mut self, reports: &[IntervalReport]) {
        let verified = reports.iter().filter(|report| report.failure.is_none());
        if let Some(trace) = &mut self.analyses.trace {
            trace
                .analysis
                .add_bytes(verified.filter_map(|report| self.recording.trace_bytes(report.interval)).sum());
        }
    }

    pub fn run(mut self, progress: &Progress) -> anyhow::Result<Replayed> {
        let trace = self.analyses.trace.as_ref().map(|_| self.arguments.analyses.filter.filter());
        let ledger = Ledger { recording: self.recording, trace };
        let resumable =
            if self.arguments.resume { self.recording.intervals()?.min(self.range().end) } else { 0 };
        let finished =
            (self.range().start..resumable).map(Interval).filter(|&interval| ledger.is_done(interval));
        let finished: Vec<_> = finished
            .filter_map(|interval| ledger.report(interval))
            .inspect(|_| progress.interval_done())
            .collect();
        self.count_traces(&finished);
        let wanted = |interval| finished.binary_search_by_key(&interval, |report| report.interval.0).is_err();
        let mut summary = match self.arguments.on_slurm() {
            true => self.replay_on_slurm(&ledger, &wanted, progress)?,
            false => self.replay_here(&ledger, &wanted, progress)?,
        };
        let resumed = finished.len();
        summary.intervals.extend(finished);
        summary.intervals.sort_by_key(|report| report.interval);
        if summary.verified() == summary.intervals.len() {
            ledger.close(summary.intervals.iter().map(|report| report.interval));
        }
        let mut json = to_json(&summary);
        json.insert("resumed".into(), resumed.into());
        self.analyses.add_to_json(&mut json);
        self.analyses.store(self.recording)?;
        Ok(Replayed { summary, analyses: self.analyses, json })
    }
}

pub fn failures(summary: &Summary) -> impl Iterator<Item = (&IntervalReport, &Failure)> {
    summary.intervals.iter().filter_map(|report| Some((report, report.failure.as_ref()?)))
}

fn misses(summary: &Summary) -> u64 {
    summary.intervals.iter().map(|report| report.sparse_misses).sum()
}

pub fn to_json(summary: &Summary) -> Map<String, Value> {
    let failures = failures(summary)
        .map(|(report, failure)| json!({"interval": report.interval.0, "reason": failure.to_string()}));
    crate::output::object(json!({
        "intervals": summary.intervals.len(),
        "verified": summary.verified(),
        "instructions": summary.instructions(),
        "sparse_misses": misses(summary),
        "resolved_landmarks": summary.intervals.iter().map(|report| report.resolved_landmarks).sum::<usize>(),
        "load_ms_mean": mean(summary.intervals.iter().map(|report| report.load_time.as_secs_f64() * 1e3)),
        "replay_seconds": summary.time.as_secs_f64(),
        "jobs": summary.jobs,
        "failures": failures.collect::<Vec<_>>(),
    }))
}

impl Replayed {
    /// Prints the closing summary, and says whether every interval verified. Standard output is left to the
    /// guest's command.
    pub fn present(&self, recording: &Recording) -> bool {
        self.present_with(recording, |line| _ = writeln!(io::stderr(), "{line}"))
    }

    fn present_with(&self, recording: &Recording, print_result: fn(String)) -> bool {
        let summary = &self.summary;
        for (report, failure) in failures(summary) {
            complain(format_args!("interval {}: {failure}", report.interval));
        }
        let (recorded_on, here) = (&recording.header().host_cpu, tracefan_record::host_cpu());
        if *recorded_on != here
            && failures(summary).any(|(_, failure)| matches!(failure, Failure::Diverged(_)))
        {
            let recorded_on = printable(recorded_on);
            tell(format_args!(
                "approximate and x87 transcendental instructions differ between CPUs: this is {here}, and the recording is from {recorded_on}"
            ));
        }
        let misses = misses(summary);
        tell(format_args!(
            "verified  {} of {}: {} in {:.1} s with {}{}",
            summary.verified(),
            counted(summary.intervals.len() as u64, "interval"),
            counted(summary.instructions(), "instruction"),
            summary.time.as_secs_f64(),
            counted(summary.jobs as u64, "job"),
            if misses > 0 {
                format!(", {} outside the working sets", counted(misses, "page"))
            } else {
                String::new()
            },
        ));
        self.analyses.present(recording, summary, print_result);
        summary.verified() == summary.intervals.len()
    }
}

pub fn run(directory: &Path, arguments: &Arguments) -> anyhow::Result<Outcome> {
    arguments.check()?;
    let recording = Recording::open(directory)?;
    let known = (recording.status()? != Status::Recording)
        .then(|| existing(&recording, arguments.intervals.clone()))
        .transpose()?;
    let job = Job::new(&recording, arguments)?;
    let progress = Progress::new();
    known.map_or_else(|| progress.recording(true), |intervals| progress.replaying(intervals.len()));
    let replayed = job.run(&progress);
    progress.finish();
    let replayed = replayed?;
    let code = if replayed.present_with(&recording, show) { 0 } else { FAILED };
    Ok(Outcome { summary: replayed.json.into(), code })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_may_be_open_but_not_empty() {
        assert_eq!(interval_range("2..5"), Ok(2..5));
        assert_eq!(interval_range("..5"), Ok(0..5));
        assert_eq!(interval_range("2.."), Ok(2..u32::MAX));
        assert!(interval_range("3..3").unwrap_err().contains("excluded"));
        assert!(interval_range("3").unwrap_err().contains("not a range"));
    }
}
