//! Draws the speedup over the jobs and their nodes. Both axes are logarithmic, so that the ideal
//! speedup is a straight line.

use super::{Point, Prediction};
use crate::view::svg::{Anchor, Svg};

const WIDTH: f64 = 640.0;
const HEIGHT: f64 = 400.0;
const LEFT: f64 = 72.0;
const RIGHT: f64 = WIDTH - 32.0;
const TOP: f64 = 48.0;
const BOTTOM: f64 = HEIGHT - 56.0;
const LINE: &str = "#2563eb";
const MARK: &str = "#c2410c";
const IDEAL: &str = "#6b7280";
/// Between the labels of two points.
const LABEL_ROOM: f64 = 40.0;

/// A speedup just below 1, as that of one job is, does not lengthen the axis.
const OVERHANG: f64 = 0.05;

/// The exponents of two that the axes span.
struct Axes {
    most_jobs: f64,
    lowest: f64,
    highest: f64,
}

impl Axes {
    fn of(curve: &[Point]) -> Self {
        let most_jobs = curve
            .iter()
            .map(|it| (it.jobs as f64).log2())
            .fold(1.0, f64::max);
        let speedups = curve.iter().map(|it| it.speedup.max(1e-6).log2());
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

    fn position(&self, point: &Point) -> [f64; 2] {
        self.place(point.jobs as f64, point.speedup)
    }

    fn draw_grid(&self, svg: &mut Svg) {
        let stride = 1 + (self.highest - self.lowest) as usize / 11;
        for exponent in (self.lowest as i32..=self.highest as i32).step_by(stride) {
            let [_, y] = self.place(1.0, 2f64.powi(exponent));
            let label = match exponent {
                0.. => (1u64 << exponent.min(63)).to_string(),
                _ => format!("1/{}", 1u64 << -exponent),
            };
            svg.line(&[[LEFT, y], [RIGHT, y]], "#ddd", 1.0);
            svg.text([LEFT - 8.0, y + 4.0], Anchor::End, &label);
        }
        svg.text([LEFT - 8.0, TOP - 14.0], Anchor::End, "speedup");
    }

    fn draw_ideal(&self, svg: &mut Svg) {
        let most = self.most_jobs.exp2();
        let end = self.place(most, most);
        svg.dashed_line(&[self.place(1.0, 1.0), end], IDEAL);
        svg.text([end[0] - 24.0, end[1] - 2.0], Anchor::End, "ideal");
    }
}

impl Prediction {
    /// The curve as one `<svg>` element, to be saved as a file or put into a page.
    pub fn svg(&self) -> String {
        let Point {
            jobs,
            nodes,
            speedup,
            ..
        } = self.point;
        let title = format!(
            "Speedup {speedup:.2} (jobs {jobs}, nodes {nodes}); best interval {:.3} s",
            self.best_interval_seconds
        );
        let mut svg = Svg::new([WIDTH, HEIGHT], &title);
        let axes = Axes::of(&self.curve);
        axes.draw_grid(&mut svg);
        axes.draw_ideal(&mut svg);
        self.label_points(&axes, &mut svg);
        let corners: Vec<_> = self.curve.iter().map(|it| axes.position(it)).collect();
        svg.line(&corners, LINE, 2.0);
        for (point, &centre) in self.curve.iter().zip(&corners) {
            let hint = format!(
                "{} jobs on {} nodes: {:.2}",
                point.jobs, point.nodes, point.speedup
            );
            if point.jobs == jobs {
                svg.circle(centre, 6.0, MARK, &hint);
            } else {
                svg.circle(centre, 3.0, LINE, &hint);
            }
        }
        svg.finish()
    }

    /// Writes jobs and nodes under the chosen point, and under the others as far as there is room.
    fn label_points(&self, axes: &Axes, svg: &mut Svg) {
        let mut row = |x: f64, anchor, jobs: &str, nodes: &str| {
            svg.text([x, BOTTOM + 22.0], anchor, jobs);
            svg.text([x, BOTTOM + 40.0], anchor, nodes);
        };
        row(LEFT - 20.0, Anchor::End, "jobs", "nodes");
        let mut taken: Vec<f64> = Vec::new();
        for point in std::iter::once(&self.point).chain(&self.curve) {
            let [x, _] = axes.position(point);
            if taken.iter().all(|other| (x - other).abs() >= LABEL_ROOM) {
                row(
                    x,
                    Anchor::Middle,
                    &point.jobs.to_string(),
                    &point.nodes.to_string(),
                );
                taken.push(x);
            }
        }
    }
}
