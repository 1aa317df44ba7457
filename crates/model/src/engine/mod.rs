//! The discrete-event core on which workloads, actors, data centres and predictions all run.
//!
//! A driver starts activities, each with a tag of its choice, and takes [`Event`]s from
//! [`Engine::next_event`]. Rates are solved once for each date, just before time moves on.

mod activity;
mod calendar;
mod cpu;
pub mod disk;
mod integration;
mod meter;
pub mod migration;
mod network;
mod paje;
mod profiles;
mod solver;
pub mod vm;

use crate::error::{Failure, Result};
use crate::platform::{HostId, Platform};
use activity::{Activity, Work};
use calendar::Calendar;
pub use cpu::Computation;
use slab::Slab;
use solver::{ConstraintId, Solver, VariableId};
use std::collections::VecDeque;
use vm::{Vm, VmId};

/// Dates closer than this coincide.
pub const PRECISION: f64 = 1e-9;

/// Where an activity or an actor runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// Directly on a physical host.
    Host(HostId),
    /// In a VM, wherever that is at the time.
    Vm(VmId),
}

impl From<HostId> for Place {
    fn from(host: HostId) -> Self {
        Self::Host(host)
    }
}

impl From<VmId> for Place {
    fn from(vm: VmId) -> Self {
        Self::Vm(vm)
    }
}

/// Stays harmless after its activity has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ActivityId {
    serial: u64,
    slot: usize,
}

#[derive(Clone, Copy, Debug)]
pub enum Event {
    /// The activity with this tag has finished or failed.
    Ended(u64, Result<(), Failure>),
    /// A host or a VM went off.
    WentOff(Place),
    /// A VM runs again.
    Resumed(VmId),
}

/// Whom a variable of the solver gives its rate to.
#[derive(Clone, Copy, Debug)]
enum Consumer {
    Activity(usize),
    Vm(VmId),
}

impl Consumer {
    fn activity(self) -> Option<usize> {
        if let Self::Activity(slot) = self {
            Some(slot)
        } else {
            None
        }
    }
}

pub struct Engine {
    pub platform: Platform,
    now: f64,
    /// Its first constraints are the platform's links, in order.
    solver: Solver<Consumer>,
    /// When each activity ends its present phase.
    calendar: Calendar,
    activities: Slab<Activity>,
    serial: u64,
    hosts: Vec<cpu::Host>,
    links: Vec<network::LinkState>,
    disks: Vec<disk::Constraints>,
    vms: Vec<Vm>,
    profiles: profiles::Player,
    events: VecDeque<Event>,
    paje: Option<paje::Trace>,
    meter: Option<meter::Meter>,
    /// Scratch space, kept for its capacity.
    changes: Vec<(VariableId, Consumer, f64)>,
    due: Vec<ActivityId>,
    rivals: Vec<usize>,
}

impl Engine {
    pub fn new(platform: &Platform) -> Self {
        let mut engine = Self {
            platform: platform.clone(),
            now: 0.0,
            solver: Solver::new(),
            calendar: Calendar::default(),
            activities: Slab::default(),
            serial: 0,
            hosts: Vec::new(),
            links: Vec::new(),
            disks: Vec::new(),
            vms: Vec::new(),
            profiles: profiles::Player::new(&platform.0.profiles),
            events: VecDeque::new(),
            paje: None,
            meter: None,
            changes: Vec::new(),
            due: Vec::new(),
            rivals: Vec::new(),
        };
        for link in &platform.0.links {
            engine
                .solver
                .add_constraint(link.bandwidth, link.is_fatpipe);
            engine.links.push(network::LinkState {
                latency: link.latency,
                is_on: true,
            });
        }
        for host in &platform.0.hosts {
            engine.add_host(host.speed, host.cores);
        }
        for disk in &platform.0.disks {
            engine.add_disk(disk);
        }
        engine.start_integrating(platform);
        engine.play_profiles();
        engine
    }

    pub fn now(&self) -> f64 {
        self.now
    }

    /// Starts an activity that ends after `seconds` and uses nothing.
    pub fn start_timer(&mut self, tag: u64, seconds: f64) -> ActivityId {
        self.start(activity::Owner::Driver(tag), Work::Timer, seconds)
    }

    /// Starts a timer that ends at exactly this date, or at once if it has passed.
    pub fn start_timer_at(&mut self, tag: u64, date: f64) {
        let timer = self.start_timer(tag, f64::INFINITY);
        self.calendar.set(timer.slot, date.max(self.now));
    }

    /// The next event of the present date, if one is left.
    pub fn pending_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Whether an activity is already known to end its phase at the present date.
    pub fn is_anything_due(&self) -> bool {
        self.calendar
            .first_date()
            .is_some_and(|date| date <= self.now + PRECISION)
    }

    /// The next event, moving time on as far as needed. `None` when no activity will ever end.
    pub fn next_event(&mut self) -> Result<Option<Event>> {
        let mut stalled_since = None;
        let changes_before = self.profiles.changes;
        while self.events.is_empty() {
            self.share_resources();
            let date = match (self.calendar.first_date(), self.profiles.next_date()) {
                (Some(end), change) => {
                    stalled_since = None;
                    change.map_or(end, |change| change.min(end))
                }
                // Work at rate 0 may yet be rescued by a profile.
                (None, Some(change))
                    if self.may_recover(*stalled_since.get_or_insert(self.now)) =>
                {
                    change
                }
                (None, _) => return Ok(None),
            };
            self.profiles.check_effort(changes_before)?;
            self.move_to(date);
        }
        Ok(self.events.pop_front())
    }

    fn move_to(&mut self, date: f64) {
        if date > self.now {
            self.write_trace();
            self.read_meter();
            self.now = date;
        }
        let mut due = std::mem::take(&mut self.due);
        while let Some(slot) = self.calendar.pop_due(self.now + PRECISION) {
            due.push(ActivityId {
                serial: self.activities[slot].serial,
                slot,
            });
        }
        // A failure wins over a completion at the same date.
        self.play_profiles();
        due.sort_unstable();
        for id in due.drain(..) {
            if self.is_live(id) {
                self.end_phase(id.slot);
            }
        }
        self.due = due;
    }

    /// Brings all rates up to date: those on hosts, then, with the VMs' shares, those in VMs.
    pub fn share_resources(&mut self) {
        let mut changes = std::mem::take(&mut self.changes);
        while self.solver.is_dirty() {
            self.solver.solve(&mut changes);
            for (variable, consumer, rate) in changes.drain(..) {
                self.trace_usage_of(variable);
                match consumer {
                    Consumer::Activity(slot) => self.set_rate(slot, rate),
                    Consumer::Vm(vm) => self.solver.set_capacity(self.vm(vm).constraint, rate),
                }
            }
        }
        self.changes = changes;
    }

    /// Notes for the trace and the meter that a resource's capacity has changed.
    fn trace_resource(&mut self, constraint: ConstraintId) {
        if let Some(trace) = &mut self.paje {
            trace.touched.push(constraint);
        }
        if let Some(meter) = &mut self.meter {
            meter.touched.push(constraint);
        }
    }

    /// Notes for them that the load of this variable's resources changes.
    fn trace_usage_of(&mut self, variable: VariableId) {
        if let Some(trace) = &mut self.paje {
            trace.touched.extend(self.solver.constraints_of(variable));
        }
        if let Some(meter) = &mut self.meter {
            meter.touched.extend(self.solver.constraints_of(variable));
        }
    }

    fn remove_variable(&mut self, variable: VariableId) {
        self.trace_usage_of(variable);
        self.solver.remove(variable);
    }

    pub fn host_of(&self, place: Place) -> HostId {
        match place {
            Place::Host(host) => host,
            Place::Vm(vm) => self.vm(vm).host,
        }
    }

    /// Why nothing can run there, if that is so.
    pub fn check_on(&self, place: Place) -> Result<(), Failure> {
        match place {
            Place::Host(host) if !self.hosts[host.index()].is_on => Err(Failure::HostOff),
            Place::Vm(vm) if self.vm(vm).state.is_off() => Err(Failure::VmOff),
            _ => Ok(()),
        }
    }

    /// Whether the place is a VM that exists but does not run just now.
    pub fn is_frozen(&self, place: Place) -> bool {
        matches!(place, Place::Vm(vm) if self.vm(vm).state.is_frozen())
    }
}
