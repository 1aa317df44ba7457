//! Values that change over time: `date value` lines, perhaps repeated.

use super::units;
use crate::error::{Error, Result};
use std::path::Path;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Quantity {
    SpeedScale,
    HostState,
    Bandwidth,
    Latency,
    LinkState,
}

#[derive(Debug)]
pub struct Profile {
    /// Date and value, sorted by date. Never empty.
    pub(super) points: Vec<(f64, f64)>,
    /// The integral from the first point to each.
    pub(super) sums: Vec<f64>,
    pub(super) period: Option<f64>,
}

impl Profile {
    /// Parses `text`, which starts on `first_line` of `file`. The text's own period overrides `period`.
    pub fn parse(
        text: &str,
        mut period: Option<f64>,
        file: &Path,
        first_line: usize,
    ) -> Result<Self> {
        let mut points: Vec<(f64, f64)> = Vec::new();
        let mut pause = None;
        let mut period_line = first_line;
        for (line, content) in (first_line..).zip(text.lines()) {
            let wrong = |cause: String| Error::at_line(file, line, cause);
            let number = |word: &str| {
                units::number(word).map_err(|cause| wrong(format!("`{word}`: {cause}")))
            };
            let content = content.split(['#', '%']).next().unwrap_or_default();
            match content.split_whitespace().collect::<Vec<_>>()[..] {
                [] => {}
                ["PERIODICITY", value] => (period, period_line) = (Some(number(value)?), line),
                ["LOOPAFTER", value] => (pause, period_line) = (Some(number(value)?), line),
                [date, value] => {
                    let date = number(date)?;
                    if points.last().is_some_and(|last| date < last.0) {
                        return Err(wrong(format!("the date {date} is before the one above it")));
                    }
                    points.push((date, number(value)?));
                }
                _ => {
                    return Err(wrong(
                        "expected `date value`, `PERIODICITY p` or `LOOPAFTER d`".into(),
                    ));
                }
            }
        }
        let empty = || Error::at_line(file, first_line, "the profile has no `date value` line");
        let last = points.last().ok_or_else(empty)?.0;
        let period = pause
            .map(|pause| last + pause)
            .or(period)
            .filter(|&period| period > 0.0);
        if let Some(period) = period.filter(|&period| period < last) {
            return Err(Error::at_line(
                file,
                period_line,
                format!("the period {period} ends before the date {last}"),
            ));
        }
        Ok(Self {
            sums: Self::cumulative_sums(&points),
            points,
            period,
        })
    }

    /// The date and value of the change with this number, counting through the repetitions.
    pub fn change(&self, number: usize) -> Option<(f64, f64)> {
        let cycle = number / self.points.len();
        let (date, value) = self.points[number % self.points.len()];
        let start = if cycle == 0 {
            0.0
        } else {
            cycle as f64 * self.period?
        };
        Some((start + date, value))
    }

    /// After this long, from any date, the profile has shown every value that it will ever show.
    pub fn horizon(&self) -> f64 {
        self.points.last().map_or(0.0, |last| last.0) + self.period.unwrap_or(0.0)
    }
}
