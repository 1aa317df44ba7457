//! What a step of the simulation has touched, for the model checker. Two steps that touch nothing
//! in common give the same state in either order.

use super::kernel::{Kernel, Task};
use std::hash::{DefaultHasher, Hash, Hasher};

/// An actor's n-th operation. Unlike a slot, it does not depend on what other actors have done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct OperationId {
    pub actor: u32,
    pub number: u32,
}

/// Names are hashed. A collision makes two resources one, which only adds orders to try.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Resource {
    /// Conflicts with every step.
    Everything,
    /// The number of the next actor.
    Spawning,
    Actor(u32),
    Operation(OperationId),
    /// The order of a mailbox's sends, or that of its receives. The n-th of each meet, whichever
    /// comes first, so a send and a receive do not conflict.
    Sends(u64),
    Receives(u64),
    /// What actors share outside the simulation.
    Named(u64),
}

#[derive(Clone, Debug, Default)]
pub struct Footprint {
    pub resources: Vec<Resource>,
    pub opened: Vec<OperationId>,
}

impl Footprint {
    pub fn conflicts_with(&self, other: &Self) -> bool {
        other.resources.contains(&Resource::Everything)
            || self
                .resources
                .iter()
                .any(|it| *it == Resource::Everything || other.resources.contains(it))
    }
}

pub fn hash(name: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    name.hash(&mut hasher);
    hasher.finish()
}

impl Kernel {
    /// Outside a check, this and the following do nothing.
    pub fn touch(&mut self, resource: Resource) {
        if let Some(footprint) = &mut self.footprint {
            footprint.resources.push(resource);
        }
    }

    pub fn touch_operation(&mut self, slot: usize) {
        if self.footprint.is_some() {
            self.touch(Resource::Operation(self.slots[slot].id()));
        }
    }

    pub fn note_opening(&mut self, slot: usize) {
        let Some(footprint) = &mut self.footprint else {
            return;
        };
        let id = self.slots[slot].id();
        footprint.opened.push(id);
        footprint
            .resources
            .extend([Resource::Operation(id), Resource::Actor(id.actor)]);
        footprint.resources.extend(match self.slots[slot].task {
            Task::Join(other) => Some(Resource::Actor(other)),
            Task::Send { mailbox, .. } => Some(Resource::Sends(hash(self.post.name(mailbox)))),
            Task::Receive { mailbox } => Some(Resource::Receives(hash(self.post.name(mailbox)))),
            _ => None,
        });
    }

    /// A transfer that is called off may or may not have met its other side by then.
    pub fn note_end(&mut self, slot: usize, has_failed: bool) {
        let Some(footprint) = &mut self.footprint else {
            return;
        };
        let slot = &self.slots[slot];
        footprint.resources.push(Resource::Actor(slot.owner));
        if let (true, Task::Send { mailbox, .. } | Task::Receive { mailbox }) =
            (has_failed, slot.task)
        {
            let name = hash(self.post.name(mailbox));
            footprint
                .resources
                .extend([Resource::Sends(name), Resource::Receives(name)]);
        }
    }
}
