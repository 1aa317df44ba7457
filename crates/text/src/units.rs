//! Durations, sizes and other numbers as users type them. Each error says how to write one.

fn split_number(text: &str) -> Option<(f64, String)> {
    let text = text.trim();
    let digits = text.trim_end_matches(|c: char| c.is_alphabetic());
    let value: f64 = digits.trim().parse().ok()?;
    (value.is_finite() && value >= 0.0).then(|| (value, text[digits.len()..].to_lowercase()))
}

/// Parses `250ms`, `1.5s`, `2m` or `1h` into seconds. A bare number is seconds.
pub fn seconds(text: &str) -> Result<f64, String> {
    let wrong = || format!("`{text}` is not a duration; write it like 250ms, 1.5s, 2m or 1h");
    let (value, unit) = split_number(text).ok_or_else(wrong)?;
    match unit.as_str() {
        "ms" => Ok(value / 1000.0),
        "" | "s" => Ok(value),
        "m" => Ok(value * 60.0),
        "h" => Ok(value * 3600.0),
        _ => Err(wrong()),
    }
}

/// Parses `512M`, `2GiB` or `64k` into bytes. A bare number is bytes.
pub fn bytes(text: &str) -> Result<u64, String> {
    let wrong = || format!("`{text}` is not a size; write it like 512M, 2G or 2GiB");
    let (value, unit) = split_number(text).ok_or_else(wrong)?;
    let shift = match unit.as_str() {
        "" => 0,
        "k" | "kib" | "kb" => 10,
        "m" | "mib" | "mb" => 20,
        "g" | "gib" | "gb" => 30,
        _ => return Err(wrong()),
    };
    Ok((value * f64::from(1 << shift)) as u64)
}

/// Parses a number of instructions: `2500`, `1_000`, `100k`, `1.5M` or `2G`, in powers of ten.
pub fn count(text: &str) -> Result<u64, String> {
    let wrong = || format!("`{text}` is not a count; write it like 2500, 100k, 1.5M or 2G");
    let plain = text.trim().replace('_', "").to_lowercase();
    if let Ok(count) = plain.parse() {
        return Ok(count);
    }
    let exponent = match plain.chars().last() {
        Some('k') => 3,
        Some('m') => 6,
        Some('g') => 9,
        _ => return Err(wrong()),
    };
    let digits = plain[..plain.len() - 1].trim();
    match format!("{digits}e{exponent}").parse::<f64>() {
        Ok(value @ 0.0..1e19) if value.fract() == 0.0 => Ok(value as u64),
        _ => Err(wrong()),
    }
}

fn number(text: &str, range: &str, holds: impl Fn(f64) -> bool) -> Result<f64, String> {
    let value = text
        .trim()
        .parse()
        .ok()
        .filter(|&value: &f64| value.is_finite() && holds(value));
    value.ok_or_else(|| format!("expected a number {range}"))
}

/// Parses a number above 0.
pub fn positive(text: &str) -> Result<f64, String> {
    number(text, "above 0", |value| value > 0.0)
}

/// Parses a number of 0 or more.
pub fn non_negative(text: &str) -> Result<f64, String> {
    number(text, "of 0 or more", |value| value >= 0.0)
}

/// Parses a number of 1 or more.
pub fn at_least_one(text: &str) -> Result<f64, String> {
    number(text, "of 1 or more", |value| value >= 1.0)
}

/// Parses a number from 0 to 1.
pub fn fraction(text: &str) -> Result<f64, String> {
    number(text, "from 0 to 1", |value| (0.0..=1.0).contains(&value))
}

/// Parses a duration above 0.
pub fn positive_seconds(text: &str) -> Result<f64, String> {
    let seconds = seconds(text)?;
    if seconds > 0.0 {
        Ok(seconds)
    } else {
        Err("the duration must be above 0".into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_take_every_unit() {
        for (text, expected) in [
            ("250ms", 0.25),
            ("2", 2.0),
            ("1.5S", 1.5),
            ("2m", 120.0),
            ("1 h", 3600.0),
        ] {
            assert_eq!(seconds(text), Ok(expected), "{text}");
        }
    }

    #[test]
    fn sizes_ignore_case_and_ib() {
        for text in ["2G", "2g", "2GiB", "2gib", "2048M", "2097152K"] {
            assert_eq!(bytes(text), Ok(2 << 30), "{text}");
        }
    }

    #[test]
    fn counts_are_in_powers_of_ten() {
        assert_eq!(
            ["7", "1_000", "2k", "1.1M", "3g"].map(count),
            [7, 1000, 2000, 1_100_000, 3_000_000_000].map(Ok)
        );
        for text in ["", "-1", "1.5", "k", "-2k", "1e30k", "0.0001k"] {
            assert!(count(text).unwrap_err().contains("not a count"), "{text}");
        }
    }

    #[test]
    fn nonsense_is_named() {
        for text in ["", "-1", "NaN", "inf", "3x", "s"] {
            assert!(
                seconds(text).unwrap_err().contains("not a duration"),
                "{text}"
            );
            assert!(bytes(text).unwrap_err().contains("not a size"), "{text}");
        }
    }
}
