//! `--interval`, and the length that the cluster model picks for `auto`.

use crate::units;
use std::time::Duration;

#[derive(Clone, Copy)]
enum Length {
    Fixed(Duration),
    Auto,
}

#[derive(Clone, Copy, clap::Args)]
#[group(id = "cutting")]
pub struct Arguments {
    /// The time between two checkpoints; `auto` picks it from --expect and the jobs at hand [default: it adapts]
    #[arg(long, value_name = "DURATION", value_parser = length, help_heading = "Recording")]
    interval: Option<Length>,
    /// For `--interval auto`: about how long the command takes on the host
    #[arg(long, default_value = "1m", value_name = "DURATION", value_parser = duration, help_heading = "Recording")]
    expect: Duration,
}

fn duration(text: &str) -> Result<Duration, String> {
    match units::seconds(text)? {
        seconds @ 0.001..=1e7 => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("it must be at least 1ms and at most 2,777h".into()),
    }
}

fn length(text: &str) -> Result<Length, String> {
    if text.eq_ignore_ascii_case("auto") {
        Ok(Length::Auto)
    } else {
        duration(text).map(Length::Fixed)
    }
}

impl Arguments {
    pub fn is_auto(self) -> bool {
        matches!(self.interval, Some(Length::Auto))
    }

    /// `auto` is for a replay with the full trace by `jobs` consumers.
    pub fn length(self, jobs: usize) -> anyhow::Result<tracefan_record::Length> {
        Ok(match self.interval {
            None => tracefan_record::Length::Adaptive,
            Some(Length::Fixed(length)) => tracefan_record::Length::Fixed(length),
            Some(Length::Auto) => tracefan_record::Length::Fixed(
                tracefan_calibrate::typical_interval(self.expect, jobs)?,
            ),
        })
    }
}
