//! Charts as inline SVG. Their colours come from the page's style sheet, and their labels are never a guest's.

use std::{collections::BTreeMap, ops::Range};

const WIDTH: f64 = 960.0;
const LEFT: f64 = 96.0;
const RIGHT: f64 = 24.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = 40.0;
const ROW: f64 = 26.0;
const HEAT_COLUMNS: usize = 200;
const HEAT_ROWS: usize = 64;

/// A round distance that cuts `0..end` into about `parts`.
fn tick_distance(end: f64, parts: f64) -> f64 {
    let power = 10_f64.powf((end / parts).log10().floor());
    [1.0, 2.0, 5.0]
        .map(|factor| factor * power)
        .into_iter()
        .find(|it| it * parts >= end)
        .unwrap_or(10.0 * power)
}

/// The multiples of `distance` within `range`, each with its label.
fn ticks(range: Range<f64>, distance: f64) -> impl Iterator<Item = (f64, String)> {
    let decimals = (-distance.log10()).ceil().max(0.0) as usize;
    let numbers = (range.start / distance).ceil() as u64..=(range.end / distance) as u64;
    numbers
        .map(move |number| number as f64 * distance)
        .map(move |value| (value, format!("{value:.decimals$}")))
}

struct Chart {
    svg: String,
    height: f64,
    across: Range<f64>,
}

impl Chart {
    /// A chart whose horizontal axis has no ticks yet.
    fn blank(title: &str, height: f64, across: Range<f64>, unit: &str) -> Self {
        let total = TOP + height + BOTTOM;
        let svg = format!(r#"<svg viewBox="0 0 {WIDTH} {total}" role="img" aria-label="{title}">"#);
        let mut chart = Self {
            svg,
            height,
            across,
        };
        chart.text((LEFT + WIDTH - RIGHT) / 2.0, total - 6.0, "middle", unit);
        chart
    }

    fn new(title: &str, height: f64, across: Range<f64>, unit: &str, least_tick: f64) -> Self {
        let mut chart = Self::blank(title, height, across.clone(), unit);
        let distance = tick_distance(across.end - across.start, 10.0).max(least_tick);
        ticks(across, distance).for_each(|(value, label)| chart.tick(value, &label));
        chart
    }

    /// Each interval is a column, with its number under the middle.
    fn of_intervals(title: &str, height: f64, first: u32, count: usize) -> Self {
        let start = f64::from(first) - 0.5;
        Self::new(
            title,
            height,
            start..start + count.max(1) as f64,
            "interval",
            1.0,
        )
    }

    fn x(&self, value: f64) -> f64 {
        LEFT + (value - self.across.start) / (self.across.end - self.across.start)
            * (WIDTH - LEFT - RIGHT)
    }

    fn text(&mut self, x: f64, y: f64, anchor: &str, text: &str) {
        self.svg += &format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{text}</text>"#);
    }

    fn label(&mut self, y: f64, text: &str) {
        self.text(LEFT - 8.0, y + 4.0, "end", text);
    }

    fn tick(&mut self, value: f64, text: &str) {
        self.text(self.x(value), TOP + self.height + 16.0, "middle", text);
    }

    /// Draws a vertical scale that reaches `highest`, and returns where a value lies on it.
    fn grid(&mut self, highest: f64, unit: &str) -> impl Fn(f64) -> f64 + use<> {
        let distance = tick_distance(highest, 4.0);
        let (top, height) = ((highest / distance).ceil() * distance, self.height);
        let y = move |value: f64| TOP + height * (1.0 - value / top);
        for (value, label) in ticks(0.0..top * 1.001, distance) {
            self.label(y(value), &format!("{label} {unit}"));
            self.svg += &format!(
                r#"<path class="grid" d="M{LEFT} {:.1}H{}"/>"#,
                y(value),
                WIDTH - RIGHT
            );
        }
        y
    }

    fn rectangle(&mut self, across: Range<f64>, y: f64, height: f64, attributes: &str, hint: &str) {
        let (x, width) = (
            self.x(across.start),
            (self.x(across.end) - self.x(across.start)).max(0.6),
        );
        self.svg += &format!(
            r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" {attributes}><title>{hint}</title></rect>"#
        );
    }

    fn finish(self, legend: &[(&str, &str)]) -> String {
        let keys = legend
            .iter()
            .map(|(class, name)| format!(r#"<span><i class="{class}"></i>{name}</span>"#));
        let frame = format!(
            r#"<path class="axis" d="M{LEFT} {TOP}v{}H{}"/>"#,
            self.height,
            WIDTH - RIGHT
        );
        format!(
            r#"{}{frame}</svg><p class="legend">{}</p>"#,
            self.svg,
            keys.collect::<String>()
        )
    }
}

/// One line for each series, with a value for each interval from `first` on.
pub fn steps(title: &str, unit: &str, first: u32, series: &[(&str, Vec<f64>)]) -> String {
    const CLASSES: [&str; 4] = ["a", "b", "c", "d"];
    let mut chart = Chart::of_intervals(
        title,
        150.0,
        first,
        series.first().map_or(0, |(_, values)| values.len()),
    );
    let highest = series
        .iter()
        .flat_map(|(_, values)| values)
        .fold(0.001, |highest, value| value.max(highest));
    let y = chart.grid(highest, unit);
    for ((_, values), class) in series.iter().zip(CLASSES) {
        let corners = values.iter().zip(first..).map(|(&value, interval)| {
            let [left, right] = [-0.5, 0.5].map(|side| chart.x(f64::from(interval) + side));
            format!("{left:.1},{0:.1} {right:.1},{0:.1} ", y(value))
        });
        chart.svg += &format!(
            r#"<polyline class="{class}" points="{}"/>"#,
            corners.collect::<String>()
        );
    }
    let legend: Vec<_> = CLASSES
        .into_iter()
        .zip(series.iter().map(|&(name, _)| name))
        .collect();
    chart.finish(if legend.len() > 1 { &legend } else { &[] })
}

pub struct Mark {
    pub jobs: usize,
    pub speedup: f64,
    pub hint: String,
}

/// The jobs double from each tick to the next.
pub fn speedup(predicted: &[Mark], measured: &Mark) -> String {
    let marks = predicted
        .iter()
        .map(|mark| (mark, "a", 4))
        .chain([(measured, "b", 6)]);
    let doublings = |mark: &Mark| (mark.jobs as f64).log2();
    let most = marks.clone().map(|it| doublings(it.0)).fold(1.0, f64::max);
    let mut chart = Chart::blank("Predicted speedup", 220.0, 0.0..most, "jobs");
    (0..=most as u32).for_each(|power| chart.tick(power.into(), &(1u64 << power).to_string()));
    let y = chart.grid(
        marks.clone().map(|it| it.0.speedup).fold(1.0, f64::max),
        "×",
    );
    let corners = predicted
        .iter()
        .map(|mark| format!("{:.1},{:.1} ", chart.x(doublings(mark)), y(mark.speedup)));
    chart.svg += &format!(
        r#"<polyline class="a" points="{}"/>"#,
        corners.collect::<String>()
    );
    // In reverse, so that the larger mark hides no other.
    for (mark, class, radius) in marks.rev() {
        let (x, y, hint) = (chart.x(doublings(mark)), y(mark.speedup), &mark.hint);
        chart.svg += &format!(
            r#"<circle class="{class}" cx="{x:.1}" cy="{y:.1}" r="{radius}"><title>{hint}</title></circle>"#
        );
    }
    chart.finish(&[("a", "predicted"), ("b", "this replay")])
}

pub struct Bar {
    pub seconds: Range<f64>,
    pub class: &'static str,
    pub hint: String,
}

pub fn timeline(rows: &[(String, Vec<Bar>)], legend: &[(&str, &str)]) -> String {
    let end = rows
        .iter()
        .flat_map(|(_, bars)| bars)
        .fold(0.001, |end, bar| bar.seconds.end.max(end));
    let mut chart = Chart::new(
        "Timeline",
        ROW * rows.len() as f64,
        0.0..end,
        "seconds",
        0.0,
    );
    for (row, (name, bars)) in rows.iter().enumerate() {
        let y = TOP + ROW * row as f64;
        chart.label(y + ROW / 2.0, name);
        for Bar {
            seconds,
            class,
            hint,
        } in bars
        {
            chart.rectangle(
                seconds.clone(),
                y + 3.0,
                ROW - 6.0,
                &format!(r#"class="{class}""#),
                hint,
            );
        }
    }
    chart.finish(legend)
}

/// `intervals` has for each one the regions that it touched, and the share of their pages. Regions that
/// none touched are left out.
pub fn heat_map(first: u32, intervals: &[Vec<(usize, f64)>], region_mib: usize) -> String {
    let mut regions: Vec<usize> = intervals
        .iter()
        .flatten()
        .map(|&(region, _)| region)
        .collect();
    regions.sort_unstable();
    regions.dedup();
    let (per_row, per_column) = (
        regions.len().div_ceil(HEAT_ROWS).max(1),
        intervals.len().div_ceil(HEAT_COLUMNS).max(1),
    );
    let mut chart = Chart::of_intervals("Physical memory", 320.0, first, intervals.len());
    let rows = regions.len().div_ceil(per_row);
    let (bottom, height) = (TOP + chart.height, chart.height / rows.max(1) as f64);
    let y = |row: usize| bottom - height * (row + 1) as f64;
    for row in (0..rows).step_by(rows.div_ceil(16).max(1)) {
        chart.label(
            y(row) + height / 2.0,
            &format!("{} MiB", regions[row * per_row] * region_mib),
        );
    }
    for (column, members) in intervals.chunks(per_column).enumerate() {
        let mut shares = BTreeMap::<usize, f64>::new();
        for (region, share) in members.iter().flatten() {
            let row = regions.partition_point(|other| other < region) / per_row;
            *shares.entry(row).or_default() += share / (per_row * members.len()) as f64;
        }
        let start = chart.across.start + (column * per_column) as f64;
        for (row, share) in shares {
            let style = format!(
                r#"class="heat" opacity="{:.2}""#,
                0.08 + 0.92 * share.sqrt()
            );
            let hint = format!(
                "{:.1}% of the pages from {} MiB",
                100.0 * share,
                regions[row * per_row] * region_mib
            );
            chart.rectangle(
                start..start + members.len() as f64,
                y(row),
                height,
                &style,
                &hint,
            );
        }
    }
    chart.finish(&[])
}
