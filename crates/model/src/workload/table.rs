//! A workload in memory. There may be millions of activities, so each field is a packed column.

use super::{column::Column, ids::Ids, syntax::Kind};
use crate::engine::{Computation, Place};
use crate::{
    error::Error,
    platform::{DiskId, HostId},
    vm::VmSpec,
};
use std::{ops::Range, path::Path};

#[derive(Default)]
pub struct Workload {
    pub ids: Ids,
    pub kinds: Column,
    pub lines: Column,
    /// Indices into `places`, as far as the kind needs them.
    pub operands: [Column; 2],
    /// Flops, bytes, seconds or a bound.
    pub amounts: Column,
    pub starts: Column,
    /// Threads, priority and bound where they are given. A transfer's `rate` is its bound.
    pub tuning: hashbrown::HashMap<u32, Computation>,
    /// The disk of each read and write.
    pub disks: hashbrown::HashMap<u32, DiskId>,
    pub edges: Edges,
    /// A VM's id is its position in `vms`.
    pub places: Vec<Place>,
    pub vms: Vec<(HostId, VmSpec)>,
}

impl Workload {
    pub fn len(&self) -> u32 {
        self.kinds.len()
    }

    pub fn kind(&self, activity: u32) -> Kind {
        Kind::ALL[self.kinds.get(activity) as usize]
    }

    pub fn place(&self, activity: u32, operand: usize) -> Place {
        self.places[self.operands[operand].get(activity) as usize]
    }

    pub fn error(&self, path: &Path, activity: u32, cause: &str) -> Error {
        let line = self.lines.get(activity) as usize;
        Error::at_line(
            path,
            line,
            format!("activity `{}`: {cause}", self.ids.get(activity)),
        )
    }
}

/// Pairs of an activity and one that comes after it.
#[derive(Default)]
pub struct Edges {
    earlier: Column,
    later: Column,
}

impl Edges {
    pub fn push(&mut self, earlier: u32, later: u32) {
        self.earlier.push(earlier);
        self.later.push(later);
    }

    /// Sorts them by the earlier one of `count` activities, and otherwise keeps their order.
    pub fn into_followers(self, count: u32) -> Followers {
        let mut starts = vec![0u32; count as usize + 1];
        for edge in 0..self.earlier.len() {
            starts[self.earlier.get(edge) as usize] += 1;
        }
        for activity in 0..count as usize {
            starts[activity + 1] += starts[activity];
        }
        let mut followers = vec![0; self.later.len() as usize];
        for edge in (0..self.later.len()).rev() {
            let start = &mut starts[self.earlier.get(edge) as usize];
            *start -= 1;
            followers[*start as usize] = self.later.get(edge);
        }
        drop(self);
        Followers {
            starts: starts.into_iter().collect(),
            followers: followers.into_iter().collect(),
        }
    }
}

/// Who comes after whom.
pub struct Followers {
    /// Where each activity's followers start, and at last their number.
    starts: Column,
    followers: Column,
}

impl Followers {
    fn within(&self, range: Range<u32>) -> impl Iterator<Item = u32> {
        range.map(|at| self.followers.get(at))
    }

    pub fn of(&self, activity: u32) -> impl Iterator<Item = u32> {
        self.within(self.starts.get(activity)..self.starts.get(activity + 1))
    }

    /// Each activity, as often as it comes after another.
    pub fn all(&self) -> impl Iterator<Item = u32> {
        self.within(0..self.followers.len())
    }
}
