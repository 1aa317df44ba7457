//! Where the producer's time goes.

use rustc_hash::FxHashMap;
use std::time::Duration;
use tracefan_cpu::Virtual;

/// What the guest's thread does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Native,
    /// Going to KVM and back, and keeping its page tables.
    Crossing,
    /// Interpreting the kernel, and user mode where it enters the kernel again too soon for a crossing.
    Kernel,
    /// Interpreting user mode that never runs natively.
    Hazard,
    /// Interpreting any other user mode.
    User,
    /// Pausing for a checkpoint, and interpreting user mode while its pages are copied.
    Copying,
    Landmarks,
    Idle,
}

/// A page whose code must be interpreted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HazardPage {
    /// Of the instruction that is to blame.
    pub address: Virtual,
    pub mnemonic: String,
}

#[derive(Clone, Debug, Default)]
pub struct Spending {
    times: [Duration; Activity::ALL.len()],
    by_hazard: FxHashMap<Virtual, (HazardPage, Duration)>,
}

impl Activity {
    pub const ALL: [Self; 8] = [
        Self::Native,
        Self::Crossing,
        Self::Kernel,
        Self::Hazard,
        Self::User,
        Self::Copying,
        Self::Landmarks,
        Self::Idle,
    ];
}

impl Spending {
    /// A guest could make any number of hazard pages.
    const MAX_HAZARDS: usize = 4096;

    #[inline]
    pub(crate) fn add(&mut self, activity: Activity, time: Duration) {
        self.times[activity as usize] += time;
    }

    /// Moves time that was, or will be, added to `from`.
    pub(crate) fn rebook(&mut self, time: Duration, from: Activity, to: Activity) {
        let time = time.min(self.times[from as usize]);
        self.times[from as usize] -= time;
        self.add(to, time);
    }

    pub(crate) fn blame(&mut self, hazard: tracefan_kvm::Hazard, time: Duration) {
        if let Some((_, total)) = self.by_hazard.get_mut(&hazard.address) {
            *total += time;
        } else if self.by_hazard.len() < Self::MAX_HAZARDS {
            let page = HazardPage {
                address: hazard.address,
                mnemonic: hazard.mnemonic(),
            };
            self.by_hazard.insert(hazard.address, (page, time));
        }
    }

    pub fn time(&self, activity: Activity) -> Duration {
        self.times[activity as usize]
    }

    pub fn costliest_hazard(&self) -> Option<&HazardPage> {
        let costliest = self.by_hazard.values().max_by_key(|(_, time)| time);
        costliest.map(|(page, _)| page)
    }
}
