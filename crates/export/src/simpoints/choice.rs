//! Picks a slice from each cluster, and tells how well the picks stand for the run.

use super::{
    clustering::{self, squared_distance},
    slices::Measure,
};
use serde::Serialize;

/// A slice that differs from its cluster's mean by this share of the run's branches, or of its accesses or misses, is
/// as far off as one whose code differs by the usual amount in that cluster.
const BRANCH_SCALE: f64 = 0.01;
const CACHE_SCALE: f64 = 0.03;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pick {
    pub slice: usize,
    pub weight: f64,
}

/// The square of how many `scale`s apart two values are.
fn deviation(a: f64, b: f64, scale: f64) -> f64 {
    if scale > 0.0 {
        ((a - b) / scale).powi(2)
    } else {
        0.0
    }
}

/// The candidate that is most like the mean of `members`.
///
/// Slices with the same code can still differ in their data, so the rates count too.
fn most_typical(
    slices: &[Measure],
    members: &[usize],
    candidates: usize,
    whole: &Measure,
) -> Option<usize> {
    let mean = Measure::sum(members.iter().map(|&index| &slices[index])).mean();
    let in_code =
        |index: usize| squared_distance(&slices[index].mean().projection, &mean.projection);
    let usual = members.iter().map(|&index| in_code(index)).sum::<f64>() / members.len() as f64;
    let distance = |index: usize| {
        let slice = slices[index].mean();
        deviation(in_code(index).sqrt(), 0.0, usual.sqrt())
            + deviation(slice.branches, mean.branches, BRANCH_SCALE * whole.branches)
            + deviation(slice.accesses, mean.accesses, CACHE_SCALE * whole.accesses)
            + deviation(slice.misses, mean.misses, CACHE_SCALE * whole.misses)
    };
    let eligible = members.iter().copied().filter(|&index| index < candidates);
    eligible.min_by(|&a, &b| distance(a).total_cmp(&distance(b)))
}

/// There must be a slice. A last one that is shorter adds to a cluster's weight, but is picked only if it is alone.
pub fn pick(slices: &[Measure], max_points: usize) -> Vec<Pick> {
    let candidates = slices.partition_point(|slice| slice.instructions == slices[0].instructions);
    let vectors: Vec<_> = slices.iter().map(|slice| slice.mean().projection).collect();
    let mut centres = clustering::centres(&vectors[..candidates], max_points);
    // A centre to which no candidate is nearest could not be represented.
    let mut is_occupied = vec![false; centres.len()];
    for vector in &vectors[..candidates] {
        is_occupied[clustering::nearest(&centres, vector).0] = true;
    }
    let mut is_occupied = is_occupied.into_iter();
    centres.retain(|_| is_occupied.next() == Some(true));

    let mut clusters = vec![Vec::new(); centres.len()];
    for (index, vector) in vectors.iter().enumerate() {
        clusters[clustering::nearest(&centres, vector).0].push(index);
    }
    let whole = Measure::sum(slices);
    let picks = clusters.iter().filter_map(|members| {
        let instructions: f64 = members
            .iter()
            .map(|&index| slices[index].instructions)
            .sum();
        Some(Pick {
            slice: most_typical(slices, members, candidates, &whole.mean())?,
            weight: instructions / whole.instructions,
        })
    });
    picks.collect()
}

/// A figure of the whole run, and what the weighted points give for it.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Comparison {
    pub run: f64,
    pub points: f64,
    /// As a share of `run`.
    pub error: f64,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Accuracy {
    /// Of the instructions.
    pub branch_share: Comparison,
    /// Of the accesses.
    pub l1d_miss_rate: Comparison,
}

fn share(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

impl Accuracy {
    pub(crate) fn of(slices: &[Measure], picks: &[Pick]) -> Self {
        let whole = Measure::sum(slices);
        let mut weighted = Measure::default();
        for pick in picks {
            weighted.add(&slices[pick.slice].mean(), pick.weight);
        }
        let compare = |figure: fn(&Measure) -> f64| {
            let run = figure(&whole);
            let points = figure(&weighted);
            let error = share(points - run, run);
            Comparison { run, points, error }
        };
        Self {
            branch_share: compare(|it| share(it.branches, it.instructions)),
            l1d_miss_rate: compare(|it| share(it.misses, it.accesses)),
        }
    }
}
