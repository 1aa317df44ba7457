//! Charts over time or over intervals, each an `<svg>` element for a page.

pub use crate::axes::Key;

use crate::{
    axes::{Axes, Axis, TOP},
    colour,
};
use std::{collections::BTreeMap, ops::Range};

/// Keeps a scale from being empty.
const LEAST_EXTENT: f64 = 0.001;
const LANE_HEIGHT: f64 = 26.0;
const HEAT_COLUMNS: usize = 200;
const HEAT_ROWS: usize = 64;
const HEAT_LABELS: usize = 16;

/// One line for each series, with a value for each interval from `first` on.
pub fn steps(title: &str, unit: &str, first: u32, series: &[(&str, Vec<f64>)]) -> String {
    let colours = [colour::BLUE, colour::ORANGE, colour::GREEN, colour::PURPLE];
    let keys = series.iter().zip(colours);
    let keys: Vec<_> = keys
        .map(|((name, _), colour)| Key { colour, name })
        .collect();
    let legend = if keys.len() > 1 { &keys[..] } else { &[] };
    let intervals = series.first().map_or(0, |(_, values)| values.len());
    let mut axes = Axes::new(title, 150.0, Axis::of_intervals(first, intervals), legend);

    let all_values = series.iter().flat_map(|(_, values)| values).copied();
    let y = axes.grid(all_values.fold(LEAST_EXTENT, f64::max), unit);
    for ((_, values), colour) in series.iter().zip(colours) {
        let mut corners = Vec::new();
        for (&value, interval) in values.iter().zip(first..) {
            corners.push([axes.x(f64::from(interval) - 0.5), y(value)]);
            corners.push([axes.x(f64::from(interval) + 0.5), y(value)]);
        }
        axes.svg.line(&corners, colour, 2.0);
    }
    axes.finish()
}

pub struct Bar {
    pub seconds: Range<f64>,
    pub colour: &'static str,
    pub hint: String,
}

pub struct Lane {
    pub name: String,
    pub bars: Vec<Bar>,
}

pub fn timeline(lanes: &[Lane], legend: &[Key]) -> String {
    let bars = lanes.iter().flat_map(|lane| &lane.bars);
    let end = bars.map(|bar| bar.seconds.end).fold(LEAST_EXTENT, f64::max);
    let height = LANE_HEIGHT * lanes.len() as f64;
    let mut axes = Axes::new("Timeline", height, Axis::of_seconds(end), legend);
    for (row, lane) in lanes.iter().enumerate() {
        let y = TOP + LANE_HEIGHT * row as f64;
        axes.label(y + LANE_HEIGHT / 2.0, &lane.name);
        for bar in &lane.bars {
            let seconds = bar.seconds.clone();
            axes.bar(seconds, y + 3.0, LANE_HEIGHT - 6.0, bar.colour, &bar.hint);
        }
    }
    axes.finish()
}

/// Even the least share shows, and small ones can be told apart.
fn heat_colour(share: f64) -> String {
    let opacity = 0.08 + 0.92 * share.sqrt();
    format!("{}{:02x}", colour::BLUE, (255.0 * opacity) as u8)
}

/// `intervals` has for each one the regions that it touched, and the share of their pages. Regions that
/// none touched are left out.
pub fn heat_map(first: u32, intervals: &[Vec<(usize, f64)>], region_mib: usize) -> String {
    let touched = intervals.iter().flatten();
    let mut regions: Vec<usize> = touched.map(|&(region, _)| region).collect();
    regions.sort_unstable();
    regions.dedup();
    let regions_per_row = regions.len().div_ceil(HEAT_ROWS).max(1);
    let intervals_per_column = intervals.len().div_ceil(HEAT_COLUMNS).max(1);
    let rows = regions.len().div_ceil(regions_per_row);
    let mebibyte_of = |row: usize| regions[row * regions_per_row] * region_mib;

    let axis = Axis::of_intervals(first, intervals.len());
    let mut start = axis.range.start;
    let mut axes = Axes::new("Physical memory", 320.0, axis, &[]);
    let bottom = TOP + axes.height;
    let height = axes.height / rows.max(1) as f64;
    let y = |row: usize| bottom - height * (row + 1) as f64;
    for row in (0..rows).step_by(rows.div_ceil(HEAT_LABELS).max(1)) {
        axes.label(y(row) + height / 2.0, &format!("{} MiB", mebibyte_of(row)));
    }
    axes.svg.start_seamless();
    for column in intervals.chunks(intervals_per_column) {
        let mut shares = BTreeMap::<usize, f64>::new();
        for (region, share) in column.iter().flatten() {
            let row = regions.partition_point(|other| other < region) / regions_per_row;
            *shares.entry(row).or_default() += share / (regions_per_row * column.len()) as f64;
        }
        let end = start + column.len() as f64;
        for (row, share) in shares {
            let percent = 100.0 * share;
            let hint = format!("{percent:.1}% of the pages from {} MiB", mebibyte_of(row));
            axes.bar(start..end, y(row), height, &heat_colour(share), &hint);
        }
        start = end;
    }
    axes.svg.end_seamless();
    axes.finish()
}
