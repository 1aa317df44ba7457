//! What this replay's jobs gained, and what other numbers of jobs would by the cluster model.

use crate::{
    html::{facts, section},
    intervals::seconds,
};
use tracefan_model::predict::{self, Prediction};
use tracefan_plot::speedup::{Mark, Speedup};
use tracefan_replay::{Recording, Summary};

pub fn measured(summary: &Summary, recorded_seconds: f64) -> String {
    let times = summary.intervals.iter().map(|report| report.time);
    let work: f64 = times.map(|time| time.as_secs_f64()).sum();
    let taken = summary.time.as_secs_f64();
    let speedup = work / taken;
    let efficiency = 100.0 * speedup / summary.jobs as f64;
    let slowdown = taken / recorded_seconds.max(1e-9);
    section(
        "Speedup",
        "What running the consumers side by side gained in this replay.",
        &facts(&[
            ("all consumers' time", format!("{work:.2} s")),
            ("replay", format!("{taken:.2} s")),
            ("jobs", summary.jobs.to_string()),
            ("speedup", format!("{speedup:.2}×")),
            ("efficiency", format!("{efficiency:.0}%")),
            ("replay over recording", format!("{slowdown:.1}×")),
        ]),
    )
}

/// `None` unless an interval has verified: the time of one that failed says nothing.
fn predict(recording: &Recording, summary: &Summary) -> Option<Prediction> {
    let mut costs = predict::Recording::default();
    let mut paused = 0.0;
    for report in &summary.intervals {
        if report.failure.is_some() {
            continue;
        }
        let stats = recording.stats(report.interval).ok()?;
        costs.recorded_seconds += seconds(stats.duration.saturating_sub(stats.pause));
        paused += seconds(stats.pause);
        costs.intervals.push(predict::Interval {
            load_seconds: report.load_time.as_secs_f64(),
            replay_seconds: report.time.saturating_sub(report.load_time).as_secs_f64(),
            ..predict::Interval::default()
        });
    }
    costs.downtime_seconds = paused / costs.intervals.len() as f64;
    costs.predict(summary.jobs, None).ok()
}

fn mark(jobs: usize, what: &str, seconds: f64, speedup: f64) -> Mark {
    Mark {
        jobs,
        nodes: None,
        speedup,
        hint: format!("jobs {jobs}: {what} {seconds:.2} s, speedup {speedup:.2}"),
    }
}

fn chart(prediction: &Prediction, summary: &Summary) -> String {
    let point = prediction.point;
    let serial_seconds = point.speedup * point.predicted_seconds;
    let taken = summary.time.as_secs_f64();
    let curve = prediction.curve.iter();
    let curve = curve.map(|it| mark(it.jobs, "predicted", it.predicted_seconds, it.speedup));
    let speedup = Speedup {
        curve: curve.collect(),
        highlight: mark(point.jobs, "measured", taken, serial_seconds / taken),
    };
    speedup.inline("Predicted speedup")
}

/// Empty if there is nothing to predict from.
pub fn predicted(recording: &Recording, summary: &Summary) -> String {
    let Some(prediction) = predict(recording, summary) else {
        return String::new();
    };
    let note = format!(
        "Over one uninterrupted replay, which loads no checkpoints, if each job has a core of its own and each \
         interval takes as long as it did here. The large mark is this replay. To record and replay at once with \
         its jobs, intervals of {:.3} s are best.",
        prediction.best_interval_seconds
    );
    section("Predicted speedup", &note, &chart(&prediction, summary))
}
