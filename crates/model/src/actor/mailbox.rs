//! Named rendezvous points: the first sender meets the first receiver, and then the flow starts.

use super::kernel::{Kernel, Task};
use std::collections::{HashMap, VecDeque};
use std::{any::TypeId, marker::PhantomData};

/// A mailbox for messages of type `T`.
#[derive(Debug)]
pub struct Mailbox<T>(pub(super) u32, PhantomData<fn(T) -> T>);

impl<T> Clone for Mailbox<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Mailbox<T> {}

#[derive(Default)]
pub struct Post {
    numbers: HashMap<(String, TypeId), u32>,
    boxes: Vec<Queue>,
}

struct Queue {
    name: String,
    /// Operations, which are all sends or all receives.
    waiting: VecDeque<usize>,
}

impl Post {
    pub fn mailbox<T: 'static>(&mut self, name: &str) -> Mailbox<T> {
        let number = self
            .numbers
            .entry((name.into(), TypeId::of::<T>()))
            .or_insert_with(|| {
                self.boxes.push(Queue {
                    name: name.into(),
                    waiting: VecDeque::new(),
                });
                self.boxes.len() as u32 - 1
            });
        Mailbox(*number, PhantomData)
    }

    /// A new mailbox that cannot be found by its name.
    pub fn private_mailbox<T>(&mut self, name: &str) -> Mailbox<T> {
        self.boxes.push(Queue {
            name: name.into(),
            waiting: VecDeque::new(),
        });
        Mailbox(self.boxes.len() as u32 - 1, PhantomData)
    }

    pub fn is_vacant(&self, mailbox: u32) -> bool {
        self.boxes[mailbox as usize].waiting.is_empty()
    }

    pub fn name(&self, mailbox: u32) -> &str {
        &self.boxes[mailbox as usize].name
    }

    pub fn withdraw(&mut self, mailbox: u32, slot: usize) {
        self.boxes[mailbox as usize]
            .waiting
            .retain(|&it| it != slot);
    }
}

impl Kernel {
    /// Pairs a new send or receive with the oldest opposite one, or queues it.
    pub fn meet(&mut self, mailbox: u32, slot: usize) {
        let queue = &mut self.post.boxes[mailbox as usize].waiting;
        let pair = queue.front().and_then(|&first| {
            match (self.slots[first].task, self.slots[slot].task) {
                (Task::Send { bytes, cap, .. }, Task::Receive { .. }) => {
                    Some((first, slot, bytes, cap))
                }
                (Task::Receive { .. }, Task::Send { bytes, cap, .. }) => {
                    Some((slot, first, bytes, cap))
                }
                _ => None,
            }
        });
        let Some((send, receive, bytes, cap)) = pair else {
            return queue.push_back(slot);
        };
        queue.pop_front();
        let ends = [send, receive].map(|side| self.actors[self.slots[side].owner as usize].place);
        self.delegate(send, |engine, tag| engine.start_flow(tag, ends, bytes, cap));
        let sender = &mut self.slots[send];
        sender.peer = Some(receive);
        let message = sender.value.take();
        let activity = sender.activity;
        let receiver = &mut self.slots[receive];
        receiver.peer = Some(send);
        receiver.value = message;
        receiver.activity = activity;
        self.pause_with_owners(send);
    }
}
