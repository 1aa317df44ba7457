//! Draws the speedup over the number of jobs.

use super::{Point, Prediction};

const WIDTH: f64 = 640.0;
const HEIGHT: f64 = 380.0;
const LEFT: f64 = 64.0;
const RIGHT: f64 = WIDTH - 32.0;
const TOP: f64 = 48.0;
const BOTTOM: f64 = HEIGHT - 52.0;
const LINE: &str = "#2563eb";
const MARK: &str = "#c2410c";

/// A round distance between ticks, so that about five reach `top`.
fn tick_step(top: f64) -> f64 {
    let magnitude = 10f64.powf((top / 5.0).log10().floor());
    let steps = [1.0, 2.0, 5.0].map(|factor| factor * magnitude);
    steps
        .into_iter()
        .find(|step| step * 5.0 >= top)
        .unwrap_or(10.0 * magnitude)
}

fn text(x: f64, y: f64, anchor: &str, content: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{content}</text>"#)
}

impl Prediction {
    /// The curve as one `<svg>` element, to be saved as a file or put into a page.
    pub fn svg(&self) -> String {
        let highest = self.curve.iter().map(|it| it.speedup).fold(1e-3, f64::max);
        let step = tick_step(highest);
        let ticks = (highest / step).ceil();
        let doublings = self
            .curve
            .iter()
            .map(|it| (it.jobs as f64).log2())
            .fold(1.0, f64::max);
        let x = |jobs: f64| LEFT + (RIGHT - LEFT) * jobs.log2() / doublings;
        let y = |speedup: f64| BOTTOM - (BOTTOM - TOP) * speedup / (ticks * step);
        let Point { jobs, speedup, .. } = self.point;
        let title = format!(
            "Speedup {speedup:.2} with {jobs} jobs; best interval {:.3} s",
            self.best_interval_seconds
        );
        let mut parts = vec![
            format!(
                r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}" role="img" font-family="sans-serif" font-size="13">"#
            ),
            format!(r#"<title>{title}</title><rect width="100%" height="100%" fill="white"/>"#),
            text(WIDTH / 2.0, 24.0, "middle", &title),
            text((LEFT + RIGHT) / 2.0, HEIGHT - 12.0, "middle", "jobs"),
            format!(
                r#"<g transform="rotate(-90)">{}</g>"#,
                text(-(TOP + BOTTOM) / 2.0, 18.0, "middle", "speedup")
            ),
        ];
        let decimals = (-step.log10().floor()).max(0.0) as usize;
        for value in (0..=ticks as u32).map(|tick| f64::from(tick) * step) {
            parts.push(format!(
                r##"<path d="M{LEFT} {:.1}H{RIGHT}" stroke="#ddd"/>"##,
                y(value)
            ));
            parts.push(text(
                LEFT - 8.0,
                y(value) + 4.0,
                "end",
                &format!("{value:.decimals$}"),
            ));
        }
        for power in (0..=doublings as i32).step_by(1 + doublings as usize / 11) {
            parts.push(text(
                x(2f64.powi(power)),
                BOTTOM + 20.0,
                "middle",
                &2f64.powi(power).to_string(),
            ));
        }
        let position = |point: &Point| (x(point.jobs as f64), y(point.speedup));
        let corners: Vec<_> = self
            .curve
            .iter()
            .map(position)
            .map(|(x, y)| format!("{x:.1},{y:.1}"))
            .collect();
        parts.push(format!(
            r#"<polyline points="{}" fill="none" stroke="{LINE}" stroke-width="2"/>"#,
            corners.join(" ")
        ));
        for point in &self.curve {
            let ((x, y), (radius, colour)) = (
                position(point),
                if point.jobs == jobs {
                    (6, MARK)
                } else {
                    (3, LINE)
                },
            );
            let label = format!(
                "{} jobs on {} nodes: {:.2}",
                point.jobs, point.nodes, point.speedup
            );
            parts.push(format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="{radius}" fill="{colour}"><title>{label}</title></circle>"#));
        }
        parts.join("\n") + "\n</svg>\n"
    }
}
