//! An order of steps, and its form as text.

use crate::actor::footprint::OperationId;
use crate::error::Error;
use std::{fmt, str::FromStr};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    /// This actor runs until it waits.
    Run(u32),
    /// This computation, sleep or disk access ends, or the transfer of this send.
    Finish(OperationId),
}

/// An order of steps. As text, `2` runs the third actor, and `2.0` ends its first operation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schedule(pub(super) Vec<Step>);

impl fmt::Display for Step {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Run(actor) => write!(out, "{actor}"),
            Self::Finish(id) => write!(out, "{}.{}", id.actor, id.number),
        }
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let steps: Vec<_> = self.0.iter().map(Step::to_string).collect();
        out.write_str(&steps.join(","))
    }
}

fn parse_step(text: &str) -> Option<Step> {
    Some(match text.split_once('.') {
        None => Step::Run(text.parse().ok()?),
        Some((actor, number)) => Step::Finish(OperationId {
            actor: actor.parse().ok()?,
            number: number.parse().ok()?,
        }),
    })
}

impl FromStr for Schedule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let step = |word: &str| {
            parse_step(word.trim()).ok_or_else(|| {
                Error::Parameter(format!(
                    "`{word}` is no step; write a schedule like 0,1,0.0,1"
                ))
            })
        };
        text.trim()
            .split_terminator(',')
            .map(step)
            .collect::<Result<_, _>>()
            .map(Self)
    }
}
