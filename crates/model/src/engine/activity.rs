//! The life of an activity: parked, delayed, running, and frozen in between.

use super::cpu::Computation;
use super::network::Flow;
use super::solver::VariableId;
use super::{ActivityId, Engine, Event, Place, vm::VmId};
use crate::error::Failure;

#[derive(Debug)]
pub enum Work {
    Timer,
    Compute(Place, Computation),
    Flow(Flow),
    Disk(super::disk::Access),
    /// Stands for the whole migration, whose sends are activities of their own.
    Migration(VmId),
}

#[derive(Clone, Copy, Debug)]
pub enum Owner {
    Driver(u64),
    Migration(VmId),
}

#[derive(Clone, Copy, Debug)]
pub enum Phase {
    /// Not begun.
    Parked,
    /// Waits for its date in the calendar: a timer, or a flow's latency.
    Delayed,
    /// Has this many seconds of delay left.
    FrozenInDelay(f64),
    Running(VariableId),
    FrozenInRun,
}

#[derive(Debug)]
pub struct Activity {
    pub serial: u64,
    owner: Owner,
    pub work: Work,
    pub phase: Phase,
    is_paused: bool,
    /// Flops, bytes or seconds left at the date `settled`.
    pub remaining: f64,
    settled: f64,
    pub rate: f64,
}

impl Activity {
    pub fn places(&self) -> impl Iterator<Item = Place> + use<> {
        let places = match &self.work {
            Work::Compute(place, _) => [Some(*place), None],
            Work::Flow(flow) => flow.ends.map(Some),
            Work::Disk(access) => [Some(access.host.into()), None],
            Work::Timer | Work::Migration(_) => [None, None],
        };
        places.into_iter().flatten()
    }

    fn vms(&self) -> impl Iterator<Item = VmId> + use<> {
        self.places().filter_map(|place| {
            if let Place::Vm(vm) = place {
                Some(vm)
            } else {
                None
            }
        })
    }
}

impl Engine {
    pub(super) fn start(&mut self, owner: Owner, work: Work, amount: f64) -> ActivityId {
        self.serial += 1;
        let serial = self.serial;
        let phase = Phase::Parked;
        let settled = self.now;
        let activity = Activity {
            serial,
            owner,
            work,
            phase,
            is_paused: false,
            remaining: amount,
            settled,
            rate: 0.0,
        };
        let slot = self.activities.insert(activity);
        for vm in self.activities[slot].vms() {
            self.vm_mut(vm).activities.push(slot);
        }
        match self.activities[slot]
            .places()
            .try_for_each(|place| self.check_on(place))
        {
            _ if amount.is_nan() || amount < 0.0 => self.end(slot, Err(Failure::OutOfRange)),
            Ok(()) => self.freeze_or_thaw(slot),
            failure => self.end(slot, failure),
        }
        ActivityId { serial, slot }
    }

    pub(super) fn is_live(&self, id: ActivityId) -> bool {
        self.activities
            .get(id.slot)
            .is_some_and(|activity| activity.serial == id.serial)
    }

    /// Ends the activity with this failure, unless it has ended already.
    pub fn abort(&mut self, id: ActivityId, failure: Failure) {
        if self.is_live(id) {
            self.end(id.slot, Err(failure));
        }
    }

    /// Ends the activity as if its work were done, without moving time.
    pub fn complete(&mut self, id: ActivityId) {
        if self.is_live(id) {
            self.end(id.slot, Ok(()));
        }
    }

    /// Whether the activity is live and nothing holds it back.
    pub fn is_under_way(&self, id: ActivityId) -> bool {
        self.is_live(id) && !self.activities[id.slot].is_paused
    }

    pub fn set_paused(&mut self, id: ActivityId, is_paused: bool) {
        if self.is_live(id) {
            self.activities[id.slot].is_paused = is_paused;
            self.freeze_or_thaw(id.slot);
        }
    }

    /// 0 after its end.
    pub fn work_left(&self, id: ActivityId) -> f64 {
        if !self.is_live(id) {
            return 0.0;
        }
        let activity = &self.activities[id.slot];
        activity.remaining - self.progress(activity)
    }

    /// Has a live computation do `computation` from now on, in place of what it has left.
    pub fn replace_computation(&mut self, id: ActivityId, computation: Computation) {
        if self.is_live(id)
            && let Work::Compute(place, _) = self.activities[id.slot].work
        {
            self.halt(id.slot);
            let activity = &mut self.activities[id.slot];
            activity.work = Work::Compute(place, computation);
            activity.remaining = computation.flops * f64::from(computation.threads);
            self.freeze_or_thaw(id.slot);
        }
    }

    /// The present rate, as of the last [`Self::share_resources`]. 0 after its end.
    pub fn rate(&self, id: ActivityId) -> f64 {
        if self.is_live(id) {
            self.activities[id.slot].rate
        } else {
            0.0
        }
    }

    /// The live activities that `matches` picks, oldest first.
    pub(super) fn select(&self, matches: impl Fn(&Activity) -> bool) -> Vec<ActivityId> {
        let picked = self
            .activities
            .iter()
            .filter(|(_, activity)| matches(activity));
        let mut ids: Vec<_> = picked
            .map(|(slot, activity)| ActivityId {
                serial: activity.serial,
                slot,
            })
            .collect();
        ids.sort_unstable();
        ids
    }

    /// Makes the phase agree with whether the activity is paused or one of its VMs is frozen.
    pub(super) fn freeze_or_thaw(&mut self, slot: usize) {
        let activity = &self.activities[slot];
        let is_held = activity.is_paused || activity.places().any(|place| self.is_frozen(place));
        match (activity.phase, is_held) {
            (Phase::Parked, false) => match activity.work {
                Work::Timer => self.delay(slot, activity.remaining),
                Work::Compute(..) | Work::Disk(_) => self.run(slot),
                Work::Flow(_) => match self.open_flow(slot) {
                    Ok(latency) => self.delay(slot, latency),
                    Err(failure) => self.end(slot, Err(failure)),
                },
                Work::Migration(_) => {}
            },
            (Phase::FrozenInDelay(seconds), false) => self.delay(slot, seconds),
            (Phase::FrozenInRun, false) => self.run(slot),
            (Phase::Delayed, true) => {
                let date = self.calendar.remove(slot).unwrap_or(f64::INFINITY);
                self.activities[slot].phase = Phase::FrozenInDelay(date - self.now);
            }
            (Phase::Running(_), true) => self.halt(slot),
            _ => {}
        }
    }

    fn delay(&mut self, slot: usize, seconds: f64) {
        self.activities[slot].phase = Phase::Delayed;
        self.calendar.set(slot, self.now + seconds);
    }

    fn run(&mut self, slot: usize) {
        let variable = match self.activities[slot].work {
            Work::Compute(place, computation) => self.enter_cpu(slot, place, computation),
            Work::Disk(access) => self.enter_disk(slot, access),
            _ => self.enter_network(slot),
        };
        self.activities[slot].phase = Phase::Running(variable);
        self.set_rate(slot, 0.0);
    }

    /// Takes the activity out of the solver and the calendar.
    fn halt(&mut self, slot: usize) {
        if let Phase::Running(variable) = self.activities[slot].phase {
            self.settle(slot);
            let activity = &mut self.activities[slot];
            activity.phase = Phase::FrozenInRun;
            activity.rate = 0.0;
            if let Work::Compute(Place::Vm(vm), computation) = activity.work {
                self.vm_mut(vm).threads -= u64::from(computation.threads);
                self.share_vm(vm);
            }
            self.remove_variable(variable);
        }
        self.calendar.remove(slot);
    }

    /// The work done since it was last settled.
    pub(super) fn progress(&self, activity: &Activity) -> f64 {
        (activity.rate * self.seconds_since(&activity.work, activity.settled))
            .min(activity.remaining)
    }

    pub(super) fn settle(&mut self, slot: usize) {
        let done = self.progress(&self.activities[slot]);
        let activity = &mut self.activities[slot];
        activity.remaining -= done;
        activity.settled = self.now;
        if let Work::Compute(Place::Vm(vm), _) = activity.work {
            self.vm_mut(vm).settled_flops += done;
        }
    }

    pub(super) fn set_rate(&mut self, slot: usize, rate: f64) {
        self.settle(slot);
        let activity = &mut self.activities[slot];
        activity.rate = if let Work::Flow(flow) = &activity.work {
            flow.efficiency * rate
        } else {
            rate
        };
        self.schedule_end(slot);
    }

    /// For a running activity that has just been settled.
    pub(super) fn schedule_end(&mut self, slot: usize) {
        let activity = &self.activities[slot];
        let seconds = if activity.remaining > 0.0 {
            activity.remaining / activity.rate
        } else {
            0.0
        };
        self.calendar
            .set(slot, self.date_after(&activity.work, seconds));
    }

    /// The activity's date in the calendar has come.
    pub(super) fn end_phase(&mut self, slot: usize) {
        let activity = &mut self.activities[slot];
        let has_bytes = matches!(&activity.work, Work::Flow(flow) if flow.has_links() && activity.remaining > 0.0);
        match activity.phase {
            // Something else at this date may have frozen it since its date came.
            Phase::Delayed | Phase::FrozenInDelay(_) if has_bytes => {
                activity.phase = Phase::FrozenInRun;
                self.freeze_or_thaw(slot);
            }
            _ => self.end(slot, Ok(())),
        }
    }

    pub(super) fn end(&mut self, slot: usize, result: Result<(), Failure>) {
        self.halt(slot);
        let activity = self.activities.remove(slot);
        for vm in activity.vms() {
            let slots = &mut self.vm_mut(vm).activities;
            if let Some(position) = slots.iter().position(|&it| it == slot) {
                slots.swap_remove(position);
            }
        }
        match activity.owner {
            Owner::Driver(tag) => self.events.push_back(Event::Ended(tag, result)),
            Owner::Migration(vm) => self.continue_migration(vm, result),
        }
        if let Work::Migration(vm) = activity.work {
            self.close_migration(vm, slot);
        }
    }
}
