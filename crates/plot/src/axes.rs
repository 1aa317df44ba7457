//! The axes, labels and legend that the charts of a page share.

use crate::{
    colour,
    svg::{Anchor, CHARACTER_WIDTH, Rectangle, Svg},
};
use std::ops::Range;

pub const WIDTH: f64 = 960.0;
pub const TOP: f64 = 10.0;
const LEFT: f64 = 96.0;
const RIGHT: f64 = WIDTH - 24.0;
/// Under the plot, for the ticks and the unit.
const AXIS_HEIGHT: f64 = 44.0;
const LEGEND_HEIGHT: f64 = 20.0;
/// A narrower bar would not show.
const LEAST_BAR_WIDTH: f64 = 0.6;

/// A round distance that cuts `0..end` into about `parts`.
fn tick_distance(end: f64, parts: f64) -> f64 {
    let power = 10_f64.powf((end / parts).log10().floor());
    let mut distances = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power);
    distances
        .find(|distance| distance * parts >= end)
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

/// The horizontal axis.
pub struct Axis {
    pub range: Range<f64>,
    unit: &'static str,
    least_tick: f64,
}

impl Axis {
    pub fn of_seconds(end: f64) -> Self {
        Self {
            range: 0.0..end,
            unit: "seconds",
            least_tick: 0.0,
        }
    }

    /// Each interval is a column, with its number under the middle.
    pub fn of_intervals(first: u32, count: usize) -> Self {
        let start = f64::from(first) - 0.5;
        Self {
            range: start..start + count.max(1) as f64,
            unit: "interval",
            least_tick: 1.0,
        }
    }
}

/// What a colour means.
#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub colour: &'a str,
    pub name: &'a str,
}

pub struct Axes {
    pub svg: Svg,
    pub height: f64,
    across: Range<f64>,
}

impl Axes {
    pub fn new(title: &str, height: f64, axis: Axis, legend: &[Key]) -> Self {
        let bottom = TOP + height;
        let legend_height = if legend.is_empty() {
            0.0
        } else {
            LEGEND_HEIGHT
        };
        let mut axes = Self {
            svg: Svg::inline([WIDTH, bottom + AXIS_HEIGHT + legend_height], title),
            height,
            across: axis.range.clone(),
        };
        let distance = tick_distance(axis.range.end - axis.range.start, 10.0);
        for (value, label) in ticks(axis.range, distance.max(axis.least_tick)) {
            let position = [axes.x(value), bottom + 16.0];
            axes.svg.text(position, Anchor::Middle, &label);
        }
        let under_ticks = [(LEFT + RIGHT) / 2.0, bottom + 34.0];
        axes.svg.text(under_ticks, Anchor::Middle, axis.unit);
        axes.draw_legend(bottom + AXIS_HEIGHT, legend);
        axes
    }

    fn draw_legend(&mut self, y: f64, legend: &[Key]) {
        let width_of = |key: &Key| 36.0 + CHARACTER_WIDTH * key.name.len() as f64;
        let mut x = (LEFT + RIGHT - legend.iter().map(width_of).sum::<f64>()) / 2.0;
        for key in legend {
            let swatch = Rectangle {
                corner: [x, y + 2.0],
                size: [10.0, 10.0],
            };
            self.svg.rectangle(swatch, key.colour, "none", "");
            self.svg.text([x + 16.0, y + 11.0], Anchor::Start, key.name);
            x += width_of(key);
        }
    }

    pub fn x(&self, value: f64) -> f64 {
        let share = (value - self.across.start) / (self.across.end - self.across.start);
        LEFT + share * (RIGHT - LEFT)
    }

    /// Writes left of the plot.
    pub fn label(&mut self, y: f64, text: &str) {
        self.svg.text([LEFT - 8.0, y + 4.0], Anchor::End, text);
    }

    /// Draws a vertical scale that reaches `highest`, and returns where a value lies on it.
    pub fn grid(&mut self, highest: f64, unit: &str) -> impl Fn(f64) -> f64 + use<> {
        let distance = tick_distance(highest, 4.0);
        let top = (highest / distance).ceil() * distance;
        let height = self.height;
        let y = move |value: f64| TOP + height * (1.0 - value / top);
        // Half a step more keeps the last tick from being rounded away.
        for (value, label) in ticks(0.0..top + distance / 2.0, distance) {
            self.label(y(value), &format!("{label} {unit}"));
            let ends = [[LEFT, y(value)], [RIGHT, y(value)]];
            self.svg.line(&ends, colour::GRID, 1.0);
        }
        y
    }

    pub fn bar(&mut self, across: Range<f64>, y: f64, height: f64, fill: &str, hint: &str) {
        let left = self.x(across.start);
        let width = (self.x(across.end) - left).max(LEAST_BAR_WIDTH);
        let area = Rectangle {
            corner: [left, y],
            size: [width, height],
        };
        self.svg.rectangle(area, fill, "none", hint);
    }

    pub fn finish(mut self) -> String {
        let bottom = TOP + self.height;
        let corners = [[LEFT, TOP], [LEFT, bottom], [RIGHT, bottom]];
        self.svg.line(&corners, colour::AXIS, 1.0);
        self.svg.finish()
    }
}
