//! Trace integration: computations that do not stop at every change of their host's speed.
//!
//! While all rates on a host are proportional to its speed, they are solved at the nominal speed,
//! and the host's clock is the integral of its profile. A bound in flop/s ends that, and so does a
//! VM, whose migration counts flops, or a Paje trace, which shows every change. From then on the
//! host's profile is played like any other.

use super::{Consumer, Engine, PRECISION, Place, activity::Work};
use crate::platform::{HostId, Platform, profile::Profile, profile::Quantity};

impl Engine {
    /// Picks the hosts that have exactly one speed profile.
    pub(super) fn start_integrating(&mut self, platform: &Platform) {
        let profiles = (0..)
            .zip(&platform.0.profiles)
            .filter(|it| it.1.quantity == Quantity::SpeedScale);
        let mut speeds: Vec<_> = profiles.map(|(key, it)| (it.resource, key)).collect();
        speeds.sort_unstable();
        for of_host in speeds.chunk_by(|a, b| a.0 == b.0) {
            if let [(host, key)] = *of_host {
                self.hosts[host as usize].integrated = Some(key);
                self.profiles.hold(key);
            }
        }
    }

    /// Goes over to playing the host's profile, if it is still integrated.
    pub(super) fn stop_integrating(&mut self, host: HostId) {
        let Some(key) = self.hosts[host.index()].integrated else {
            return;
        };
        let consumers = self.solver.owners(self.hosts[host.index()].constraint);
        let slots: Vec<_> = consumers
            .into_iter()
            .filter_map(Consumer::activity)
            .collect();
        for &slot in &slots {
            self.settle(slot);
        }
        self.hosts[host.index()].integrated = None;
        let profile = &self.platform.0.profiles[key].profile;
        let last = profile.last_change(self.now + PRECISION);
        self.profiles
            .cue(key, profile, last.map_or(0, |last| last + 1));
        let scale = last
            .and_then(|last| profile.change(last))
            .map_or(1.0, |change| change.1);
        self.scale_speed(host, scale);
        // Their ends were found in the profile, and must be found anew even if the scale is 1.
        for &slot in &slots {
            self.schedule_end(slot);
        }
    }

    fn clock_of(&self, work: &Work) -> Option<&Profile> {
        let Work::Compute(Place::Host(host), _) = work else {
            return None;
        };
        Some(&self.platform.0.profiles[self.hosts[host.index()].integrated?].profile)
    }

    /// For how many seconds this work has progressed at its rate since that date.
    pub(super) fn seconds_since(&self, work: &Work, date: f64) -> f64 {
        match self.clock_of(work) {
            Some(clock) => (clock.integral(self.now) - clock.integral(date)).max(0.0),
            None => self.now - date,
        }
    }

    /// When this work will have progressed at its rate for so many seconds.
    pub(super) fn date_after(&self, work: &Work, seconds: f64) -> f64 {
        match self
            .clock_of(work)
            .filter(|_| seconds > 0.0 && seconds.is_finite())
        {
            Some(clock) => clock
                .date_of(
                    clock.integral(self.now) + seconds,
                    PRECISION.min(seconds / 2.0),
                )
                .max(self.now),
            None => self.now + seconds,
        }
    }
}
