//! Draws the speedup over the jobs and their nodes.

use super::{Point, Prediction};
use tracefan_plot::speedup::{Mark, Speedup};

fn mark(point: &Point) -> Mark {
    Mark {
        jobs: point.jobs,
        nodes: Some(point.nodes),
        speedup: point.speedup,
        hint: format!(
            "{} jobs on {} nodes: {:.2}",
            point.jobs, point.nodes, point.speedup
        ),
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
        let plot = Speedup {
            curve: self.curve.iter().map(mark).collect(),
            highlight: mark(&self.point),
        };
        plot.standalone(&title)
    }
}
