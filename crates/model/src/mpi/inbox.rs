//! Matches a rank's receives with the messages to it.
//!
//! Whichever side comes first waits in a mailbox of its own. The other side finds that mailbox
//! here, and by using it starts the flow.

use crate::actor::{Context, Mailbox, Operation};
use std::cell::Cell;
use std::collections::VecDeque;
use std::rc::Rc;

/// What MPI adds to each message.
const ENVELOPE_BYTES: f64 = 16.0;

/// What a receive has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The sender's rank.
    pub source: usize,
    /// The message's tag.
    pub tag: u32,
    /// Its size.
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Envelope {
    pub status: Status,
    /// A collective's messages match none of the program's own receives.
    pub is_collective: bool,
}

/// What a receive takes. `None` stands for any.
#[derive(Clone, Copy)]
pub struct Pattern {
    pub source: Option<usize>,
    pub tag: Option<u32>,
    pub is_collective: bool,
}

impl Pattern {
    fn takes(&self, envelope: &Envelope) -> bool {
        self.is_collective == envelope.is_collective
            && self.source.is_none_or(|it| it == envelope.status.source)
            && self.tag.is_none_or(|it| it == envelope.status.tag)
    }
}

/// Filled in when the receive has been matched.
pub type Receipt = Rc<Cell<Status>>;

struct Posted {
    pattern: Pattern,
    mailbox: Mailbox<()>,
    receipt: Receipt,
}

enum Arrival {
    /// The sender waits in this mailbox.
    Announced(Mailbox<()>),
    /// The message is on its way, or there.
    Eager(Operation<()>),
}

pub struct Inbox {
    name: String,
    owner: Context,
    /// Both queues are in the order of the calls, so messages do not overtake each other.
    posted: VecDeque<Posted>,
    unexpected: VecDeque<(Envelope, Arrival)>,
    spare: Vec<Mailbox<()>>,
}

impl Inbox {
    pub fn new(rank: usize, owner: Context) -> Self {
        Self {
            name: format!("MPI inbox of rank {rank}"),
            owner,
            posted: VecDeque::new(),
            unexpected: VecDeque::new(),
            spare: Vec::new(),
        }
    }

    fn mailbox(&mut self) -> Mailbox<()> {
        self.spare
            .pop()
            .unwrap_or_else(|| self.owner.private_mailbox(&self.name))
    }

    /// If the first side has given up meanwhile, the second is left in the mailbox.
    fn recycle(&mut self, mailbox: Mailbox<()>) {
        if self.owner.is_vacant(mailbox) {
            self.spare.push(mailbox);
        }
    }

    /// The sender's side of the transfer. An eager message sets off even without a receive.
    pub fn send(&mut self, sender: &Context, envelope: Envelope, is_eager: bool) -> Operation<()> {
        sender.touch(&self.name);
        let bytes = envelope.status.bytes as f64 + ENVELOPE_BYTES;
        let position = self
            .posted
            .iter()
            .position(|it| it.pattern.takes(&envelope));
        if let Some(posted) = position.and_then(|it| self.posted.remove(it)) {
            posted.receipt.set(envelope.status);
            let transfer = sender.send(posted.mailbox, (), bytes);
            self.recycle(posted.mailbox);
            return transfer;
        }
        let mailbox = self.mailbox();
        let transfer = sender.send(mailbox, (), bytes);
        let arrival = if is_eager {
            let receiving = self.owner.receive(mailbox);
            self.recycle(mailbox);
            Arrival::Eager(receiving)
        } else {
            Arrival::Announced(mailbox)
        };
        self.unexpected.push_back((envelope, arrival));
        transfer
    }

    /// The receiver's side of the transfer.
    pub fn receive(&mut self, pattern: Pattern) -> (Operation<()>, Receipt) {
        self.owner.touch(&self.name);
        let receipt = Receipt::default();
        let position = self.unexpected.iter().position(|it| pattern.takes(&it.0));
        let Some((envelope, arrival)) = position.and_then(|it| self.unexpected.remove(it)) else {
            let mailbox = self.mailbox();
            self.posted.push_back(Posted {
                pattern,
                mailbox,
                receipt: receipt.clone(),
            });
            return (self.owner.receive(mailbox), receipt);
        };
        receipt.set(envelope.status);
        let transfer = match arrival {
            Arrival::Eager(transfer) => transfer,
            Arrival::Announced(mailbox) => {
                let transfer = self.owner.receive(mailbox);
                self.recycle(mailbox);
                transfer
            }
        };
        (transfer, receipt)
    }
}
