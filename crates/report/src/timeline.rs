//! What the producer and each consumer did over time.

use crate::{
    html::section,
    intervals::{Row, seconds},
};
use std::ops::Range;
use tracefan_plot::{
    charts::{self, Bar, Key, Lane},
    colour,
};

const RUNNING: Key = key(colour::BLUE, "running");
const PAUSE: Key = key(colour::ORANGE, "pause");
const LOADING: Key = key(colour::PURPLE, "loading");
const REPLAYING: Key = key(colour::GREEN, "replaying");

const fn key(colour: &'static str, name: &'static str) -> Key<'static> {
    Key { colour, name }
}

fn bar(row: &Row, seconds: Range<f64>, colour: &'static str, what: &str) -> Bar {
    let interval = row.replayed.interval;
    let milliseconds = 1e3 * (seconds.end - seconds.start);
    Bar {
        seconds,
        colour,
        hint: format!("interval {interval}: {what} for {milliseconds:.1} ms"),
    }
}

fn producer(rows: &[Row]) -> Lane {
    let origin = rows.first().map_or(0.0, |row| seconds(row.recorded.start));
    let mut bars = Vec::new();
    for row in rows {
        let start = seconds(row.recorded.start) - origin;
        let end = start + seconds(row.recorded.duration);
        let paused = end - seconds(row.recorded.pause);
        bars.push(bar(row, start..paused, RUNNING.colour, "ran"));
        bars.push(bar(row, paused..end, PAUSE.colour, "paused"));
    }
    Lane {
        name: "producer".into(),
        bars,
    }
}

/// The replay does not note who took an interval, so each goes to the first lane that is free.
fn free_lane(lanes: &mut Vec<Lane>, at: f64) -> &mut Lane {
    let is_free = |lane: &Lane| lane.bars.last().is_none_or(|last| last.seconds.end <= at);
    let index = lanes.iter().position(is_free).unwrap_or(lanes.len());
    if index == lanes.len() {
        lanes.push(Lane {
            name: format!("consumer {}", index + 1),
            bars: Vec::new(),
        });
    }
    &mut lanes[index]
}

fn consumers(rows: &[Row]) -> Vec<Lane> {
    let mut by_start: Vec<_> = rows.iter().collect();
    by_start.sort_by_key(|row| row.replayed.started);
    let mut lanes = Vec::new();
    for row in by_start {
        let start = row.replayed.started.as_secs_f64();
        let loaded = start + row.replayed.load_time.as_secs_f64();
        let end = start + row.replayed.time.as_secs_f64();
        let bars = &mut free_lane(&mut lanes, start).bars;
        bars.push(bar(row, start..loaded, LOADING.colour, "loaded"));
        bars.push(match row.replayed.failure {
            Some(_) => bar(row, loaded..end, colour::RED, "failed"),
            None => bar(row, loaded..end, REPLAYING.colour, "replayed"),
        });
    }
    lanes
}

pub fn timeline(rows: &[Row], has_consumers: bool) -> String {
    let mut lanes = vec![producer(rows)];
    if has_consumers {
        lanes.extend(consumers(rows));
    }
    section(
        "Timeline",
        "The recording, and the replay that was made for this report, each from its own start.",
        &charts::timeline(&lanes, &[RUNNING, PAUSE, LOADING, REPLAYING]),
    )
}
