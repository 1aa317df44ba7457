//! Recordings and guests are untrusted: what damage and forgery may do, and what not.

mod damage;
mod seeded;

/// The same numbers in each run, unless `TRACEFAN_TEST_SEED` picks others.
fn random() -> fastrand::Rng {
    let seed = std::env::var("TRACEFAN_TEST_SEED")
        .map_or(0, |seed| seed.parse().expect("the seed is a number"));
    fastrand::Rng::with_seed(seed)
}
