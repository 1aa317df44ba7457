//! The page's head, and the order of its sections. Its policy forbids scripts and loading anything.

use crate::{
    cpus::{self, Cpus},
    functions,
    html::{escape, facts},
    intervals::{self, seconds},
    speedup,
    timeline::timeline,
};
use tracefan_analyses::{Profile, WorkingSets};
use tracefan_replay::{Recording, Summary};
use tracefan_store::Engine;
use tracefan_text::words::{grouped, size};

fn overview(recording: &Recording, summary: &Summary, recorded_seconds: f64) -> String {
    let header = recording.header();
    let engine = match header.engine {
        Engine::Kvm => "KVM",
        other => other.name(),
    };
    let verified = format!("{} of {}", summary.verified(), summary.intervals.len());
    facts(&[
        ("recorded", format!("{recorded_seconds:.2} s")),
        ("engine", engine.into()),
        ("intervals verified", verified),
        ("instructions", grouped(summary.instructions())),
        ("guest memory", size(header.memory_bytes as f64)),
        ("stored", size(recording.stored_bytes() as f64)),
    ])
}

fn failures(summary: &Summary) -> String {
    let paragraphs = summary.intervals.iter().filter_map(|report| {
        let why = escape(&report.failure.as_ref()?.to_string());
        let interval = report.interval;
        Some(format!(
            r#"<p class="failure">Interval {interval}: {why}</p>"#
        ))
    });
    paragraphs.collect()
}

pub fn render(
    recording: &Recording,
    summary: &Summary,
    profile: &Profile,
    sets: &WorkingSets,
    cpus: &Cpus,
) -> String {
    let rows = intervals::rows(recording, summary, sets);
    let recorded_seconds = rows.iter().map(|row| seconds(row.recorded.duration)).sum();
    let header = recording.header();
    let command = escape(&header.command.join(" "));
    let kernel = escape(&header.kernel);
    let host = escape(&header.host_cpu);
    let overview = overview(recording, summary, recorded_seconds);
    let mut failures = failures(summary);
    if let Ok(Some(reason)) = recording.why_incomplete() {
        failures += &format!(r#"<p class="failure">The recording is incomplete: {reason}.</p>"#);
    }
    // An interval that was replayed earlier or elsewhere has no times.
    let is_timed = summary.intervals.iter().all(|it| !it.time.is_zero());
    let if_timed = |section: &dyn Fn() -> String| if is_timed { section() } else { String::new() };
    let sections = [
        timeline(&rows, is_timed),
        intervals::pauses(&rows),
        intervals::set_sizes(&rows, sets),
        intervals::physical_memory(&rows),
        if_timed(&|| intervals::load_times(&rows)),
        cpus::table(cpus),
        functions::flame_graph(profile),
        functions::hottest(profile),
        if_timed(&|| speedup::measured(summary, recorded_seconds)),
        if_timed(&|| speedup::predicted(recording, summary)),
    ]
    .concat();
    let style = include_str!("style.css");
    format!(
        r#"<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>tracefan: {command}</title><style>{style}</style>
<header><h1>{command}</h1><p>{kernel}, recorded on {host}</p>{overview}{failures}</header>
{sections}</html>
"#
    )
}
