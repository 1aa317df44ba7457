//! What a rank can do, and the protocols behind it.

use super::collective::{Call, Collective, Plan};
use super::inbox::{Envelope, Inbox, Pattern, Receipt, Status};
use super::settings::Settings;
use crate::actor::{Context, Operation, Place, Simulation, wait_any};
use crate::{error::Failure, platform::Platform};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// What the ranks of one program share.
struct World {
    platform: Platform,
    inboxes: RefCell<Vec<Inbox>>,
    /// As in SimGrid, one count serves all ranks.
    failed_tests: Cell<u32>,
}

/// A process of an MPI program. A rank or a root out of range fails with [`Failure::OutOfRange`].
#[derive(Clone)]
pub struct Rank {
    world: Rc<World>,
    context: Context,
    number: usize,
    /// Sends that have returned, but whose messages may not have arrived.
    buffered: Rc<RefCell<Vec<Operation<()>>>>,
}

/// A send or a receive that has been started.
#[must_use = "dropping a request cancels it"]
pub struct Request {
    /// `None` for a buffered send.
    transfer: Option<Operation<()>>,
    /// `None` for a send.
    receipt: Option<Receipt>,
}

/// Starts `program` once on each of the places, as the ranks 0, 1 and so on. A rank ends when its
/// program has, and all that it sent has been received.
pub fn launch<F>(
    simulation: &Simulation,
    places: impl IntoIterator<Item = impl Into<Place>>,
    program: impl Fn(Rank) -> F + 'static,
) where
    F: Future<Output = Result<(), Failure>> + 'static,
{
    let world = Rc::new(World {
        platform: simulation.platform(),
        inboxes: RefCell::default(),
        failed_tests: Cell::new(0),
    });
    let program = Rc::new(program);
    for (number, place) in places.into_iter().enumerate() {
        simulation.spawn(&format!("rank {number}"), place, |context| {
            world
                .inboxes
                .borrow_mut()
                .push(Inbox::new(number, context.clone()));
            let rank = Rank {
                world: world.clone(),
                context,
                number,
                buffered: Rc::default(),
            };
            let program = program.clone();
            async move {
                rank.pause(rank.settings().init_seconds).await?;
                program(rank.clone()).await?;
                rank.finalize().await
            }
        });
    }
}

impl Rank {
    /// Its number, from 0.
    pub fn number(&self) -> usize {
        self.number
    }

    /// How many ranks the program has.
    pub fn ranks(&self) -> usize {
        self.world.inboxes.borrow().len()
    }

    /// The actor that it is, to compute and to sleep with.
    pub fn context(&self) -> &Context {
        &self.context
    }

    /// `MPI_Send`. A small message is buffered, and a large one waits until it has been received.
    pub async fn send(&self, to: usize, tag: u32, bytes: u64) -> Result<(), Failure> {
        self.send_envelope(to, self.envelope(tag, bytes, false))
            .await
    }

    /// `MPI_Isend`.
    pub async fn start_send(&self, to: usize, tag: u32, bytes: u64) -> Result<Request, Failure> {
        self.start_envelope(to, self.envelope(tag, bytes, false))
            .await
    }

    /// `MPI_Recv`. `None` stands for any source or any tag.
    pub async fn receive(&self, from: Option<usize>, tag: Option<u32>) -> Result<Status, Failure> {
        let status = self.wait(self.start_receive(from, tag)?).await?;
        Ok(status.unwrap_or_default())
    }

    /// `MPI_Irecv`.
    pub fn start_receive(&self, from: Option<usize>, tag: Option<u32>) -> Result<Request, Failure> {
        self.post_receive(Pattern {
            source: from,
            tag,
            is_collective: false,
        })
    }

    /// `MPI_Wait`. A receive gives its status.
    pub async fn wait(&self, request: Request) -> Result<Option<Status>, Failure> {
        if let Some(transfer) = request.transfer {
            transfer.await?;
        }
        let status = request.receipt.map(|receipt| receipt.get());
        if let Some(status) = status.filter(|it| self.is_buffered(it.bytes)) {
            self.pause(self.settings().receive.seconds(status.bytes))
                .await?;
        }
        Ok(status)
    }

    /// `MPI_Waitall`.
    pub async fn wait_all(&self, requests: Vec<Request>) -> Result<(), Failure> {
        let (mut transfers, mut receipts): (Vec<_>, Vec<_>) = requests
            .into_iter()
            .filter_map(|request| Some((request.transfer?, request.receipt)))
            .unzip();
        while !transfers.is_empty() {
            // The order matters only if taking a message costs time.
            let next = if self.settings().receive.is_free() {
                transfers.len() - 1
            } else {
                wait_any(&transfers).await.unwrap_or_default()
            };
            let request = Request {
                transfer: Some(transfers.remove(next)),
                receipt: receipts.remove(next),
            };
            self.wait(request).await?;
        }
        Ok(())
    }

    /// `MPI_Test`: whether waiting would return at once. It takes time, so that polling ends.
    pub async fn test(&self, request: &Request) -> Result<bool, Failure> {
        let failed = &self.world.failed_tests;
        self.pause(f64::from(failed.get() + 1) * self.settings().test_seconds)
            .await?;
        let is_done = request.transfer.as_ref().is_none_or(Operation::is_done);
        let grows = !is_done && self.settings().do_tests_grow;
        failed.set(if grows { failed.get() + 1 } else { 0 });
        Ok(is_done)
    }

    /// Takes part in a collective, by the algorithm that the platform's `<config>` chooses.
    pub async fn collective(&self, collective: &Collective) -> Result<(), Failure> {
        if !collective.suits(self.ranks()) {
            return Err(Failure::OutOfRange);
        }
        let algorithms = &self.settings().algorithms;
        for phase in Plan::phases(collective, self.number, self.ranks(), algorithms) {
            let mut requests = Vec::new();
            for call in phase {
                match call {
                    Call::Send(to, bytes) => {
                        self.send_envelope(to, self.envelope(0, bytes, true))
                            .await?
                    }
                    Call::StartSend(to, bytes) => {
                        requests.push(
                            self.start_envelope(to, self.envelope(0, bytes, true))
                                .await?,
                        );
                    }
                    Call::StartReceive(from) => requests.push(self.post_receive(Pattern {
                        source: Some(from),
                        tag: None,
                        is_collective: true,
                    })?),
                }
            }
            self.wait_all(requests).await?;
        }
        Ok(())
    }

    fn settings(&self) -> &Settings {
        &self.world.platform.0.config.mpi
    }

    fn is_buffered(&self, bytes: u64) -> bool {
        bytes < self.settings().buffered_below
    }

    async fn pause(&self, seconds: f64) -> Result<(), Failure> {
        if seconds > 0.0 {
            self.context.sleep(seconds).await?;
        }
        Ok(())
    }

    fn envelope(&self, tag: u32, bytes: u64, is_collective: bool) -> Envelope {
        let source = self.number;
        Envelope {
            status: Status { source, tag, bytes },
            is_collective,
        }
    }

    async fn send_envelope(&self, to: usize, envelope: Envelope) -> Result<(), Failure> {
        let bytes = envelope.status.bytes;
        if self.is_buffered(bytes) {
            self.pause(self.settings().send.seconds(bytes)).await?;
        }
        self.wait(self.post_send(to, envelope)?).await.map(drop)
    }

    async fn start_envelope(&self, to: usize, envelope: Envelope) -> Result<Request, Failure> {
        self.pause(self.settings().start_send.seconds(envelope.status.bytes))
            .await?;
        self.post_send(to, envelope)
    }

    fn post_send(&self, to: usize, envelope: Envelope) -> Result<Request, Failure> {
        let bytes = envelope.status.bytes;
        let mut inboxes = self.world.inboxes.borrow_mut();
        let inbox = inboxes.get_mut(to).ok_or(Failure::OutOfRange)?;
        let transfer = inbox.send(&self.context, envelope, bytes < self.settings().eager_below);
        let mut request = Request {
            transfer: Some(transfer),
            receipt: None,
        };
        if self.is_buffered(bytes) {
            let mut buffered = self.buffered.borrow_mut();
            if buffered.len() == buffered.capacity() {
                buffered.retain(|transfer| !transfer.is_done());
                let pending = buffered.len();
                buffered.reserve(pending);
            }
            buffered.extend(request.transfer.take());
        }
        Ok(request)
    }

    fn post_receive(&self, pattern: Pattern) -> Result<Request, Failure> {
        if pattern.source.is_some_and(|source| source >= self.ranks()) {
            return Err(Failure::OutOfRange);
        }
        let (transfer, receipt) = self.world.inboxes.borrow_mut()[self.number].receive(pattern);
        Ok(Request {
            transfer: Some(transfer),
            receipt: Some(receipt),
        })
    }

    /// An actor's transfers end with it, so it must outlive them.
    async fn finalize(&self) -> Result<(), Failure> {
        if self.settings().has_final_barrier {
            self.collective(&Collective::Barrier).await?;
        }
        for transfer in self.buffered.take() {
            // A buffered send has succeeded already. Only its receiver can learn of a failure.
            let _ = transfer.await;
        }
        Ok(())
    }
}
