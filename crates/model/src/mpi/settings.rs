//! The `smpi/` settings of a platform: protocols, overheads and the collectives' algorithms.

use super::collective::Algorithms;
use crate::platform::{boolean, units};

/// Seconds that a call takes besides its transfer, linear in the size within each segment.
#[derive(Debug, Default)]
pub struct Overhead {
    /// Threshold, seconds, and seconds for each byte. Sorted.
    segments: Vec<[f64; 3]>,
}

impl Overhead {
    /// Parses `0:1e-6:2e-10;1420:3e-6:1e-10`.
    fn parse(text: &str) -> Result<Self, String> {
        let mut segments = Vec::new();
        for segment in text.split_terminator(';') {
            let [size, seconds, per_byte] = segment.split(':').collect::<Vec<_>>()[..] else {
                return Err("write each segment as size:seconds:seconds_per_byte".into());
            };
            segments.push([
                units::number(size)?,
                units::time(seconds)?,
                units::time(per_byte)?,
            ]);
        }
        segments.sort_by(|a, b| a[0].total_cmp(&b[0]));
        Ok(Self { segments })
    }

    pub fn is_free(&self) -> bool {
        self.segments.is_empty()
    }

    /// By the last segment whose threshold is below the size, or else by the first.
    pub fn seconds(&self, bytes: u64) -> f64 {
        let bytes = bytes as f64;
        let segment = self.segments.iter().rfind(|it| it[0] < bytes);
        let segment = segment.or(self.segments.first());
        segment.map_or(0.0, |[_, seconds, per_byte]| seconds + per_byte * bytes)
    }
}

#[derive(Debug)]
pub struct Settings {
    /// A smaller message travels before its receive is posted.
    pub eager_below: u64,
    /// The send of a smaller message returns at once.
    pub buffered_below: u64,
    pub send: Overhead,
    pub start_send: Overhead,
    pub receive: Overhead,
    pub init_seconds: f64,
    pub test_seconds: f64,
    /// Whether each test that fails makes the next one take longer.
    pub do_tests_grow: bool,
    pub has_final_barrier: bool,
    pub algorithms: Algorithms,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            eager_below: 0,
            buffered_below: 65536,
            send: Overhead::default(),
            start_send: Overhead::default(),
            receive: Overhead::default(),
            init_seconds: 0.0,
            test_seconds: 1e-4,
            do_tests_grow: true,
            has_final_barrier: false,
            algorithms: Algorithms::default(),
        }
    }
}

impl Settings {
    /// Returns `false` if the key is none of MPI's.
    pub fn set(&mut self, key: &str, value: &str) -> Result<bool, String> {
        match key {
            "smpi/async-small-thresh" => self.eager_below = units::whole(value)?.into(),
            "smpi/send-is-detached-thresh" => self.buffered_below = units::whole(value)?.into(),
            "smpi/os" => self.send = Overhead::parse(value)?,
            "smpi/ois" => self.start_send = Overhead::parse(value)?,
            "smpi/or" => self.receive = Overhead::parse(value)?,
            "smpi/init" => self.init_seconds = units::number(value)?,
            "smpi/test" => self.test_seconds = units::number(value)?,
            "smpi/grow-injected-times" => self.do_tests_grow = boolean(value)?,
            "smpi/finalization-barrier" => self.has_final_barrier = boolean(value)?,
            _ => return self.algorithms.set(key, value),
        }
        Ok(true)
    }

    pub fn check(&self) -> Result<(), &'static str> {
        if self.eager_below > self.buffered_below {
            return Err("`smpi/async-small-thresh` must not exceed `smpi/send-is-detached-thresh`");
        }
        Ok(())
    }
}
