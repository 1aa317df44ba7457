//! The interval for a run of which nothing has been measured.

use std::time::Duration;
use tracefan_model::predict::Timing;

const SHORTEST_SECONDS: f64 = 0.05;

/// The best length for a command that takes `runtime` on the host, and whose trace `jobs` consumers write.
pub fn typical_interval(runtime: Duration, jobs: usize) -> Result<Duration, tracefan_model::Error> {
    // Round figures for a traced replay. The best length goes with their square roots, so they need
    // not be close. The downtime includes the copy, and the load a consumer's cold caches.
    let typical = Timing {
        runtime: runtime.as_secs_f64(),
        slowdown: 30.0,
        logging: 1.2,
        downtime: 0.02,
        load: 0.15,
    };
    let best = typical.best_interval(Some(jobs))?;
    Ok(Duration::from_secs_f64(best.max(SHORTEST_SECONDS)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_the_model() {
        let auto = |seconds, jobs| typical_interval(Duration::from_secs(seconds), jobs).unwrap();
        // √(load × logging × runtime) / jobs
        assert!((auto(200, 2).as_secs_f64() - 3.0).abs() < 1e-6);
        assert!((auto(3200, 8).as_secs_f64() - 3.0).abs() < 1e-6);
        assert_eq!(auto(1, 64), Duration::from_millis(50));
    }
}
