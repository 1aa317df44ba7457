//! The cumulative sum of a speed profile: how many seconds at nominal speed a host has delivered.

use super::profile::Profile;

/// Reads a profile as a scale that is 1 until its first line.
impl Profile {
    /// The sum from the first line to each line.
    pub(super) fn cumulative_sums(points: &[(f64, f64)]) -> Vec<f64> {
        let steps = points.windows(2).scan(0.0, |sum, pair| {
            *sum += pair[0].1 * (pair[1].0 - pair[0].0);
            Some(*sum)
        });
        std::iter::once(0.0).chain(steps).collect()
    }

    /// The sum over one repetition, counted from its first line.
    fn cycle_sum(&self, period: f64) -> f64 {
        let last = self.points.len() - 1;
        let (date, value) = self.points[self.points.len() - 1];
        self.sums[last] + value * (self.points[0].0 + period - date)
    }

    /// The repetition and the line that hold at this date. `None` before the first line.
    fn locate(&self, date: f64) -> Option<(f64, usize)> {
        let first = Some(self.points[0].0).filter(|&first| first <= date)?;
        let cycles = self
            .period
            .map_or(0.0, |period| ((date - first) / period).floor());
        let within = date - cycles * self.period.unwrap_or(0.0);
        Some((
            cycles,
            self.points
                .partition_point(|point| point.0 <= within)
                .saturating_sub(1),
        ))
    }

    /// The number of the last change up to this date, as [`Self::change`] counts.
    pub fn last_change(&self, date: f64) -> Option<usize> {
        let (cycles, line) = self.locate(date)?;
        Some((cycles * self.points.len() as f64).min(2f64.powi(62)) as usize + line)
    }

    /// The sum from date 0 to this one.
    pub fn integral(&self, date: f64) -> f64 {
        let Some((cycles, line)) = self.locate(date) else {
            return date;
        };
        let (skipped, skipped_sum) = self.period.map_or((0.0, 0.0), |period| {
            (cycles * period, cycles * self.cycle_sum(period))
        });
        let (since, value) = self.points[line];
        self.points[0].0 + skipped_sum + self.sums[line] + value * (date - skipped - since)
    }

    /// The first date at which the sum reaches `total`, or infinity. A shortfall of `slack` at the
    /// end of a line is forgiven, so that rounding never makes finished work wait out a standstill.
    pub fn date_of(&self, total: f64, slack: f64) -> f64 {
        let first = self.points[0].0;
        if total - slack <= first {
            return total.min(first);
        }
        let mut skipped = 0.0;
        let mut rest = total - first;
        if let Some(period) = self.period {
            let cycle_sum = self.cycle_sum(period);
            let cycles = ((rest - slack) / cycle_sum).ceil() - 1.0;
            if !cycles.is_finite() {
                return f64::INFINITY;
            }
            skipped = cycles * period;
            rest -= cycles * cycle_sum;
        }
        let line = self
            .sums
            .partition_point(|&sum| sum < rest - slack)
            .saturating_sub(1);
        let (since, value) = self.points[line];
        let until = self
            .points
            .get(line + 1)
            .map_or(first + self.period.unwrap_or(f64::INFINITY), |it| it.0);
        skipped + until.min(since + (rest - self.sums[line]).max(0.0) / value)
    }
}
