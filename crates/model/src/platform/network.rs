//! The constants of the network models.

use super::{Link, units};

#[derive(Debug)]
pub struct NetworkModel {
    pub latency_factor: Factor,
    pub bandwidth_factor: Factor,
    /// σ: each link adds σ / bandwidth to a flow's weight.
    pub weight_s: f64,
    /// γ, the largest TCP window. 0 lifts the bound.
    pub tcp_gamma: f64,
    pub cross_traffic: bool,
    pub loopback: Link,
    /// Every message takes the latency factor in seconds, and uses no link.
    pub is_constant: bool,
    pub is_smpi: bool,
}

/// A factor that may depend on the size of the message.
#[derive(Debug)]
pub struct Factor {
    base: f64,
    /// From each threshold, exclusive, upwards. Sorted.
    steps: Vec<(f64, f64)>,
}

/// Size threshold, latency factor and bandwidth factor.
const SMPI_SEGMENTS: [(f64, f64, f64); 9] = [
    (0.0, 2.01467, 0.812084),
    (257.0, 1.95341, 0.338112),
    (732.0, 1.9503, 0.341987),
    (1426.0, 1.61075, 0.608902),
    (3484.0, 1.88101, 0.77493),
    (5776.0, 2.18796, 1.08739),
    (9376.0, 2.59299, 0.58729),
    (15424.0, 3.48845, 0.697866),
    (65472.0, 11.6436, 0.940694),
];

impl Factor {
    fn constant(base: f64) -> Self {
        Self {
            base,
            steps: Vec::new(),
        }
    }

    fn piecewise(steps: impl Into<Vec<(f64, f64)>>) -> Self {
        let mut steps = steps.into();
        steps.sort_by(|a, b| a.0.total_cmp(&b.0));
        Self { base: 1.0, steps }
    }

    /// Parses `0.97` or `0:0.8;1426:0.6`.
    pub(super) fn parse(
        text: &str,
        value: fn(&str) -> Result<f64, String>,
    ) -> Result<Self, String> {
        if !text.contains(':') {
            return value(text).map(Self::constant);
        }
        let steps = text.split_terminator(';').map(|step| {
            let (size, factor) = step
                .split_once(':')
                .ok_or("write each step as size:factor")?;
            Ok((units::number(size)?, value(factor)?))
        });
        steps
            .collect::<Result<Vec<_>, String>>()
            .map(Self::piecewise)
    }

    pub fn at(&self, bytes: f64) -> f64 {
        self.steps
            .iter()
            .rev()
            .find(|step| step.0 < bytes)
            .map_or(self.base, |step| step.1)
    }
}

impl Default for NetworkModel {
    /// LV08.
    fn default() -> Self {
        Self {
            latency_factor: Factor::constant(13.01),
            bandwidth_factor: Factor::constant(0.97),
            weight_s: 20537.0,
            tcp_gamma: 4194304.0,
            cross_traffic: true,
            loopback: Link {
                bandwidth: 1e10,
                latency: 0.0,
                is_fatpipe: true,
            },
            is_constant: false,
            is_smpi: false,
        }
    }
}

impl NetworkModel {
    pub(super) fn named(name: &str) -> Result<Self, String> {
        let (latency_factor, bandwidth_factor, weight_s) = match name.trim() {
            "LV08" => return Ok(Self::default()),
            "Constant" => {
                return Ok(Self {
                    is_constant: true,
                    ..Self::default()
                });
            }
            "CM02" => (Factor::constant(1.0), Factor::constant(1.0), 0.0),
            "SMPI" => (
                Factor::piecewise(SMPI_SEGMENTS.map(|it| (it.0, it.1))),
                Factor::piecewise(SMPI_SEGMENTS.map(|it| (it.0, it.2))),
                8775.0,
            ),
            _ => {
                return Err(
                    "the supported network models are LV08, CM02, SMPI and Constant".into(),
                );
            }
        };
        Ok(Self {
            latency_factor,
            bandwidth_factor,
            weight_s,
            is_smpi: name.trim() == "SMPI",
            ..Self::default()
        })
    }
}
