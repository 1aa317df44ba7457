//! Scales a short recording up to the run that it is a trial of.

use super::{Recording, Sizes, Timing, WorkingSet};
use crate::error::{Result, require_positive};

impl Recording {
    /// The costs of a run like this one that takes `runtime` natively, where this one took
    /// `trial_runtime`. Sizes are those of this recording's costliest interval.
    pub fn scaled(&self, trial_runtime: f64, runtime: f64) -> Result<(Timing, Sizes)> {
        self.check()?;
        require_positive("the trial's run time", trial_runtime)?;
        let own = self.timing();
        let timing = Timing {
            runtime,
            slowdown: own.slowdown * own.runtime / trial_runtime,
            logging: own.runtime / trial_runtime,
            ..own
        };
        // A trial's last interval is cut short, and would draw a mean down.
        let costliest = self
            .intervals
            .iter()
            .max_by(|a, b| a.seconds().total_cmp(&b.seconds()));
        let transfer_bytes = costliest.map_or(0, |it| it.transfer_bytes);
        let sizes = Sizes {
            transfer: WorkingSet::constant(transfer_bytes as f64),
            footprint_bytes: self
                .intervals
                .iter()
                .map(|it| it.footprint_bytes)
                .max()
                .unwrap_or(0),
            dirty_bytes_per_second: self.total(|it| it.dirty_bytes as f64) / self.recorded_seconds,
        };
        Ok((timing, sizes))
    }
}
