//! What other numbers of jobs would gain, by the cluster model and the times of this replay.

use super::charts::{self, Mark};
use tracefan_model::predict::{self, Prediction};
use tracefan_replay::{Recording, Summary};

/// `None` unless an interval has verified: the time of one that failed says nothing.
pub fn predict(recording: &Recording, summary: &Summary) -> Option<Prediction> {
    let (mut costs, mut paused) = (predict::Recording::default(), 0.0);
    for report in summary
        .intervals
        .iter()
        .filter(|report| report.failure.is_none())
    {
        let stats = recording.stats(report.interval).ok()?;
        costs.recorded_seconds += stats.duration.saturating_sub(stats.pause) as f64 / 1e9;
        paused += stats.pause as f64 / 1e9;
        costs.intervals.push(predict::Interval {
            load_seconds: report.load_time.as_secs_f64(),
            replay_seconds: report.time.saturating_sub(report.load_time).as_secs_f64(),
            ..predict::Interval::default()
        });
    }
    costs.downtime_seconds = paused / costs.intervals.len() as f64;
    costs.predict(summary.jobs, None).ok()
}

pub fn chart(prediction: &Prediction, summary: &Summary) -> String {
    let mark = |jobs: usize, what: &str, seconds: f64, speedup: f64| Mark {
        jobs,
        speedup,
        hint: format!("jobs {jobs}: {what} {seconds:.2} s, speedup {speedup:.2}"),
    };
    let predicted = prediction
        .curve
        .iter()
        .map(|it| mark(it.jobs, "predicted", it.predicted_seconds, it.speedup));
    let (point, taken) = (prediction.point, summary.time.as_secs_f64());
    let measured = mark(
        point.jobs,
        "measured",
        taken,
        point.speedup * point.predicted_seconds / taken,
    );
    charts::speedup(&predicted.collect::<Vec<_>>(), &measured)
}
