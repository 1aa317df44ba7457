//! A capacity that is fixed or drawn, as a rules file writes it.

use crate::random::Random;
use serde_json::Value;

/// Parses one value with its unit, and checks its range.
pub type Unit = fn(&str) -> Result<f64, String>;

/// A normal distribution is cut off below this share of its mean, so that it stays above 0.
const LOWEST_SHARE: f64 = 0.01;
/// Keeps what is drawn finite.
const LARGEST: f64 = 1e30;
const FORMS: &str = r#"expected a value, {"uniform": [low, high]}, {"normal": [mean, deviation]} or {"one_of": [values]}"#;

#[derive(Clone, Debug)]
pub enum Sample {
    OneOf(Vec<f64>),
    Uniform { low: f64, high: f64 },
    Normal { mean: f64, deviation: f64 },
}

fn quantity(value: &Value, unit: Unit) -> Result<f64, String> {
    let parsed = match value {
        Value::String(text) => unit(text),
        Value::Number(number) => unit(&number.as_f64().unwrap_or(f64::NAN).to_string()),
        _ => return Err(FORMS.into()),
    };
    match parsed {
        Ok(quantity) if quantity > LARGEST => Err(format!("{value} is too large")),
        parsed => parsed.map_err(|cause| format!("{value}: {cause}")),
    }
}

impl Sample {
    pub fn fixed(value: f64) -> Self {
        Self::OneOf(vec![value])
    }

    pub fn parse(value: &Value, unit: Unit) -> Result<Self, String> {
        let Value::Object(members) = value else {
            return quantity(value, unit).map(Self::fixed);
        };
        let (1, Some((form, Value::Array(values)))) = (members.len(), members.iter().next()) else {
            return Err(FORMS.into());
        };
        let values = values.iter().map(|value| quantity(value, unit));
        let values = values.collect::<Result<Vec<_>, _>>()?;
        match (form.as_str(), &values[..]) {
            ("uniform", &[low, high]) if low <= high => Ok(Self::Uniform { low, high }),
            ("normal", &[mean, deviation]) => Ok(Self::Normal { mean, deviation }),
            ("one_of", [_, ..]) => Ok(Self::OneOf(values)),
            _ => Err(FORMS.into()),
        }
    }

    pub fn draw(&self, random: &mut Random) -> f64 {
        match *self {
            Self::OneOf(ref values) => values[random.below(values.len())],
            Self::Uniform { low, high } => low + (high - low) * random.uniform(),
            Self::Normal { mean, deviation } => {
                random.normal(mean, deviation).max(LOWEST_SHARE * mean)
            }
        }
    }
}
