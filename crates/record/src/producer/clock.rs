//! The guest's clock, which follows the host's.

use super::nanoseconds;
use std::time::Instant;

/// When the command started, on the host and in the guest.
#[derive(Clone, Copy)]
pub(super) struct Clock {
    pub host_start: Instant,
    pub guest_start: u64,
}

impl Clock {
    #[inline]
    pub fn guest_time(self, now: Instant) -> u64 {
        self.guest_start + nanoseconds(now - self.host_start)
    }
}
