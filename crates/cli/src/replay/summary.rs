//! What became of a replay, in words and as JSON.

use crate::{
    FAILED,
    output::{self, complain, counted, mean, printable, tell},
};
use indicatif::HumanBytes;
use serde_json::{Map, Value, json};
use std::io::{self, Write};
use tracefan_job::{Failure, IntervalReport, Outcome, Recording, Summary, nothing_passes};

pub struct Replayed {
    pub outcome: Outcome,
    pub json: Map<String, Value>,
}

impl From<Replayed> for output::Outcome {
    fn from(replayed: Replayed) -> Self {
        let is_complete = replayed.outcome.is_complete();
        Self {
            summary: replayed.json.into(),
            code: if is_complete { 0 } else { FAILED },
        }
    }
}

pub fn failures(summary: &Summary) -> impl Iterator<Item = (&IntervalReport, &Failure)> {
    summary
        .intervals
        .iter()
        .filter_map(|report| Some((report, report.failure.as_ref()?)))
}

fn misses(summary: &Summary) -> u64 {
    summary
        .intervals
        .iter()
        .map(|report| report.sparse_misses)
        .sum()
}

pub fn to_json(summary: &Summary) -> Map<String, Value> {
    let failures = failures(summary).map(
        |(report, failure)| json!({"interval": report.interval.0, "reason": failure.to_string()}),
    );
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
    pub fn new(outcome: Outcome) -> Self {
        let mut json = to_json(&outcome.summary);
        let trace_bytes = outcome.analyses.trace_bytes().unwrap_or(0);
        json.insert("trace_bytes".into(), trace_bytes.into());
        for (name, result) in tracefan_analyses::results(&outcome.analyses) {
            json.insert(name.replace('-', "_"), result.json());
        }
        Self { outcome, json }
    }

    /// Prints the closing summary, and says whether every interval verified. Standard output is left to the
    /// guest's command.
    pub fn present(&self, recording: &Recording) -> bool {
        self.present_with(recording, |line| {
            output::note(writeln!(io::stderr(), "{line}"))
        })
    }

    pub fn present_failures(&self, recording: &Recording) {
        let summary = &self.outcome.summary;
        for (report, failure) in failures(summary) {
            complain(format_args!("interval {}: {failure}", report.interval));
        }
        let recorded_on = &recording.header().host_cpu;
        let here = tracefan_store::host_cpu();
        if *recorded_on != here
            && recording.header().behaviour.approximations.is_none()
            && failures(summary).any(|(_, failure)| matches!(failure, Failure::Diverged(_)))
        {
            let recorded_on = printable(recorded_on);
            tell(format_args!(
                "approximate and x87 transcendental instructions differ between CPUs: this is {here}, and the recording is from {recorded_on}"
            ));
        }
    }

    pub fn present_with(&self, recording: &Recording, print_result: fn(String)) -> bool {
        self.present_failures(recording);
        let summary = &self.outcome.summary;
        let outside = match misses(summary) {
            0 => String::new(),
            misses => format!(", {} outside the working sets", counted(misses, "page")),
        };
        tell(format_args!(
            "verified  {} of {}: {} in {:.1} s with {}{outside}",
            summary.verified(),
            counted(summary.intervals.len(), "interval"),
            counted(summary.instructions(), "instruction"),
            summary.time.as_secs_f64(),
            counted(summary.jobs, "job"),
        ));
        self.present_results(recording, print_result);
        self.outcome.is_complete()
    }

    pub fn present_results(&self, recording: &Recording, print: fn(String)) {
        let outcome = &self.outcome;
        if let Some(bytes) = outcome.analyses.trace_bytes() {
            let density = bytes as f64 / outcome.summary.instructions().max(1) as f64;
            let directory = recording.directory().join(tracefan_store::TRACE_DIRECTORY);
            tell(format_args!(
                "trace     {} in {}, {density:.2} bytes per instruction",
                HumanBytes(bytes),
                directory.display()
            ));
        }
        let mut saw_anything = false;
        for (_, result) in tracefan_analyses::results(&outcome.analyses) {
            result.table(recording).lines().for_each(print);
            saw_anything |= !result.is_empty();
        }
        if !outcome.work.only_verifies() {
            crate::kernel_gaps::warn(recording);
        }
        let filter = outcome.work.filters();
        let picks = filter.process.is_some()
            || filter.pid.or(filter.thread).is_some()
            || filter.on_cpu.is_some()
            || filter.has_scope();
        if picks
            && outcome.summary.verified() > 0
            && !outcome.work.only_verifies()
            && !saw_anything
            && !outcome.has_traced_anything(recording)
        {
            tell(format_args!("warning: {}", nothing_passes(filter)));
        }
    }
}
