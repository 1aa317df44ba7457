//! Draws the speedup over the jobs and their nodes. Both axes are logarithmic, so that the ideal
//! speedup is a straight line.

use crate::{
    colour,
    svg::{Anchor, Svg},
};

const WIDTH: f64 = 640.0;
const HEIGHT: f64 = 400.0;
const LEFT: f64 = 72.0;
const RIGHT: f64 = WIDTH - 32.0;
const TOP: f64 = 48.0;
const BOTTOM: f64 = HEIGHT - 56.0;
/// Between the labels of two points.
const LABEL_ROOM: f64 = 40.0;

/// A speedup just below 1, as that of one job is, does not lengthen the axis.
const OVERHANG: f64 = 0.05;

pub struct Mark {
    pub jobs: usize,
    pub nodes: Option<usize>,
    pub speedup: f64,
    pub hint: String,
}

pub struct Speedup {
    pub curve: Vec<Mark>,
    /// It has the jobs of one of the curve's marks.
    pub highlight: Mark,
}

/// The exponents of two that the axes span.
struct Axes {
    most_jobs: f64,
    lowest: f64,
    highest: f64,
}

impl Axes {
    fn of<'a>(marks: impl Iterator<Item = &'a Mark> + Clone) -> Self {
        let most_jobs = marks
            .clone()
            .map(|it| (it.jobs as f64).log2())
            .fold(1.0, f64::max);
        let speedups = marks.map(|it| it.speedup.max(1e-6).log2());
        Self {
            most_jobs,
            lowest: (speedups.clone().fold(0.0, f64::min) + OVERHANG).floor(),
            highest: speedups.fold(most_jobs, f64::max).ceil(),
        }
    }

    fn place(&self, jobs: f64, speedup: f64) -> [f64; 2] {
        let height = (speedup.max(1e-6).log2() - self.lowest) / (self.highest - self.lowest);
        [
            LEFT + (RIGHT - LEFT) * jobs.log2() / self.most_jobs,
            BOTTOM - (BOTTOM - TOP) * height,
        ]
    }

    fn position(&self, mark: &Mark) -> [f64; 2] {
        self.place(mark.jobs as f64, mark.speedup)
    }

    fn draw_grid(&self, svg: &mut Svg) {
        let stride = 1 + (self.highest - self.lowest) as usize / 11;
        for exponent in (self.lowest as i32..=self.highest as i32).step_by(stride) {
            let [_, y] = self.place(1.0, 2f64.powi(exponent));
            let label = match exponent {
                0.. => (1u64 << exponent.min(63)).to_string(),
                _ => format!("1/{}", 1u64 << -exponent),
            };
            svg.line(&[[LEFT, y], [RIGHT, y]], colour::GRID, 1.0);
            svg.text([LEFT - 8.0, y + 4.0], Anchor::End, &label);
        }
        svg.text([LEFT - 8.0, TOP - 14.0], Anchor::End, "speedup");
    }

    fn draw_ideal(&self, svg: &mut Svg) {
        let most = self.most_jobs.exp2();
        let end = self.place(most, most);
        svg.dashed_line(&[self.place(1.0, 1.0), end], colour::AXIS);
        svg.text([end[0] - 24.0, end[1] - 2.0], Anchor::End, "ideal");
    }
}

impl Speedup {
    /// As a picture of its own.
    pub fn standalone(&self, title: &str) -> String {
        self.draw(Svg::new([WIDTH, HEIGHT], title))
    }

    /// For a page.
    pub fn inline(&self, title: &str) -> String {
        self.draw(Svg::inline([WIDTH, HEIGHT], title))
    }

    fn marks(&self) -> impl Iterator<Item = &Mark> + Clone {
        std::iter::once(&self.highlight).chain(&self.curve)
    }

    fn draw(&self, mut svg: Svg) -> String {
        let axes = Axes::of(self.marks());
        axes.draw_grid(&mut svg);
        axes.draw_ideal(&mut svg);
        self.label_marks(&axes, &mut svg);
        let corners: Vec<_> = self.curve.iter().map(|it| axes.position(it)).collect();
        svg.line(&corners, colour::BLUE, 2.0);
        let highlight = axes.position(&self.highlight);
        for (mark, &centre) in self.curve.iter().zip(&corners) {
            // The larger mark comes first, so that it does not hide the curve's.
            if mark.jobs == self.highlight.jobs {
                svg.circle(highlight, 6.0, colour::ORANGE, &self.highlight.hint);
            }
            if centre != highlight {
                svg.circle(centre, 3.0, colour::BLUE, &mark.hint);
            }
        }
        svg.finish()
    }

    /// Writes jobs and nodes under the highlight, and under the others as far as there is room.
    fn label_marks(&self, axes: &Axes, svg: &mut Svg) {
        const JOBS_ROW: f64 = BOTTOM + 22.0;
        const NODES_ROW: f64 = BOTTOM + 40.0;
        svg.text([LEFT - 20.0, JOBS_ROW], Anchor::End, "jobs");
        if self.highlight.nodes.is_some() {
            svg.text([LEFT - 20.0, NODES_ROW], Anchor::End, "nodes");
        }
        let mut taken: Vec<f64> = Vec::new();
        for mark in self.marks() {
            let [x, _] = axes.position(mark);
            if taken.iter().any(|other| (x - other).abs() < LABEL_ROOM) {
                continue;
            }
            taken.push(x);
            svg.text([x, JOBS_ROW], Anchor::Middle, &mark.jobs.to_string());
            if let Some(nodes) = mark.nodes {
                svg.text([x, NODES_ROW], Anchor::Middle, &nodes.to_string());
            }
        }
    }
}
