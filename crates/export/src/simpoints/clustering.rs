//! k-means, with the number of clusters chosen by the Bayesian information criterion.

use super::slices::{DIMENSIONS, Vector};
use fastrand::Rng;

const SEED: u64 = 1;
/// For each number of clusters, the best of this many starts counts.
const STARTS: usize = 5;
const MAX_ROUNDS: usize = 100;
/// The centres are fitted to at most this many vectors, evenly spread over the run.
const MAX_SAMPLES: usize = 2000;
/// The fewest clusters are taken whose score is this far on the way from the worst to the best.
const GOOD_ENOUGH: f64 = 0.9;
/// Vectors that differ by less are the same. It keeps the score of a perfect fit finite.
const LEAST_VARIANCE: f64 = 1e-8;

pub fn squared_distance(a: &Vector, b: &Vector) -> f64 {
    a.iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum()
}

/// The index of the centre nearest to `vector`, and the square of its distance.
pub fn nearest(centres: &[Vector], vector: &Vector) -> (usize, f64) {
    let distances = centres
        .iter()
        .map(|centre| squared_distance(centre, vector));
    let nearest = distances.enumerate().min_by(|a, b| a.1.total_cmp(&b.1));
    nearest.unwrap_or((0, f64::INFINITY))
}

/// As k-means++ does: each further centre is a vector, drawn in proportion to its squared distance from the others.
fn first_centres(vectors: &[Vector], count: usize, random: &mut Rng) -> Vec<Vector> {
    let mut centres = vec![vectors[random.u32(..vectors.len() as u32) as usize]];
    let mut distances = vec![f64::INFINITY; vectors.len()];
    while centres.len() < count {
        for (distance, vector) in distances.iter_mut().zip(vectors) {
            *distance = distance.min(squared_distance(vector, &centres[centres.len() - 1]));
        }
        let mut left = random.f64() * distances.iter().sum::<f64>();
        let drawn = distances.iter().position(|distance| {
            left -= distance;
            left < 0.0
        });
        match drawn {
            Some(index) => centres.push(vectors[index]),
            // Each vector is a centre already.
            None => break,
        }
    }
    centres
}

struct Fit {
    centres: Vec<Vector>,
    sizes: Vec<usize>,
    /// The sum of the vectors' squared distances from their centres.
    error: f64,
}

impl Fit {
    /// Moves each centre to the mean of its vectors until none moves.
    fn from(mut centres: Vec<Vector>, vectors: &[Vector]) -> Self {
        let mut rounds = 0;
        loop {
            let mut means = vec![[0.0; DIMENSIONS]; centres.len()];
            let mut sizes = vec![0; centres.len()];
            let mut error = 0.0;
            for vector in vectors {
                let (cluster, distance) = nearest(&centres, vector);
                sizes[cluster] += 1;
                error += distance;
                for (mean, value) in means[cluster].iter_mut().zip(vector) {
                    *mean += (value - *mean) / sizes[cluster] as f64;
                }
            }
            rounds += 1;
            if means == centres || rounds == MAX_ROUNDS {
                return Self {
                    centres,
                    sizes,
                    error,
                };
            }
            let occupied = means.into_iter().zip(sizes).filter(|&(_, size)| size > 0);
            centres = occupied.map(|(mean, _)| mean).collect();
        }
    }

    fn best(vectors: &[Vector], clusters: usize, random: &mut Rng) -> Self {
        let mut fit = || Self::from(first_centres(vectors, clusters, random), vectors);
        let mut best = fit();
        for _ in 1..STARTS {
            let other = fit();
            if other.error < best.error {
                best = other;
            }
        }
        best
    }

    /// The log-likelihood of the vectors under round Gaussians of one variance, less a penalty for their parameters.
    fn score(&self) -> f64 {
        let dimensions = DIMENSIONS as f64;
        let clusters = self.centres.len() as f64;
        let vectors = self.sizes.iter().sum::<usize>() as f64;
        let freedom = dimensions * (vectors - clusters).max(1.0);
        let variance = (self.error / freedom).max(LEAST_VARIANCE);
        let sizes = self
            .sizes
            .iter()
            .filter(|&&size| size > 0)
            .map(|&size| size as f64);
        let of_membership: f64 = sizes.map(|size| size * (size / vectors).ln()).sum();
        let of_spread =
            vectors * dimensions * (std::f64::consts::TAU * variance).ln() + self.error / variance;
        let parameters = clusters * (dimensions + 1.0);
        of_membership - of_spread / 2.0 - parameters / 2.0 * vectors.ln()
    }
}

/// The centres of at most `most` clusters. There must be a vector.
pub fn centres(vectors: &[Vector], most: usize) -> Vec<Vector> {
    let stride = vectors.len().div_ceil(MAX_SAMPLES);
    let sample: Vec<Vector> = vectors.iter().step_by(stride).copied().collect();
    // With a cluster for each vector, the fit would be perfect and say nothing.
    let most = most.min(sample.len().div_ceil(2)).max(1);
    let mut random = Rng::with_seed(SEED);
    let fits: Vec<_> = (1..=most)
        .map(|clusters| Fit::best(&sample, clusters, &mut random))
        .collect();
    let scores = fits.iter().map(Fit::score);
    let worst = scores.clone().fold(f64::INFINITY, f64::min);
    let best = scores.clone().fold(f64::NEG_INFINITY, f64::max);
    let chosen = scores
        .clone()
        .position(|score| score - worst >= GOOD_ENOUGH * (best - worst));
    fits[chosen.unwrap_or(0)].centres.clone()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn around(phases: usize, noise: f64) -> Vec<Vector> {
        let mut random = Rng::with_seed(7);
        let vector = |index: usize| {
            std::array::from_fn(|axis| f64::from(axis == index % phases) + noise * random.f64())
        };
        (0..200).map(vector).collect()
    }

    #[test]
    fn it_finds_as_many_clusters_as_there_are_phases() {
        for phases in [2, 3, 7] {
            assert_eq!(centres(&around(phases, 0.01), 12).len(), phases);
            assert_eq!(centres(&around(phases, 0.0), 12).len(), phases);
        }
    }

    #[test]
    fn one_vector_or_many_equal_ones_make_one_cluster() {
        assert_eq!(centres(&around(1, 0.0), 30).len(), 1);
        assert_eq!(centres(&around(1, 0.0)[..1], 30).len(), 1);
    }
}
