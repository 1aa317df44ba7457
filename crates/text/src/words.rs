//! Figures as people say them.

/// With three significant digits, and no trailing zeros.
pub fn figure(value: f64) -> String {
    let decimals = (2.0 - value.abs().log10().floor()).clamp(0.0, 12.0) as usize;
    let text = format!("{value:.decimals$}");
    match decimals {
        0 => text,
        _ => text.trim_end_matches('0').trim_end_matches('.').into(),
    }
}

/// Like `250 ms`, `12.5 s`, `4 min 10 s` or `1 h 11 min`.
pub fn duration(seconds: f64) -> String {
    let whole_seconds = seconds.round() as u64;
    let minutes = (seconds / 60.0).round() as u64;
    match seconds {
        0.0 => "0 s".into(),
        ..0.000_999_5 => format!("{} µs", figure(seconds * 1e6)),
        ..0.9995 => format!("{} ms", figure(seconds * 1e3)),
        ..59.95 => format!("{} s", figure(seconds)),
        ..3599.5 => format!("{} min {} s", whole_seconds / 60, whole_seconds % 60),
        _ => format!("{} h {} min", minutes / 60, minutes % 60),
    }
}

/// As a flag takes it.
pub fn duration_flag(seconds: f64) -> String {
    match seconds {
        ..1.0 => format!("{}ms", figure(seconds * 1e3)),
        _ => format!("{}s", figure(seconds)),
    }
}

fn with_prefix(mut value: f64, base: f64, prefixes: [&str; 6], unit: &str) -> String {
    let mut power = 0;
    while value >= base && power + 1 < prefixes.len() {
        value /= base;
        power += 1;
    }
    format!("{} {}{unit}", figure(value), prefixes[power])
}

/// Like `1.5 GiB`.
pub fn size(bytes: f64) -> String {
    with_prefix(bytes, 1024.0, ["", "Ki", "Mi", "Gi", "Ti", "Pi"], "B")
}

/// Like `125 MB/s` for the unit `B/s`.
pub fn rate(value: f64, unit: &str) -> String {
    with_prefix(value, 1000.0, ["", "k", "M", "G", "T", "P"], unit)
}

/// Like `1,234,567`.
pub fn grouped(count: u64) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", grouped(count / 1000), count % 1000),
    }
}

/// Like `1 job` or `1,024 jobs`.
pub fn counted(count: impl TryInto<u64>, noun: &str) -> String {
    let count = count.try_into().unwrap_or(u64::MAX);
    let plural = if count == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", grouped(count))
}

/// Zero for a whole of nothing.
pub fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}

/// Text from a recording or a guest, which must not steer the terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_are_grouped_by_thousands() {
        assert_eq!(counted(1, "job"), "1 job");
        assert_eq!(counted(999, "job"), "999 jobs");
        assert_eq!(counted(12_003_040, "job"), "12,003,040 jobs");
    }

    #[test]
    fn durations_take_the_units_that_suit_them_also_where_they_round_up() {
        for (seconds, text) in [
            (50e-6, "50 µs"),
            (0.25, "250 ms"),
            (0.99999, "1 s"),
            (2.0492, "2.05 s"),
            (59.99, "1 min 0 s"),
            (250.0, "4 min 10 s"),
            (3599.9, "1 h 0 min"),
            (4268.5, "1 h 11 min"),
            (360_000.0, "100 h 0 min"),
        ] {
            assert_eq!(duration(seconds), text);
        }
    }
}
