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
    /// Each mailbox's name and waiting operations, which are all sends or all receives.
    boxes: Vec<(String, VecDeque<u32>)>,
}

impl Post {
    pub fn mailbox<T: 'static>(&mut self, name: &str) -> Mailbox<T> {
        let number = self
            .numbers
            .entry((name.into(), TypeId::of::<T>()))
            .or_insert_with(|| {
                self.boxes.push((name.into(), VecDeque::new()));
                self.boxes.len() as u32 - 1
            });
        Mailbox(*number, PhantomData)
    }

    /// A new mailbox that cannot be found by its name.
    pub fn private_mailbox<T>(&mut self, name: &str) -> Mailbox<T> {
        self.boxes.push((name.into(), VecDeque::new()));
        Mailbox(self.boxes.len() as u32 - 1, PhantomData)
    }

    pub fn is_vacant(&self, mailbox: u32) -> bool {
        self.boxes[mailbox as usize].1.is_empty()
    }

    pub fn name(&self, mailbox: u32) -> &str {
        &self.boxes[mailbox as usize].0
    }

    pub fn withdraw(&mut self, mailbox: u32, slot: u32) {
        self.boxes[mailbox as usize].1.retain(|&it| it != slot);
    }
}

impl Kernel {
    /// Pairs a new send or receive with the oldest opposite one, or queues it.
    pub fn meet(&mut self, mailbox: u32, slot: u32) {
        let queue = &mut self.post.boxes[mailbox as usize].1;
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
        let (message, activity) = (sender.value.take(), sender.activity);
        let receiver = &mut self.slots[receive];
        (receiver.peer, receiver.value, receiver.activity) = (Some(send), message, activity);
        self.pause_with_owners(send);
    }
}
