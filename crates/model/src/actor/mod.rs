//! Actors: async functions that live on hosts or in VMs and talk through mailboxes.
//!
//! They run on one thread, in a deterministic order, and their code takes no simulated time.
//!
//! ```
//! use tracefan_model::{Platform, actor::Simulation};
//!
//! let xml = r#"<platform version="4.1">
//!   <cluster id="c" prefix="n" suffix="" radical="0-1" speed="1Gf" bw="1Gbps" lat="0"/>
//! </platform>"#;
//! let platform = Platform::parse(xml, "inline.xml".as_ref())?;
//! let simulation = Simulation::new(&platform);
//! let tasks = simulation.mailbox::<f64>("tasks");
//! simulation.spawn("master", platform.host("n0").unwrap(), move |me| async move {
//!     me.send(tasks, 2e9, 0.0).await
//! });
//! simulation.spawn("worker", platform.host("n1").unwrap(), move |me| async move {
//!     let flops = me.receive(tasks).await?;
//!     me.compute(flops).await
//! });
//! assert_eq!(simulation.run()?.seconds, 2.0);
//! # Ok::<(), tracefan_model::Error>(())
//! ```

pub mod check;
mod context;
mod footprint;
mod kernel;
mod mailbox;
mod operation;
mod vm;

pub use crate::engine::{Computation, Place};
pub use context::Context;
pub use mailbox::Mailbox;
pub use operation::{Operation, wait_any};
pub use vm::Vm;

use crate::error::{Error, Failure, Result};
use crate::platform::Platform;
use crate::view::Usage;
use kernel::{Body, Kernel};
use std::task::{Poll, Waker};
use std::{cell::RefCell, ops::Range, path::Path, rc::Rc};

type Shared = Rc<RefCell<Kernel>>;

/// An actor of one simulation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ActorId(u32);

/// How a simulation ended.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Summary {
    /// When the last actor ended.
    pub seconds: f64,
    /// The actors that returned a failure, or whose host or VM went off, by name.
    pub failures: Vec<(String, Failure)>,
    /// How hosts and links were used, after [`Simulation::measure_usage`].
    pub usage: Option<Usage>,
}

/// A platform with actors on it.
pub struct Simulation(Shared);

impl Simulation {
    /// A simulation at date 0, without actors.
    pub fn new(platform: &Platform) -> Self {
        Self(Rc::new(RefCell::new(Kernel::new(platform))))
    }

    /// Has [`Self::run`] write the usage of hosts and links to this file as a Paje trace.
    pub fn trace_to(&self, path: &Path) -> Result<()> {
        self.0.borrow_mut().engine.start_trace(path)
    }

    /// Has [`Self::run`] measure the use of hosts and links over this slice of time.
    pub fn measure_usage(&self, slice: Range<f64>) {
        self.0.borrow_mut().engine.start_meter(slice);
    }

    pub(crate) fn platform(&self) -> Platform {
        self.0.borrow().engine.platform.clone()
    }

    /// The mailbox with this name for messages of type `T`.
    pub fn mailbox<T: 'static>(&self, name: &str) -> Mailbox<T> {
        self.0.borrow_mut().post.mailbox(name)
    }

    /// Adds an actor. It may await only what its [`Context`] gives it.
    pub fn spawn<F>(
        &self,
        name: &str,
        place: impl Into<Place>,
        body: impl FnOnce(Context) -> F,
    ) -> ActorId
    where
        F: Future<Output = Result<(), Failure>> + 'static,
    {
        context::spawn(&self.0, name, place.into(), body)
    }

    /// Runs until every actor has ended, or reports which ones never will.
    pub fn run(self) -> Result<Summary> {
        loop {
            self.bury();
            let next = self.0.borrow_mut().next_actor()?;
            let Some((actor, body)) = next else { break };
            self.poll(actor, body);
        }
        let mut kernel = self.0.borrow_mut();
        kernel.engine.finish_trace()?;
        let seconds = kernel.engine.now();
        let blocked = kernel.blocked();
        if !blocked.is_empty() {
            return Err(Error::Deadlock {
                date: seconds,
                blocked,
            });
        }
        Ok(Summary {
            seconds,
            failures: std::mem::take(&mut kernel.failures),
            usage: kernel.engine.finish_meter(),
        })
    }

    /// Drops ended actors and unread messages, and returns whether there were any. They borrow the
    /// kernel when they are dropped, so it cannot do that itself.
    fn bury(&self) -> bool {
        let dead = std::mem::take(&mut self.0.borrow_mut().dead);
        !dead.is_empty()
    }

    /// Runs an actor until it waits or ends.
    fn poll(&self, actor: u32, mut body: Body) {
        let poll = body
            .as_mut()
            .poll(&mut std::task::Context::from_waker(Waker::noop()));
        let mut kernel = self.0.borrow_mut();
        kernel.put_back(actor, body);
        if let Poll::Ready(result) = poll {
            kernel.end_actor(actor, result);
        }
    }
}

impl Drop for Simulation {
    /// Actors hold the kernel that holds them.
    fn drop(&mut self) {
        let bodies = self
            .0
            .try_borrow_mut()
            .map(|mut kernel| kernel.take_bodies());
        drop(bodies);
    }
}
