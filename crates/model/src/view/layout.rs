//! Places a graph's vertices in the plane, so that their distances are nearly those along its edges.
//!
//! It lowers the stress by stochastic gradient descent: pair after pair is moved towards its right
//! distance, by ever smaller steps.

use crate::random::Random;
use std::collections::VecDeque;

const ROUNDS: i32 = 40;
/// The last round's step, as a share of the error of two neighbours.
const LAST_STEP: f64 = 0.05;

/// The number of edges from `source` to each vertex, where there is a path.
fn distances(neighbours: &[Vec<usize>], source: usize) -> Vec<Option<u32>> {
    let mut distances = vec![None; neighbours.len()];
    distances[source] = Some(0);
    let mut frontier = VecDeque::from([(source, 0)]);
    while let Some((vertex, distance)) = frontier.pop_front() {
        for &next in &neighbours[vertex] {
            if distances[next].is_none() {
                distances[next] = Some(distance + 1);
                frontier.push_back((next, distance + 1));
            }
        }
    }
    distances
}

/// Positions from 0 to 1 on both axes. The same graph always gets the same ones.
pub fn arrange(neighbours: &[Vec<usize>]) -> Vec<[f64; 2]> {
    let count = neighbours.len();
    let table: Vec<_> = (0..count)
        .map(|source| distances(neighbours, source))
        .collect();
    let apart = table
        .iter()
        .flatten()
        .flatten()
        .max()
        .map_or(1, |longest| longest + 1);
    let mut pairs = Vec::new();
    for (first, row) in table.iter().enumerate() {
        for (second, distance) in row[..first].iter().enumerate() {
            pairs.push((first, second, f64::from(distance.unwrap_or(apart))));
        }
    }
    let mut random = Random::new(1);
    let mut positions: Vec<_> = (0..count)
        .map(|_| [random.uniform(), random.uniform()])
        .collect();
    let first_step = f64::from(apart).powi(2);
    let decay = (LAST_STEP / first_step).powf(1.0 / f64::from(ROUNDS - 1));
    for round in 0..ROUNDS {
        let step = first_step * decay.powi(round);
        for last in (1..pairs.len()).rev() {
            pairs.swap(last, random.below(last + 1));
        }
        for &(first, second, wanted) in &pairs {
            let offset = [0, 1].map(|axis| positions[first][axis] - positions[second][axis]);
            let distance = offset[0].hypot(offset[1]).max(1e-9);
            let pull = (step / (wanted * wanted)).min(1.0) * (distance - wanted) / (2.0 * distance);
            for axis in [0, 1] {
                positions[first][axis] -= pull * offset[axis];
                positions[second][axis] += pull * offset[axis];
            }
        }
    }
    lay_flat(&mut positions);
    stretch(&mut positions);
    positions
}

/// Turns the drawing so that it is widest from left to right.
fn lay_flat(positions: &mut [[f64; 2]]) {
    let count = positions.len() as f64;
    let mean = [0, 1].map(|axis| positions.iter().map(|it| it[axis]).sum::<f64>() / count);
    let moment = |a: usize, b: usize| -> f64 {
        positions
            .iter()
            .map(|it| (it[a] - mean[a]) * (it[b] - mean[b]))
            .sum()
    };
    let angle = (2.0 * moment(0, 1)).atan2(moment(0, 0) - moment(1, 1)) / 2.0;
    let (sine, cosine) = angle.sin_cos();
    for position in positions {
        let [x, y] = *position;
        *position = [x * cosine + y * sine, y * cosine - x * sine];
    }
}

/// Fills the unit square, but leaves a drawing that is nearly a line in its middle.
fn stretch(positions: &mut [[f64; 2]]) {
    for axis in [0, 1] {
        let low = positions.iter().map(|it| it[axis]).fold(f64::MAX, f64::min);
        let high = positions.iter().map(|it| it[axis]).fold(f64::MIN, f64::max);
        for position in positions.iter_mut() {
            position[axis] = 0.5 + (position[axis] - (low + high) / 2.0) / (high - low).max(2.0);
        }
    }
}
