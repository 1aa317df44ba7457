//! What became of a replay, in words and as JSON.

use crate::{
    analyses::{self, Analyses, options::nothing_passes},
    output::{complain, counted, mean, printable, tell},
};
use serde_json::{Map, Value, json};
use std::io::{self, Write};
use tracefan_replay::{Failure, Filter, IntervalReport, Recording, Summary};

pub struct Replayed {
    summary: Summary,
    analyses: Analyses,
    filter: Filter,
    pub json: Map<String, Value>,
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
    /// Writes those of the merged results that are files.
    pub fn new(
        summary: Summary,
        analyses: Analyses,
        arguments: &analyses::Arguments,
        recording: &Recording,
    ) -> anyhow::Result<Self> {
        let mut json = to_json(&summary);
        analyses.add_to_json(&mut json);
        analyses.store(recording)?;
        Ok(Self {
            summary,
            analyses,
            filter: arguments.filter(),
            json,
        })
    }

    /// Prints the closing summary, and says whether every interval verified. Standard output is left to the
    /// guest's command.
    pub fn present(&self, recording: &Recording) -> bool {
        self.present_with(recording, |line| _ = writeln!(io::stderr(), "{line}"))
    }

    pub fn is_verified(&self) -> bool {
        self.summary.verified() == self.summary.intervals.len()
    }

    pub fn present_failures(&self, recording: &Recording) {
        let summary = &self.summary;
        for (report, failure) in failures(summary) {
            complain(format_args!("interval {}: {failure}", report.interval));
        }
        let (recorded_on, here) = (&recording.header().host_cpu, tracefan_record::host_cpu());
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
        let (summary, misses) = (&self.summary, misses(&self.summary));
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
        self.present_results(recording, print_result);
        self.is_verified()
    }

    pub fn present_results(&self, recording: &Recording, print: fn(String)) {
        let summary = &self.summary;
        self.analyses.present(recording, summary, print);
        if tracefan_replay::Analysis::wants_events(&self.analyses) {
            crate::kernel_gaps::warn(recording);
        }
        if self.filter.process.is_some() && summary.verified() > 0 {
            if !tracefan_replay::Analysis::wants_events(&self.analyses) {
                tell("warning: --process does nothing without an --analysis");
            } else if !self.analyses.saw_anything(recording, summary) {
                tell(format_args!("warning: {}", nothing_passes(&self.filter)));
            }
        }
    }
}
