//! Keeps actors and their operations, and turns the engine's events into wake-ups.

use super::footprint::{Footprint, OperationId, Resource};
use super::mailbox::Post;
use crate::engine::{ActivityId, Engine, Event, Place, vm::VmId};
use crate::error::{Failure, Result};
use crate::{platform::Platform, vm::MigrationReport};
use slab::Slab;
use std::{any::Any, collections::VecDeque, pin::Pin};

pub type Body = Pin<Box<dyn Future<Output = Result<(), Failure>>>>;

pub struct Actor {
    name: String,
    pub place: Place,
    /// Absent while it runs.
    body: Option<Body>,
    is_alive: bool,
    is_suspended: bool,
    is_queued: bool,
    /// The operations that it started and that have not ended.
    operations: Vec<usize>,
    /// How many it has started in all.
    opened: u32,
    joiners: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Task {
    Compute,
    Sleep,
    Disk,
    Send { mailbox: u32, bytes: f64, cap: f64 },
    Receive { mailbox: u32 },
    Join(u32),
    Migrate(VmId),
}

pub struct Slot {
    pub task: Task,
    pub owner: u32,
    /// Its position among the owner's operations.
    number: u32,
    /// Who to wake at its end.
    pub waiter: Option<u32>,
    pub activity: Option<ActivityId>,
    /// The other side of a transfer.
    pub peer: Option<usize>,
    pub value: Option<Box<dyn Any>>,
    pub result: Option<Result<(), Failure>>,
    /// The handle, and the engine while it has an activity with this tag, each keep the slot.
    pub holders: u8,
}

impl Slot {
    pub fn id(&self) -> OperationId {
        OperationId {
            actor: self.owner,
            number: self.number,
        }
    }
}

pub struct Kernel {
    pub engine: Engine,
    pub actors: Vec<Actor>,
    pub slots: Slab<Slot>,
    pub post: Post,
    pub current: u32,
    living: usize,
    queue: VecDeque<u32>,
    /// Bodies and messages to drop once the kernel is no longer borrowed.
    pub dead: Vec<Box<dyn Any>>,
    pub failures: Vec<(String, Failure)>,
    /// What the present step has touched, while the model checker runs it.
    pub footprint: Option<Footprint>,
}

impl Kernel {
    pub fn new(platform: &Platform) -> Self {
        let (actors, slots, post, queue, dead, failures) = Default::default();
        Self {
            engine: Engine::new(platform),
            actors,
            slots,
            post,
            current: 0,
            living: 0,
            queue,
            dead,
            failures,
            footprint: None,
        }
    }

    pub fn add_actor(&mut self, name: &str, place: Place) -> u32 {
        let name = name.into();
        let operations = Vec::new();
        let joiners = Vec::new();
        let is_alive = true;
        let is_suspended = false;
        let is_queued = false;
        self.actors.push(Actor {
            name,
            place,
            body: None,
            is_alive,
            is_suspended,
            is_queued,
            operations,
            opened: 0,
            joiners,
        });
        self.touch(Resource::Spawning);
        self.living += 1;
        let actor = self.actors.len() as u32 - 1;
        self.wake(actor);
        if let failure @ Err(_) = self.engine.check_on(place) {
            self.end_actor(actor, failure);
        }
        actor
    }

    fn wake(&mut self, actor: u32) {
        self.touch(Resource::Actor(actor));
        let is_queued = &mut self.actors[actor as usize].is_queued;
        if !*is_queued {
            *is_queued = true;
            self.queue.push_back(actor);
        }
    }

    /// The next actor to run, with its body. Moves time on if none is ready.
    pub fn next_actor(&mut self) -> Result<Option<(u32, Body)>> {
        while self.living > 0 {
            if let Some(event) = self.engine.pending_event() {
                self.handle(event);
            } else if let Some(number) = self.queue.pop_front() {
                if let Some(body) = self.take_turn(number) {
                    return Ok(Some((number, body)));
                }
            } else if let Some(event) = self.engine.next_event()? {
                self.handle(event);
            } else {
                break;
            }
        }
        Ok(None)
    }

    /// The body of an actor that has been woken, unless it is frozen or has ended.
    pub fn take_turn(&mut self, number: u32) -> Option<Body> {
        let actor = &mut self.actors[number as usize];
        actor.is_queued = false;
        let is_frozen = actor.is_suspended || self.engine.is_frozen(actor.place);
        let body = actor.body.take_if(|_| !is_frozen)?;
        self.current = number;
        Some(body)
    }

    /// The actors that could take a turn.
    pub fn ready_actors(&self) -> impl Iterator<Item = u32> {
        let is_ready =
            |actor: &Actor| actor.is_queued && actor.body.is_some() && !actor.is_suspended;
        (0..)
            .zip(&self.actors)
            .filter(move |it| is_ready(it.1))
            .map(|it| it.0)
    }

    /// Empty once the actor has ended.
    pub fn name(&self, actor: u32) -> &str {
        &self.actors[actor as usize].name
    }

    pub fn put_back(&mut self, actor: u32, body: Body) {
        match &mut self.actors[actor as usize] {
            actor if actor.is_alive => actor.body = Some(body),
            _ => self.dead.push(Box::new(body)),
        }
    }

    pub fn take_bodies(&mut self) -> impl Any + use<> {
        let bodies: Vec<_> = self
            .actors
            .iter_mut()
            .filter_map(|actor| actor.body.take())
            .collect();
        (bodies, std::mem::take(&mut self.dead))
    }

    pub fn handle(&mut self, event: Event) {
        match event {
            Event::Ended(tag, result) => {
                let slot = tag as usize;
                if let Task::Migrate(vm) = self.slots[slot].task {
                    let report: MigrationReport =
                        self.engine.vm(vm).last_migration.unwrap_or_default();
                    self.slots[slot].value = Some(Box::new(report));
                }
                self.conclude(slot, result);
                self.release(slot);
            }
            Event::WentOff(place) => {
                let failure = if matches!(place, Place::Vm(_)) {
                    Failure::VmOff
                } else {
                    Failure::HostOff
                };
                for actor in self.actors_at(place) {
                    self.end_actor(actor, Err(failure));
                }
            }
            Event::Resumed(vm) => {
                for actor in self.actors_at(vm.into()) {
                    self.wake(actor);
                }
            }
        }
    }

    fn actors_at(&self, place: Place) -> Vec<u32> {
        (0..)
            .zip(&self.actors)
            .filter(|(_, it)| it.place == place && it.is_alive)
            .map(|it| it.0)
            .collect()
    }

    /// Its unfinished operations fail with it.
    pub fn end_actor(&mut self, number: u32, result: Result<(), Failure>) {
        self.touch(Resource::Actor(number));
        let actor = &mut self.actors[number as usize];
        if !actor.is_alive {
            return;
        }
        actor.is_alive = false;
        self.living -= 1;
        let name = std::mem::take(&mut actor.name);
        self.failures
            .extend(result.err().map(|failure| (name, failure)));
        self.dead
            .extend(actor.body.take().map(|body| Box::new(body) as Box<dyn Any>));
        let operations = std::mem::take(&mut actor.operations);
        let joiners = std::mem::take(&mut actor.joiners);
        let failure = self
            .engine
            .check_on(actor.place)
            .err()
            .unwrap_or(Failure::Cancelled);
        for slot in operations {
            self.conclude(slot, Err(failure));
        }
        for slot in joiners {
            self.conclude(slot, Ok(()));
        }
    }

    /// Freezes or thaws the actor, its computations and its transfers. Its sleeps go on.
    pub fn set_suspended(&mut self, actor: u32, is_suspended: bool) {
        self.touch(Resource::Everything);
        self.actors[actor as usize].is_suspended = is_suspended;
        for slot in self.actors[actor as usize].operations.clone() {
            self.pause_with_owners(slot);
        }
        self.wake(actor);
    }

    pub fn pause_with_owners(&mut self, slot: usize) {
        let it = &self.slots[slot];
        let sides = [Some(slot), it.peer].into_iter().flatten();
        let is_paused = sides
            .map(|side| self.slots[side].owner)
            .any(|it| self.actors[it as usize].is_suspended);
        if let Some(activity) = it.activity.filter(|_| it.task != Task::Sleep) {
            self.engine.set_paused(activity, is_paused);
        }
    }

    pub fn open(&mut self, owner: u32, task: Task, value: Option<Box<dyn Any>>) -> usize {
        let opened = &mut self.actors[owner as usize].opened;
        let number = std::mem::replace(opened, opened.wrapping_add(1));
        let slot = Slot {
            task,
            owner,
            number,
            waiter: None,
            activity: None,
            peer: None,
            value,
            result: None,
            holders: 1,
        };
        let slot = self.slots.insert(slot);
        self.actors[owner as usize].operations.push(slot);
        self.note_opening(slot);
        match task {
            _ if !self.actors[owner as usize].is_alive => {
                self.conclude(slot, Err(Failure::Cancelled))
            }
            Task::Join(other) if self.actors[other as usize].is_alive => {
                self.actors[other as usize].joiners.push(slot)
            }
            Task::Join(_) => self.conclude(slot, Ok(())),
            Task::Send { mailbox, .. } | Task::Receive { mailbox } => self.meet(mailbox, slot),
            _ => {}
        }
        slot
    }

    /// Has the engine carry out the operation. `start` gets the tag to use.
    pub fn delegate(&mut self, slot: usize, start: impl FnOnce(&mut Engine, u64) -> ActivityId) {
        if self.slots[slot].result.is_none() {
            let activity = start(&mut self.engine, slot as u64);
            self.slots[slot].activity = Some(activity);
            self.slots[slot].holders += 1;
        }
    }

    /// Ends an operation and the other side of its transfer, unless it has ended already.
    pub fn conclude(&mut self, slot: usize, result: Result<(), Failure>) {
        self.touch_operation(slot);
        if self.slots[slot].result.is_some() {
            return;
        }
        self.note_end(slot, result.is_err());
        let it = &mut self.slots[slot];
        it.result = Some(result);
        let task = it.task;
        let owner = it.owner;
        let waiter = it.waiter;
        let activity = it.activity;
        let peer = it.peer;
        self.actors[owner as usize]
            .operations
            .retain(|&it| it != slot);
        match task {
            Task::Join(other) => self.actors[other as usize].joiners.retain(|&it| it != slot),
            Task::Send { mailbox, .. } | Task::Receive { mailbox } if peer.is_none() => {
                self.post.withdraw(mailbox, slot)
            }
            _ => {}
        }
        if let (Some(activity), Err(failure)) = (activity, result) {
            self.engine.abort(activity, failure);
        }
        if let Some(waiter) = waiter {
            self.wake(waiter);
        }
        if let Some(peer) = peer {
            self.conclude(peer, result);
        }
    }

    pub fn release(&mut self, slot: usize) {
        self.slots[slot].holders -= 1;
        if self.slots[slot].holders == 0 {
            self.dead.extend(self.slots.remove(slot).value);
        }
    }

    /// Says what each living actor waits for.
    pub fn blocked(&self) -> Vec<String> {
        let describe = |&slot: &usize| match self.slots[slot].task {
            Task::Compute => "to compute".into(),
            Task::Sleep => "to wake".into(),
            Task::Disk => "for a disk".into(),
            Task::Migrate(_) => "for a migration".into(),
            Task::Send { mailbox, .. } => format!("to send to `{}`", self.post.name(mailbox)),
            Task::Receive { mailbox } => format!("to receive from `{}`", self.post.name(mailbox)),
            Task::Join(other) => format!("for `{}` to end", self.actors[other as usize].name),
        };
        let report = |actor: &Actor| match &actor.operations[..] {
            _ if actor.is_suspended || self.engine.is_frozen(actor.place) => {
                format!("`{}` is suspended", actor.name)
            }
            [] => format!("`{}` waits for something that it did not start", actor.name),
            slots => format!(
                "`{}` waits {}",
                actor.name,
                slots.iter().map(describe).collect::<Vec<_>>().join(" or ")
            ),
        };
        self.actors
            .iter()
            .filter(|actor| actor.is_alive)
            .map(report)
            .collect()
    }
}
