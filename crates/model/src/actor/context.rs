//! What an actor can do.

use super::footprint::{self, Resource};
use super::kernel::Task;
use super::{ActorId, Computation, Mailbox, Operation, Place, Shared, Vm};
use crate::engine::{ActivityId, Engine, disk::Direction};
use crate::{
    error::Failure,
    platform::{DiskId, HostId},
    vm::VmSpec,
};
use std::any::Any;

/// An actor's access to the simulation. Operations start when they are called, not when awaited.
#[derive(Clone)]
pub struct Context {
    pub(super) kernel: Shared,
    pub(super) actor: u32,
}

pub(super) fn spawn<F>(
    kernel: &Shared,
    name: &str,
    place: Place,
    body: impl FnOnce(Context) -> F,
) -> ActorId
where
    F: Future<Output = Result<(), Failure>> + 'static,
{
    let actor = kernel.borrow_mut().add_actor(name, place);
    let body = Box::pin(body(Context {
        kernel: kernel.clone(),
        actor,
    }));
    kernel.borrow_mut().put_back(actor, body);
    ActorId(actor)
}

impl Context {
    /// The simulated date, in seconds.
    pub fn now(&self) -> f64 {
        self.kernel.borrow().engine.now()
    }

    /// Where the actor lives.
    pub fn place(&self) -> Place {
        self.kernel.borrow().actors[self.actor as usize].place
    }

    fn open<T: 'static>(&self, task: Task, value: Option<Box<dyn Any>>) -> Operation<T> {
        Operation::new(
            &self.kernel,
            self.kernel.borrow_mut().open(self.actor, task, value),
        )
    }

    pub(super) fn delegate<T: 'static>(
        &self,
        task: Task,
        start: impl FnOnce(&mut Engine, u64) -> ActivityId,
    ) -> Operation<T> {
        let mut kernel = self.kernel.borrow_mut();
        let slot = kernel.open(self.actor, task, None);
        kernel.delegate(slot, start);
        kernel.pause_with_owners(slot);
        Operation::new(&self.kernel, slot)
    }

    /// Computes on one core.
    pub fn compute(&self, flops: f64) -> Operation<()> {
        self.compute_with(Computation::new(flops))
    }

    /// Computes with threads, a priority or a bound.
    pub fn compute_with(&self, computation: Computation) -> Operation<()> {
        let place = self.place();
        self.delegate(Task::Compute, |engine, tag| {
            engine.start_computation(tag, place, computation)
        })
    }

    /// Lets time pass.
    pub fn sleep(&self, seconds: f64) -> Operation<()> {
        self.delegate(Task::Sleep, |engine, tag| engine.start_timer(tag, seconds))
    }

    /// Reads from a disk. For one on another host, the network is not counted.
    pub fn read(&self, disk: DiskId, bytes: f64) -> Operation<()> {
        self.delegate(Task::Disk, |engine, tag| {
            engine.start_access(tag, disk, Direction::Read, bytes)
        })
    }

    /// Writes to a disk.
    pub fn write(&self, disk: DiskId, bytes: f64) -> Operation<()> {
        self.delegate(Task::Disk, |engine, tag| {
            engine.start_access(tag, disk, Direction::Write, bytes)
        })
    }

    /// Tells the [model checker](super::check) that the actor reads or writes state which it shares
    /// with others under this name, so that the order of those accesses matters.
    pub fn touch(&self, name: &str) {
        let mut kernel = self.kernel.borrow_mut();
        if kernel.footprint.is_some() {
            kernel.touch(Resource::Named(footprint::hash(name)));
        }
    }

    pub(crate) fn private_mailbox<T>(&self, name: &str) -> Mailbox<T> {
        self.kernel.borrow_mut().post.private_mailbox(name)
    }

    /// Whether no send and no receive waits in it.
    pub(crate) fn is_vacant<T>(&self, mailbox: Mailbox<T>) -> bool {
        self.kernel.borrow().post.is_vacant(mailbox.0)
    }

    /// The mailbox with this name for messages of type `T`.
    pub fn mailbox<T: 'static>(&self, name: &str) -> Mailbox<T> {
        self.kernel.borrow_mut().post.mailbox(name)
    }

    /// Sends a message that weighs `bytes`. It ends when the receiver has it.
    pub fn send<T: 'static>(&self, mailbox: Mailbox<T>, message: T, bytes: f64) -> Operation<()> {
        self.send_capped(mailbox, message, bytes, f64::INFINITY)
    }

    /// As [`Self::send`], at no more than `cap` bytes/s.
    pub fn send_capped<T: 'static>(
        &self,
        mailbox: Mailbox<T>,
        message: T,
        bytes: f64,
        cap: f64,
    ) -> Operation<()> {
        self.open(
            Task::Send {
                mailbox: mailbox.0,
                bytes,
                cap,
            },
            Some(Box::new(message)),
        )
    }

    /// Receives the next message.
    pub fn receive<T: 'static>(&self, mailbox: Mailbox<T>) -> Operation<T> {
        self.open(Task::Receive { mailbox: mailbox.0 }, None)
    }

    /// Adds an actor, which first runs when this one waits.
    pub fn spawn<F>(
        &self,
        name: &str,
        place: impl Into<Place>,
        body: impl FnOnce(Context) -> F,
    ) -> ActorId
    where
        F: Future<Output = Result<(), Failure>> + 'static,
    {
        spawn(&self.kernel, name, place.into(), body)
    }

    /// Waits for an actor to end, in whichever way.
    pub fn join(&self, actor: ActorId) -> Operation<()> {
        self.open(Task::Join(actor.0), None)
    }

    /// Ends an actor and cancels its operations.
    pub fn kill(&self, actor: ActorId) {
        self.kernel.borrow_mut().end_actor(actor.0, Ok(()));
    }

    /// Freezes an actor with its computations and transfers. Its sleeps go on.
    pub fn suspend(&self, actor: ActorId) {
        self.kernel.borrow_mut().set_suspended(actor.0, true);
    }

    /// Undoes [`Self::suspend`].
    pub fn resume(&self, actor: ActorId) {
        self.kernel.borrow_mut().set_suspended(actor.0, false);
    }

    /// Creates a VM, which is off until it is started.
    pub fn create_vm(&self, host: HostId, spec: VmSpec) -> Result<Vm, Failure> {
        let id = self.kernel.borrow_mut().engine.create_vm(host, spec)?;
        Ok(Vm {
            kernel: self.kernel.clone(),
            id,
        })
    }
}
