//! Virtual machines: their life cycle, and their share of a host.

use super::activity::Work;
use super::migration::{Migration, MigrationReport};
use super::solver::{ConstraintId, VariableId};
use super::{ActivityId, Consumer, Engine, Event, Place};
use crate::{error::Failure, platform::HostId};

/// A VM of one simulation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VmId(pub(crate) u32);

/// Where a VM is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum VmState {
    /// Created or shut down. It can be started.
    Off,
    /// Its activities progress.
    Running,
    /// Its activities are frozen.
    Suspended,
    /// Frozen like a suspended one, but it outlives its host and can be restored on any.
    Saved,
    /// Frozen for the last step of a migration.
    Switching,
    /// Gone for good.
    Destroyed,
}

impl VmState {
    pub(super) fn is_off(self) -> bool {
        matches!(self, Self::Off | Self::Destroyed)
    }

    pub(super) fn is_frozen(self) -> bool {
        matches!(self, Self::Suspended | Self::Saved | Self::Switching)
    }
}

/// A VM's parameters. Caps may be infinite, and are by default.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct VmSpec {
    /// Virtual cores. 1 by default.
    pub cores: u32,
    /// A cap on the whole VM, in flop/s.
    pub bound: f64,
    /// A cap on each core, in flop/s.
    pub core_bound: f64,
    /// Its share of a contended host grows with this. 1 by default.
    pub priority: f64,
    /// The host's cores over which its load is spread evenly. Empty for any; emptied when it moves.
    pub affinity: Vec<u32>,
    /// What a migration sends first. It must be above 0 to migrate.
    pub ram_bytes: f64,
    /// A cap on each later round of a migration, besides `ram_bytes`.
    pub working_set_bytes: f64,
    /// A cap on a migration's transfers, in bytes/s.
    pub migration_speed: f64,
    /// The bytes/s that one fully busy core dirties.
    pub dirty_bytes_per_second: f64,
}

impl Default for VmSpec {
    fn default() -> Self {
        Self {
            cores: 1,
            bound: f64::INFINITY,
            core_bound: f64::INFINITY,
            priority: 1.0,
            affinity: Vec::new(),
            ram_bytes: 0.0,
            working_set_bytes: f64::INFINITY,
            migration_speed: f64::INFINITY,
            dirty_bytes_per_second: 0.0,
        }
    }
}

impl VmSpec {
    fn check(&self, host_cores: u32) -> Result<(), Failure> {
        let amounts = [
            self.bound,
            self.core_bound,
            self.ram_bytes,
            self.working_set_bytes,
            self.dirty_bytes_per_second,
        ];
        let is_valid = amounts.iter().all(|&amount| amount >= 0.0)
            && (self.cores > 0 && self.priority > 0.0 && self.migration_speed > 0.0)
            && self.affinity.iter().all(|&core| core < host_cores);
        if is_valid {
            Ok(())
        } else {
            Err(Failure::OutOfRange)
        }
    }
}

#[derive(Debug)]
pub struct Vm {
    pub spec: VmSpec,
    pub host: HostId,
    pub state: VmState,
    pub last_migration: Option<MigrationReport>,
    /// Among its tasks. Its capacity is the rate of `variable`.
    pub(super) constraint: ConstraintId,
    /// On its host, while it has a running thread.
    variable: Option<VariableId>,
    pub(super) threads: u64,
    pub(super) activities: Vec<usize>,
    pub(super) settled_flops: f64,
    pub(super) migration: Option<Box<Migration>>,
    /// Below 1 while a post-copy migration makes it wait for pages.
    pub(super) pace: f64,
}

impl Engine {
    pub fn vm(&self, vm: VmId) -> &Vm {
        &self.vms[vm.0 as usize]
    }

    pub fn has_vms(&self) -> bool {
        !self.vms.is_empty()
    }

    pub(super) fn vm_mut(&mut self, vm: VmId) -> &mut Vm {
        &mut self.vms[vm.0 as usize]
    }

    /// Creates a VM that is off.
    pub fn create_vm(&mut self, host: HostId, spec: VmSpec) -> Result<VmId, Failure> {
        spec.check(self.hosts[host.index()].cores)?;
        self.vms.push(Vm {
            spec,
            host,
            state: VmState::Off,
            last_migration: None,
            constraint: self.solver.add_constraint(0.0, false),
            variable: None,
            threads: 0,
            activities: Vec::new(),
            settled_flops: 0.0,
            migration: None,
            pace: 1.0,
        });
        Ok(VmId(self.vms.len() as u32 - 1))
    }

    /// Creates a VM and starts it.
    pub fn boot_vm(&mut self, host: HostId, spec: VmSpec) -> Result<VmId, Failure> {
        let vm = self.create_vm(host, spec)?;
        self.start_vm(vm)?;
        Ok(vm)
    }

    pub fn configure_vm(
        &mut self,
        vm: VmId,
        change: impl FnOnce(&mut VmSpec),
    ) -> Result<(), Failure> {
        let mut spec = self.vm(vm).spec.clone();
        change(&mut spec);
        spec.check(self.hosts[self.vm(vm).host.index()].cores)?;
        if spec.affinity != self.vm(vm).spec.affinity {
            self.leave_host(vm);
        }
        self.vm_mut(vm).spec = spec;
        self.reweigh_vm(vm);
        Ok(())
    }

    pub fn start_vm(&mut self, vm: VmId) -> Result<(), Failure> {
        self.check_on(self.vm(vm).host.into())?;
        self.transition(vm, VmState::Off, VmState::Running)
    }

    pub fn suspend_vm(&mut self, vm: VmId) -> Result<(), Failure> {
        self.transition(vm, VmState::Running, VmState::Suspended)
    }

    pub fn resume_vm(&mut self, vm: VmId) -> Result<(), Failure> {
        self.transition(vm, VmState::Suspended, VmState::Running)
    }

    pub fn save_vm(&mut self, vm: VmId) -> Result<(), Failure> {
        if self.vm(vm).migration.is_some() {
            return Err(Failure::VmState);
        }
        self.transition(vm, VmState::Running, VmState::Saved)
    }

    pub fn restore_vm(&mut self, vm: VmId, host: HostId) -> Result<(), Failure> {
        self.check_on(host.into())?;
        if self.vm(vm).state == VmState::Saved {
            self.move_vm(vm, host);
        }
        self.transition(vm, VmState::Saved, VmState::Running)
    }

    /// Fails the VM's activities and its migration.
    pub fn shut_down_vm(&mut self, vm: VmId) {
        if self.vm(vm).state.is_off() {
            return;
        }
        self.vm_mut(vm).state = VmState::Off;
        self.events.push_back(Event::WentOff(vm.into()));
        self.fail_migration(vm, Failure::VmOff);
        for id in self.activities_of(vm) {
            self.abort(id, Failure::VmOff);
        }
    }

    pub fn destroy_vm(&mut self, vm: VmId) {
        self.shut_down_vm(vm);
        self.vm_mut(vm).state = VmState::Destroyed;
    }

    /// Puts the VM on another host at once.
    pub fn move_vm(&mut self, vm: VmId, host: HostId) {
        if self.vm(vm).host != host {
            self.leave_host(vm);
            self.vm_mut(vm).host = host;
            self.vm_mut(vm).spec.affinity.clear();
            self.reweigh_vm(vm);
        }
    }

    /// All flops that the VM has computed.
    pub fn vm_flops(&self, vm: VmId) -> f64 {
        let activities = self
            .vm(vm)
            .activities
            .iter()
            .map(|&slot| &self.activities[slot]);
        let computations = activities.filter(|activity| matches!(activity.work, Work::Compute(..)));
        self.vm(vm).settled_flops
            + computations
                .map(|activity| self.progress(activity))
                .sum::<f64>()
    }

    pub(super) fn lose_vms_on(&mut self, host: HostId) {
        for vm in (0..self.vms.len() as u32).map(VmId) {
            if self.vm(vm).host == host && self.vm(vm).state != VmState::Saved {
                self.shut_down_vm(vm);
            }
        }
    }

    fn activities_of(&self, vm: VmId) -> Vec<ActivityId> {
        let id = |&slot: &usize| ActivityId {
            serial: self.activities[slot].serial,
            slot,
        };
        let mut ids: Vec<_> = self.vm(vm).activities.iter().map(id).collect();
        ids.sort_unstable();
        ids
    }

    pub(super) fn transition(
        &mut self,
        vm: VmId,
        from: VmState,
        to: VmState,
    ) -> Result<(), Failure> {
        if self.vm(vm).state != from {
            return self.check_on(Place::Vm(vm)).and(Err(Failure::VmState));
        }
        self.vm_mut(vm).state = to;
        if from.is_frozen() && to == VmState::Running {
            self.events.push_back(Event::Resumed(vm));
        }
        for id in self.activities_of(vm) {
            if self.is_live(id) {
                self.freeze_or_thaw(id.slot);
            }
        }
        Ok(())
    }

    pub(super) fn vm_core_speed(&self, vm: VmId) -> f64 {
        let vm = self.vm(vm);
        self.hosts[vm.host.index()].speed.min(vm.spec.core_bound) * vm.pace
    }

    /// Updates the VM's claim on its host, and the bounds of its tasks.
    pub(super) fn reweigh_vm(&mut self, vm: VmId) {
        self.share_vm(vm);
        for at in 0..self.vm(vm).activities.len() {
            self.reweigh_computation(self.vm(vm).activities[at]);
        }
    }

    /// Updates the VM's claim on its host: that of one task with a thread for each busy core.
    pub(super) fn share_vm(&mut self, vm: VmId) {
        self.stop_integrating(self.vm(vm).host);
        let it = self.vm(vm);
        let busy = it.threads.min(it.spec.cores.into()) as f64;
        let weight = 1.0 / (busy * it.spec.priority);
        let bound = it.spec.bound.min(busy * self.vm_core_speed(vm));
        match it.variable {
            _ if busy == 0.0 => self.leave_host(vm),
            Some(variable) => self.solver.update(variable, weight, bound),
            None => {
                let host = it.host;
                let cores = it.spec.affinity.clone();
                let mut uses = vec![(self.hosts[host.index()].constraint, 1.0)];
                uses.extend(
                    cores
                        .iter()
                        .map(|&core| (self.core_constraint(host, core), 1.0 / cores.len() as f64)),
                );
                self.vm_mut(vm).variable =
                    Some(
                        self.solver
                            .add(Consumer::Vm(vm), weight, bound, uses.into_iter()),
                    );
            }
        }
    }

    fn leave_host(&mut self, vm: VmId) {
        if let Some(variable) = self.vm_mut(vm).variable.take() {
            self.remove_variable(variable);
            self.solver.set_capacity(self.vm(vm).constraint, 0.0);
        }
    }

    fn core_constraint(&mut self, host: HostId, core: u32) -> ConstraintId {
        let host = &mut self.hosts[host.index()];
        host.pinned_cores
            .iter()
            .find(|it| it.0 == core)
            .map(|it| it.1)
            .unwrap_or_else(|| {
                let constraint = self.solver.add_constraint(host.speed, false);
                host.pinned_cores.push((core, constraint));
                constraint
            })
    }
}
