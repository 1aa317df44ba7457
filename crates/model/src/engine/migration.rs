//! Live migration, as a sequence of ordinary flows.

use super::activity::{Owner, Work};
use super::network::Flow;
use super::vm::{VmId, VmState};
use super::{ActivityId, Engine};
use crate::{error::Failure, platform::HostId};

/// How a VM's memory gets to its new host.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Strategy {
    /// Copies memory while the VM runs, then what it dirtied meanwhile, until the rest is small.
    PreCopy {
        /// The VM is stopped once the rest can be sent in this many seconds.
        downtime: f64,
        /// The migration fails as [`Failure::Diverged`] if this many rounds do not get there.
        max_rounds: u32,
    },
    /// Moves the VM first, and then sends its memory once. The VM is lost if that fails.
    PostCopy {
        /// The fraction of its speed that the VM keeps while it waits for pages, from 0 to 1.
        pace: f64,
    },
}

impl Strategy {
    /// The default round limit.
    pub const MAX_ROUNDS: u32 = 10_000;

    /// Pre-copy with a downtime of 30 ms.
    pub fn pre_copy(max_rounds: u32) -> Self {
        Self::PreCopy {
            downtime: 0.03,
            max_rounds,
        }
    }
}

impl Default for Strategy {
    fn default() -> Self {
        Self::pre_copy(Self::MAX_ROUNDS)
    }
}

/// What a finished migration took.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct MigrationReport {
    /// From its start until the acknowledgement reached the source.
    pub seconds: f64,
    /// All that it sent.
    pub bytes: f64,
    /// How many copies were made while the VM ran.
    pub rounds: u32,
    /// How long the VM stood still.
    pub downtime_seconds: f64,
}

/// The send that is under way.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Copy,
    Switch,
    Fetch,
    Acknowledge,
}

#[derive(Debug)]
pub struct Migration {
    whole: ActivityId,
    source: HostId,
    destination: HostId,
    strategy: Strategy,
    started: f64,
    report: MigrationReport,
    step: Step,
    send: Option<ActivityId>,
    send_bytes: f64,
    send_started: f64,
    flops_before_send: f64,
}

impl Engine {
    /// On success the VM's `last_migration` holds the report.
    pub fn start_migration(
        &mut self,
        tag: u64,
        vm: VmId,
        destination: HostId,
        strategy: Strategy,
    ) -> ActivityId {
        let whole = self.start(Owner::Driver(tag), Work::Migration(vm), 0.0);
        if let Err(failure) = self.check_migration(vm, strategy) {
            self.abort(whole, failure);
            return whole;
        }
        self.vm_mut(vm).migration = Some(Box::new(Migration {
            whole,
            source: self.vm(vm).host,
            destination,
            strategy,
            started: self.now,
            report: MigrationReport::default(),
            step: Step::Copy,
            send: None,
            send_bytes: 0.0,
            send_started: self.now,
            flops_before_send: 0.0,
        }));
        match strategy {
            Strategy::PreCopy { .. } => self.send(vm, Step::Copy, self.vm(vm).spec.ram_bytes),
            Strategy::PostCopy { .. } => self.send(vm, Step::Switch, 0.0),
        }
        whole
    }

    fn check_migration(&self, vm: VmId, strategy: Strategy) -> Result<(), Failure> {
        self.check_on(vm.into())?;
        let vm = self.vm(vm);
        if vm.state != VmState::Running || vm.migration.is_some() {
            return Err(Failure::VmState);
        }
        let is_valid = match strategy {
            Strategy::PreCopy { downtime, .. } => downtime >= 0.0,
            Strategy::PostCopy { pace } => (0.0..=1.0).contains(&pace),
        };
        if is_valid && vm.spec.ram_bytes > 0.0 {
            Ok(())
        } else {
            Err(Failure::OutOfRange)
        }
    }

    fn send(&mut self, vm: VmId, step: Step, bytes: f64) {
        if step == Step::Switch {
            self.switch_state(vm, VmState::Switching);
        }
        let now = self.now;
        let flops = self.vm_flops(vm);
        let cap = self.vm(vm).spec.migration_speed;
        let Some(it) = &mut self.vm_mut(vm).migration else {
            return;
        };
        it.step = step;
        it.send_bytes = bytes;
        it.send_started = now;
        it.flops_before_send = flops;
        it.report.bytes += bytes;
        it.report.rounds += u32::from(matches!(step, Step::Copy | Step::Fetch));
        let ends = if step == Step::Acknowledge {
            [it.destination, it.source]
        } else {
            [it.source, it.destination]
        };
        let send = self.start(
            Owner::Migration(vm),
            Work::Flow(Flow::new(ends.map(Into::into), cap)),
            bytes,
        );
        // A send that fails at once has closed the migration.
        if let Some(it) = &mut self.vm_mut(vm).migration {
            it.send = Some(send);
        }
    }

    fn switch_state(&mut self, vm: VmId, to: VmState) {
        self.transition(vm, self.vm(vm).state, to)
            .expect("the VM is in its own state");
    }

    /// One of the migration's sends has ended.
    pub(super) fn continue_migration(&mut self, vm: VmId, result: Result<(), Failure>) {
        if let Err(failure) = result {
            return self.fail_migration(vm, failure);
        }
        let now = self.now;
        let Some(it) = &mut self.vm_mut(vm).migration else {
            return;
        };
        let elapsed = now - it.send_started;
        let sent = it.send_bytes;
        let destination = it.destination;
        let whole = it.whole;
        match (it.step, it.strategy) {
            (
                Step::Copy,
                Strategy::PreCopy {
                    downtime,
                    max_rounds,
                },
            ) => {
                let is_last = it.report.rounds >= max_rounds;
                let flops_before = it.flops_before_send;
                let dirty = self.dirtied_bytes(vm, self.vm_flops(vm) - flops_before);
                match dirty > (downtime * (sent / elapsed)).floor() {
                    true if is_last => self.fail_migration(vm, Failure::Diverged),
                    true => self.send(vm, Step::Copy, dirty),
                    false => self.send(vm, Step::Switch, dirty),
                }
            }
            (Step::Switch, strategy) => {
                it.report.downtime_seconds = elapsed;
                self.move_vm(vm, destination);
                if let Strategy::PostCopy { pace } = strategy {
                    self.vm_mut(vm).pace = pace;
                    self.switch_state(vm, VmState::Running);
                    self.send(vm, Step::Fetch, self.vm(vm).spec.ram_bytes);
                } else {
                    self.switch_state(vm, VmState::Running);
                    self.send(vm, Step::Acknowledge, 0.0);
                }
            }
            (Step::Acknowledge, _) => {
                let report = MigrationReport {
                    seconds: now - it.started,
                    ..it.report
                };
                self.vm_mut(vm).last_migration = Some(report);
                self.end(whole.slot, Ok(()));
            }
            _ => {
                self.vm_mut(vm).pace = 1.0;
                self.reweigh_vm(vm);
                self.send(vm, Step::Acknowledge, 0.0);
            }
        }
    }

    fn dirtied_bytes(&self, vm: VmId, flops: f64) -> f64 {
        let vm = self.vm(vm);
        let bytes_per_flop =
            vm.spec.dirty_bytes_per_second / self.hosts[vm.host.index()].nominal_speed;
        (bytes_per_flop * flops)
            .floor()
            .min(vm.spec.working_set_bytes)
            .min(vm.spec.ram_bytes)
    }

    pub(super) fn fail_migration(&mut self, vm: VmId, failure: Failure) {
        if let Some(migration) = &self.vm(vm).migration {
            self.abort(migration.whole, failure);
        }
    }

    /// The migration activity in `slot` has ended, in whichever way.
    pub(super) fn close_migration(&mut self, vm: VmId, slot: usize) {
        let Some(migration) = self
            .vm_mut(vm)
            .migration
            .take_if(|it| it.whole.slot == slot)
        else {
            return;
        };
        if let Some(send) = migration.send {
            self.abort(send, Failure::Cancelled);
        }
        self.vm_mut(vm).pace = 1.0;
        if migration.step == Step::Fetch {
            self.shut_down_vm(vm);
        } else if self.vm(vm).state == VmState::Switching {
            self.switch_state(vm, VmState::Running);
        }
    }
}
