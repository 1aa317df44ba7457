//! Picks a few slices of a run that stand for all of it, and exports each with its warm-up.
//!
//! The method is SimPoint's: slices that run the same code in the same proportions behave alike.

mod choice;
mod clustering;
mod folder;
mod given;
mod slices;
mod vectors;

pub use choice::{Accuracy, Comparison};
pub use folder::Point;
pub use vectors::Vectors;

use crate::{Export, Format};
use anyhow::{bail, ensure};
use folder::Folder;
use slices::Slices;
use std::{
    num::NonZeroU64,
    ops::{ControlFlow, Range},
    path::PathBuf,
};
use tracefan_analyses::cache::Config;
use tracefan_job::{Notice, Pass, Replayer, Selection, Trace, Work, check_reach};
use tracefan_stream::Request;

/// Where the points come from.
pub enum Choice {
    Cluster {
        max_points: usize,
    },
    /// The two files that the SimPoint tool writes.
    Given {
        points: PathBuf,
        weights: PathBuf,
    },
}

pub struct SimPoints {
    /// Without a window. Its intervals must exist.
    pub selection: Selection,
    /// The part of the run that is cut into slices, among the instructions that pass the filter.
    pub instructions: Range<u64>,
    pub slice: NonZeroU64,
    pub warm_up: u64,
    pub choice: Choice,
    /// Its level `l1d` is the one whose miss rate is compared.
    pub caches: Config,
    pub format: Format,
    pub folder: PathBuf,
    /// Whether the points of an earlier run in the folder may be replaced.
    pub force: bool,
}

pub struct Outcome {
    /// In the order of execution.
    pub points: Vec<Point>,
    pub slices: usize,
    /// Of all slices.
    pub instructions: u64,
    pub accuracy: Accuracy,
    /// How many intervals needed no replay to be measured.
    pub resumed: usize,
}

impl SimPoints {
    pub fn run(&self, trace: &Trace, replayer: &Replayer) -> anyhow::Result<Outcome> {
        let (filter, notify) = (self.selection.filter(), replayer.notify);
        if filter.values && !self.format.can_hold_values() {
            bail!(crate::Error::NoPlaceForValues);
        }
        // Mistakes in the arguments show before the replay.
        let given = match &self.choice {
            Choice::Given { points, weights } => given::read(points, weights)?,
            Choice::Cluster { .. } => Vec::new(),
        };
        let folder = Folder::open(&self.folder, self.force)?;

        let mut slices = Slices::new(self.instructions.clone(), self.slice.get());
        let work = Work::new().analysis::<Vectors>(&(slices.grain_length(), self.caches))?;
        let measuring = Pass::new("measuring the slices", &self.selection, work);
        let mut added = Ok(());
        let measured = replayer.stream(&measuring, |vectors: &mut Vectors| {
            added = slices.add_interval(&vectors.latest);
            if added.is_ok() {
                ControlFlow::Continue(0.0)
            } else {
                ControlFlow::Break(())
            }
        })?;
        added.map_err(anyhow::Error::msg)?;
        let ranges = std::slice::from_ref(&self.instructions);
        check_reach(ranges, slices.seen(), filter, notify)?;
        ensure!(!slices.all().is_empty(), "--instructions is empty");
        notify(Notice::Progress {
            phase: "picking the points",
            share: None,
        });
        let mut picks = match &self.choice {
            Choice::Cluster { max_points } => choice::pick(slices.all(), *max_points),
            Choice::Given { points, .. } => {
                given::check(&given, points, slices.all().len(), self.slice.get())?;
                given
            }
        };
        picks.sort_by_key(|pick| pick.slice);

        let export = Export {
            format: self.format,
            compression: None,
            request: Request {
                selection: self.selection.clone(),
                instructions: Vec::new(),
                symbols: false,
                counts: Some(slices.counts().into()),
                is_resumable: true,
            },
        };
        let points = folder.write(trace, export, &slices, &picks, self.warm_up, replayer)?;
        replayer.forget(&measuring);
        Ok(Outcome {
            points,
            slices: slices.all().len(),
            instructions: slices.all().iter().map(|it| it.instructions as u64).sum(),
            accuracy: Accuracy::of(slices.all(), &picks),
            resumed: measured.resumed,
        })
    }
}
