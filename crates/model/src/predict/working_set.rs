//! How the memory that an interval touches grows with its length.

use crate::error::{Result, require, require_positive};

/// The least-squares fit `size = slope · ln(length in ms) + intercept`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct WorkingSet {
    /// In the unit of the samples' sizes.
    pub slope: f64,
    /// The size at 1 ms.
    pub intercept: f64,
    /// The share of the samples' variance that the fit explains.
    pub r_squared: f64,
}

impl WorkingSet {
    /// The same size at every length.
    pub fn constant(size: f64) -> Self {
        Self {
            slope: 0.0,
            intercept: size,
            r_squared: 1.0,
        }
    }

    /// Fits samples of interval length in seconds and size. They need two different lengths.
    pub fn fit(samples: &[(f64, f64)]) -> Result<Self> {
        samples
            .iter()
            .try_for_each(|sample| require_positive("a sample's interval length", sample.0))?;
        let is_spread = samples.iter().any(|sample| sample.0 != samples[0].0);
        require(
            is_spread,
            "a working set needs samples at two different interval lengths",
        )?;
        let mean = |term: &dyn Fn(f64, f64) -> f64| {
            samples
                .iter()
                .map(|&(length, size)| term((length * 1e3).ln(), size))
                .sum::<f64>()
                / samples.len() as f64
        };
        let mean_x = mean(&|x, _| x);
        let mean_y = mean(&|_, y| y);
        let variance_x = mean(&|x, _| (x - mean_x).powi(2));
        let variance_y = mean(&|_, y| (y - mean_y).powi(2));
        let covariance = mean(&|x, y| (x - mean_x) * (y - mean_y));
        let slope = covariance / variance_x;
        let r_squared = if variance_y > 0.0 {
            slope * covariance / variance_y
        } else {
            1.0
        };
        Ok(Self {
            slope,
            intercept: mean_y - slope * mean_x,
            r_squared,
        })
    }

    /// The size for an interval of this many seconds.
    pub fn at(&self, seconds: f64) -> f64 {
        (self.slope * (seconds * 1e3).ln() + self.intercept).max(0.0)
    }
}
