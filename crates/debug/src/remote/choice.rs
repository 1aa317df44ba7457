//! Which thread a step backwards is for.
//!
//! Its packet names none, and gdb chooses "any thread" before it unless `scheduler-locking` is on. What it means is
//! its current thread: the one that has stopped last, or that it has turned to since.

use super::wire::number;

#[derive(Default)]
pub(super) struct Choice {
    /// The client has named a thread for its moves.
    is_explicit: bool,
    pub current: Option<u32>,
}

/// Of `pPID.TID` or `TID`. `None` for any thread, and for all.
fn thread_of(id: &[u8]) -> Option<u32> {
    let id = str::from_utf8(id).ok()?;
    let thread = match id.strip_prefix('p') {
        Some(both) => both.split_once('.')?.1,
        None => id,
    };
    number(thread)?
        .try_into()
        .ok()
        .filter(|&thread| thread != 0)
}

impl Choice {
    /// Takes each packet of the client.
    pub fn note(&mut self, body: &[u8]) {
        match body {
            [b'H', b'c', id @ ..] => self.is_explicit = thread_of(id).is_some(),
            [b'H', b'g', id @ ..] | [b'T', id @ ..] => {
                self.current = thread_of(id).or(self.current)
            }
            _ => {}
        }
    }

    /// `None` if the client has named one.
    pub fn implied(&self) -> Option<u32> {
        self.current.filter(|_| !self.is_explicit)
    }
}
