//! Plays the platform's profiles.

use super::{Engine, PRECISION, activity::Phase, calendar::Calendar};
use crate::error::{Error, Result};
use crate::platform::{AttachedProfile, HostId, profile::Profile, profile::Quantity};

/// How many profile changes may pass without any activity ending.
const MAX_IDLE_CHANGES: u64 = 20_000_000;

#[derive(Debug, Default)]
pub struct Player {
    /// When each profile changes next.
    calendar: Calendar,
    /// The number of that change.
    cursors: Vec<usize>,
    /// The longest horizon of any profile.
    horizon: f64,
    pub changes: u64,
}

impl Player {
    pub fn new(profiles: &[AttachedProfile]) -> Self {
        let mut player = Self {
            cursors: vec![0; profiles.len()],
            ..Self::default()
        };
        for (key, it) in (0..).zip(profiles) {
            player.cue(key, &it.profile, 0);
            player.horizon = player.horizon.max(it.profile.horizon());
        }
        player
    }

    /// Makes the change with this number the profile's next.
    pub fn cue(&mut self, key: usize, profile: &Profile, number: usize) {
        self.cursors[key] = number;
        self.calendar.set(
            key,
            profile
                .change(number)
                .map_or(f64::INFINITY, |change| change.0),
        );
    }

    /// Leaves the profile unplayed until it is cued.
    pub fn hold(&mut self, key: usize) {
        self.calendar.remove(key);
    }

    pub fn next_date(&self) -> Option<f64> {
        self.calendar.first_date()
    }

    pub fn check_effort(&self, changes_before: u64) -> Result<()> {
        if self.changes - changes_before > MAX_IDLE_CHANGES {
            return Err(Error::Endless(format!(
                "no activity ended during {MAX_IDLE_CHANGES} profile changes; lengthen the profiles' periods"
            )));
        }
        Ok(())
    }
}

impl Engine {
    /// Whether work that has stood still since this date may still be set going by a profile.
    pub(super) fn may_recover(&self, stalled_since: f64) -> bool {
        let has_work = self
            .activities
            .iter()
            .any(|(_, it)| matches!(it.phase, Phase::Running(_)));
        has_work && self.now - stalled_since <= 2.0 * self.profiles.horizon
    }

    /// Applies the changes that are due.
    pub(super) fn play_profiles(&mut self) {
        // A period below the precision would keep this loop at one date for ever.
        let last = self.profiles.changes + MAX_IDLE_CHANGES;
        while self.profiles.changes <= last
            && let Some(key) = self.profiles.calendar.pop_due(self.now + PRECISION)
        {
            let &AttachedProfile {
                quantity,
                resource,
                ref profile,
            } = &self.platform.0.profiles[key];
            let cursor = self.profiles.cursors[key];
            let Some((_, value)) = profile.change(cursor) else {
                continue;
            };
            self.profiles.cue(key, profile, cursor + 1);
            self.profiles.changes += 1;
            match quantity {
                Quantity::SpeedScale => self.scale_speed(HostId(resource), value),
                Quantity::HostState => self.switch_host(HostId(resource), value > 0.0),
                Quantity::Bandwidth => self.set_bandwidth(resource, value),
                Quantity::Latency => self.set_latency(resource, value),
                Quantity::LinkState => self.switch_link(resource, value > 0.0),
            }
        }
    }
}
