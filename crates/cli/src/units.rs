//! Durations and sizes as users type them.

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
