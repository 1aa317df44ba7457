//! The life cycle of a VM, as actors drive it.

use super::{Context, Operation, Place, Shared, kernel::Task};
use crate::vm::{MigrationReport, Strategy, VmId, VmSpec, VmState};
use crate::{error::Failure, platform::HostId};

/// A handle on a VM. Everything but migration takes no time.
#[derive(Clone)]
pub struct Vm {
    pub(super) kernel: Shared,
    pub(super) id: VmId,
}

impl From<&Vm> for Place {
    fn from(vm: &Vm) -> Self {
        Self::Vm(vm.id)
    }
}

impl Vm {
    /// Where it is in its life.
    pub fn state(&self) -> VmState {
        self.kernel.borrow().engine.vm(self.id).state
    }

    /// The host that it is on.
    pub fn host(&self) -> HostId {
        self.kernel.borrow().engine.vm(self.id).host
    }

    /// Changes its bound, priority, affinity or any other parameter.
    pub fn configure(&self, change: impl FnOnce(&mut VmSpec)) -> Result<(), Failure> {
        let mut spec = self.kernel.borrow().engine.vm(self.id).spec.clone();
        change(&mut spec);
        self.kernel
            .borrow_mut()
            .engine
            .configure_vm(self.id, |old| *old = spec)
    }

    /// Starts a VM that is off.
    pub fn start(&self) -> Result<(), Failure> {
        self.kernel.borrow_mut().engine.start_vm(self.id)
    }

    /// Freezes a running VM's actors, computations and transfers.
    pub fn suspend(&self) -> Result<(), Failure> {
        self.kernel.borrow_mut().engine.suspend_vm(self.id)
    }

    /// Undoes [`Self::suspend`].
    pub fn resume(&self) -> Result<(), Failure> {
        self.kernel.borrow_mut().engine.resume_vm(self.id)
    }

    /// Freezes a running VM and takes it off its host, whose failure it then survives.
    pub fn save(&self) -> Result<(), Failure> {
        self.kernel.borrow_mut().engine.save_vm(self.id)
    }

    /// Lets a saved VM go on, on any host.
    pub fn restore(&self, host: HostId) -> Result<(), Failure> {
        self.kernel.borrow_mut().engine.restore_vm(self.id, host)
    }

    /// Ends its actors and fails its activities. It can be started again.
    pub fn shut_down(&self) {
        self.kernel.borrow_mut().engine.shut_down_vm(self.id);
    }

    /// Shuts it down for good.
    pub fn destroy(&self) {
        self.kernel.borrow_mut().engine.destroy_vm(self.id);
    }

    /// Moves it to `destination` while it runs. The operation belongs to the calling actor.
    pub fn migrate(&self, destination: HostId, strategy: Strategy) -> Operation<MigrationReport> {
        let caller = Context {
            kernel: self.kernel.clone(),
            actor: self.kernel.borrow().current,
        };
        caller.delegate(Task::Migrate(self.id), |engine, tag| {
            engine.start_migration(tag, self.id, destination, strategy)
        })
    }
}
