//! `--interval`, and the length that the cluster model picks for `auto`.

use crate::units;
use std::time::Duration;
use tracefan_model::predict::Timing;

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
            Some(Length::Auto) => tracefan_record::Length::Fixed(self.best_length(jobs)?),
        })
    }

    fn best_length(self, jobs: usize) -> anyhow::Result<Duration> {
        // Round figures for a traced replay. The best length goes with their square roots, so they need
        // not be close. The downtime includes the copy, and the load a consumer's cold caches.
        let typical = Timing {
            runtime: self.expect.as_secs_f64(),
            slowdown: 30.0,
            logging: 1.2,
            downtime: 0.02,
            load: 0.15,
        };
        Ok(Duration::from_secs_f64(
            typical.best_interval(Some(jobs))?.max(0.05),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn auto_follows_the_model() {
        let auto = |seconds, jobs| {
            Arguments {
                interval: Some(Length::Auto),
                expect: Duration::from_secs(seconds),
            }
            .length(jobs)
            .unwrap()
            .nominal()
        };
        // √(load × logging × runtime) / jobs
        assert!((auto(200, 2).as_secs_f64() - 3.0).abs() < 1e-6);
        assert!((auto(3200, 8).as_secs_f64() - 3.0).abs() < 1e-6);
        assert_eq!(auto(1, 64), Duration::from_millis(50));
    }
}
