//! Hosts, and computations on them and in their VMs.

use super::activity::{Owner, Phase, Work};
use super::solver::{ConstraintId, VariableId};
use super::{ActivityId, Consumer, Engine, Event, Place};
use crate::{error::Failure, platform::HostId};

/// Work for a CPU.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Computation {
    /// For each thread.
    pub flops: f64,
    /// How many cores it can use at once.
    pub threads: u32,
    /// Its share of a contended CPU grows with this.
    pub priority: f64,
    /// A cap on all threads together, in flop/s.
    pub bound: f64,
}

impl Computation {
    /// One thread of priority 1 without a bound.
    pub fn new(flops: f64) -> Self {
        Self {
            flops,
            threads: 1,
            priority: 1.0,
            bound: f64::INFINITY,
        }
    }
}

#[derive(Debug)]
pub struct Host {
    pub nominal_speed: f64,
    /// Of one core, with the profile's scale.
    pub speed: f64,
    /// The speed profile that is integrated instead of played, and so leaves `speed` nominal.
    pub integrated: Option<usize>,
    pub cores: u32,
    pub is_on: bool,
    pub constraint: ConstraintId,
    /// The constraints of the single cores to which a VM has been pinned.
    pub pinned_cores: Vec<(u32, ConstraintId)>,
}

impl Engine {
    /// Adds a host. One that the platform does not have can compute but not communicate.
    pub fn add_host(&mut self, speed: f64, cores: u32) -> HostId {
        let constraint = self.solver.add_constraint(speed * f64::from(cores), false);
        self.hosts.push(Host {
            nominal_speed: speed,
            speed,
            integrated: None,
            cores,
            is_on: true,
            constraint,
            pinned_cores: Vec::new(),
        });
        HostId(self.hosts.len() as u32 - 1)
    }

    /// The flop/s that the host delivers, as of the last [`Self::share_resources`].
    pub fn host_load(&self, host: HostId) -> f64 {
        self.solver.load(self.hosts[host.index()].constraint)
    }

    pub fn start_computation(
        &mut self,
        tag: u64,
        place: Place,
        computation: Computation,
    ) -> ActivityId {
        let is_valid =
            computation.threads > 0 && computation.priority > 0.0 && computation.bound >= 0.0;
        let flops = if is_valid {
            computation.flops * f64::from(computation.threads)
        } else {
            f64::NAN
        };
        self.start(Owner::Driver(tag), Work::Compute(place, computation), flops)
    }

    fn weight_and_bound(&self, place: Place, computation: Computation) -> (f64, f64) {
        let core_speed = match place {
            Place::Host(host) => self.hosts[host.index()].speed,
            Place::Vm(vm) => self.vm_core_speed(vm),
        };
        let threads = f64::from(computation.threads);
        (
            1.0 / (threads * computation.priority),
            computation.bound.min(threads * core_speed),
        )
    }

    pub(super) fn enter_cpu(
        &mut self,
        slot: usize,
        place: Place,
        computation: Computation,
    ) -> VariableId {
        if computation.bound.is_finite() {
            self.stop_integrating(self.host_of(place));
        }
        let constraint = match place {
            Place::Host(host) => self.hosts[host.index()].constraint,
            Place::Vm(vm) => {
                self.vm_mut(vm).threads += u64::from(computation.threads);
                self.share_vm(vm);
                self.vm(vm).constraint
            }
        };
        let (weight, bound) = self.weight_and_bound(place, computation);
        self.solver.add(
            Consumer::Activity(slot),
            weight,
            bound,
            [(constraint, 1.0)].into_iter(),
        )
    }

    pub(super) fn reweigh_computation(&mut self, slot: usize) {
        let activity = &self.activities[slot];
        if let (&Work::Compute(place, computation), Phase::Running(variable)) =
            (&activity.work, activity.phase)
        {
            let (weight, bound) = self.weight_and_bound(place, computation);
            self.solver.update(variable, weight, bound);
        }
    }

    pub(super) fn scale_speed(&mut self, host: HostId, scale: f64) {
        let it = &mut self.hosts[host.index()];
        it.speed = it.nominal_speed * scale;
        self.solver
            .set_capacity(it.constraint, it.speed * f64::from(it.cores));
        for &(_, core) in &it.pinned_cores {
            self.solver.set_capacity(core, it.speed);
        }
        let constraint = it.constraint;
        self.trace_resource(constraint);
        for consumer in self.solver.owners(constraint) {
            match consumer {
                Consumer::Activity(slot) => self.reweigh_computation(slot),
                Consumer::Vm(vm) => self.reweigh_vm(vm),
            }
        }
    }

    pub(super) fn switch_host(&mut self, host: HostId, is_on: bool) {
        let was_on = std::mem::replace(&mut self.hosts[host.index()].is_on, is_on);
        if is_on || !was_on {
            return;
        }
        self.events.push_back(Event::WentOff(host.into()));
        let victims = self.select(|activity| {
            let crosses =
                matches!(&activity.work, Work::Flow(flow) if flow.hosts.contains(&Some(host)));
            crosses || activity.places().any(|place| place == Place::Host(host))
        });
        for id in victims {
            self.abort(id, Failure::HostOff);
        }
        self.lose_vms_on(host);
    }
}
