//! The time of a transfer as three straight lines over its size.
//!
//! Small, medium and large messages take different ways through a network stack. The two sizes at
//! which the lines meet are those for which the product of the three correlations is largest.

use crate::error::{Result, require, require_non_negative, require_positive};
use serde::Serialize;

/// Any two points lie on a line, so a segment needs a third for its correlation to mean anything.
const MIN_SIZES: usize = 3;
/// The search takes time with the third power of this.
const MAX_SIZES: usize = 500;
/// Stands for a correlation of 0 or less, so that the other segments still decide.
const NO_CORRELATION: f64 = 1e-6;
/// No latency in a platform is 0: factors could not scale it, and its flows would yield to all others.
pub const LEAST_LATENCY: f64 = 1e-9;

/// A message takes `latency + bytes / bandwidth` seconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Segment {
    /// It holds for larger messages than this, up to those of the next segment.
    pub above_bytes: u64,
    /// In seconds.
    pub latency: f64,
    /// In bytes/s.
    pub bandwidth: f64,
    /// Of its samples' sizes and times.
    pub correlation: f64,
}

/// The three-segment model of a network.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct NetworkFit {
    /// From small messages to large ones.
    pub segments: [Segment; 3],
}

impl Segment {
    /// The least-squares line. Neither its latency nor its slope may be negative.
    fn fit(samples: &[(u64, f64)], above_bytes: u64, fastest: f64) -> Self {
        let mean = |term: &dyn Fn(f64, f64) -> f64| {
            let terms = samples
                .iter()
                .map(|&(bytes, seconds)| term(bytes as f64, seconds));
            terms.sum::<f64>() / samples.len() as f64
        };
        let mean_bytes = mean(&|bytes, _| bytes);
        let mean_seconds = mean(&|_, seconds| seconds);
        let covariance = mean(&|bytes, seconds| (bytes - mean_bytes) * (seconds - mean_seconds));
        let size_variance = mean(&|bytes, _| (bytes - mean_bytes).powi(2));
        let time_variance = mean(&|_, seconds| (seconds - mean_seconds).powi(2));
        let mut slope = covariance / size_variance;
        if slope <= 0.0 {
            // Noise hides what the size costs.
            slope = 1.0 / fastest;
        }
        let mut latency = mean_seconds - slope * mean_bytes;
        if latency < 0.0 {
            latency = 0.0;
            slope = mean(&|bytes, seconds| bytes * seconds) / mean(&|bytes, _| bytes * bytes);
        }
        let variances = size_variance * time_variance;
        Self {
            above_bytes,
            latency,
            bandwidth: 1.0 / slope,
            correlation: if variances > 0.0 {
                covariance / variances.sqrt()
            } else {
                0.0
            },
        }
    }
}

impl NetworkFit {
    /// Fits samples of a message's bytes and its one-way seconds, one for each of 9 to 500 sizes.
    pub fn of(samples: &[(u64, f64)]) -> Result<Self> {
        let mut samples = samples.to_vec();
        samples.sort_by_key(|sample| sample.0);
        require(
            (3 * MIN_SIZES..=MAX_SIZES).contains(&samples.len())
                && samples.is_sorted_by(|a, b| a.0 < b.0),
            "a network fit needs one time for each of 9 to 500 sizes",
        )?;
        let mut fastest = 0.0f64;
        for &(bytes, seconds) in &samples {
            require_positive("a transfer's time", seconds)?;
            fastest = fastest.max(bytes as f64 / seconds);
        }
        require_non_negative("a transfer's speed", fastest)?;
        let segment = |first: usize, end: usize| {
            let above_bytes = first.checked_sub(1).map_or(0, |below| samples[below].0);
            Segment::fit(&samples[first..end], above_bytes, fastest)
        };
        let count = samples.len();
        let splits = (MIN_SIZES..=count - 2 * MIN_SIZES)
            .flat_map(|low| (low + MIN_SIZES..=count - MIN_SIZES).map(move |high| (low, high)));
        let fits = splits.map(|(low, high)| Self {
            segments: [segment(0, low), segment(low, high), segment(high, count)],
        });
        let best = fits.max_by(|a, b| a.quality().total_cmp(&b.quality()));
        Ok(best.expect("nine sizes can be split"))
    }

    fn quality(&self) -> f64 {
        self.segments
            .iter()
            .map(|it| it.correlation.max(NO_CORRELATION))
            .product()
    }

    /// The bandwidth and the latency of a link, of which a transfer crosses two.
    pub(super) fn link(&self) -> [f64; 2] {
        let [small, _, large] = self.segments;
        [large.bandwidth, (small.latency / 2.0).max(LEAST_LATENCY)]
    }
}
