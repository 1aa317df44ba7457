//! Model checking: runs actors in every order in which their operations could end.
//!
//! Time does not pass. Any computation, sleep or transfer under way may end next, and so any
//! timeout may strike. The checker looks for a panic in an actor, as of `assert!`, and for a deadlock.
//!
//! ```
//! use tracefan_model::actor::{Simulation, check::{Checker, Verdict}};
//!
//! let xml = r#"<platform version="4.1">
//!   <cluster id="c" prefix="n" suffix="" radical="0-0" speed="1Gf" bw="1Gbps" lat="0"/>
//! </platform>"#;
//! let platform = tracefan_model::Platform::parse(xml, "inline.xml".as_ref())?;
//! let host = platform.host("n0").unwrap();
//! let build = || {
//!     let simulation = Simulation::new(&platform);
//!     let numbers = simulation.mailbox::<u32>("numbers");
//!     for number in [1, 2] {
//!         simulation.spawn("sender", host, async move |me| me.send(numbers, number, 8.0).await);
//!     }
//!     simulation.spawn("receiver", host, async move |me| {
//!         assert!(me.receive(numbers).await? < me.receive(numbers).await?);
//!         Ok(())
//!     });
//!     simulation
//! };
//! assert!(build().run().is_ok());
//! assert!(matches!(Checker::default().check(build)?.verdict, Verdict::Violated(_)));
//! # Ok::<(), tracefan_model::Error>(())
//! ```

mod execution;
mod schedule;
mod search;

pub use schedule::Schedule;

use super::Simulation;
use crate::error::{Error, Result};
use execution::Execution;
use std::fmt;

/// How to search.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Checker {
    /// Whether to try only one of the orders that differ in nothing but independent steps. Actors
    /// that share state outside messages must then call [`super::Context::touch`]. On by default.
    pub reduces: bool,
    /// A run is not followed beyond this many steps. 1,000 by default.
    pub max_steps: usize,
    /// The search is given up after this many states. 10,000,000 by default.
    pub max_states: u64,
}

impl Default for Checker {
    fn default() -> Self {
        Self {
            reduces: true,
            max_steps: 1000,
            max_states: 10_000_000,
        }
    }
}

/// What a search has found, and what it took.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// What it has found.
    pub verdict: Verdict,
    /// The states that it has explored. One that two orders reach counts twice.
    pub states: u64,
    /// How often it has built and run the simulation.
    pub runs: u64,
}

/// Whether the actors are right.
#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    /// No order leads to a panic or a deadlock.
    Holds,
    /// This one does.
    Violated(Box<CounterExample>),
    /// None was found, but a limit has cut the search short.
    Incomplete,
}

/// An order that goes wrong.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CounterExample {
    /// The panic's message, or what the actors of a deadlock wait for.
    pub fault: String,
    /// The order, for [`replay`].
    pub schedule: Schedule,
    /// Each of its steps in words.
    pub steps: Vec<String>,
}

impl fmt::Display for CounterExample {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for (number, step) in (1..).zip(&self.steps) {
            writeln!(out, "{number:4}. {step}")?;
        }
        write!(out, "{}\nschedule: {}", self.fault, self.schedule)
    }
}

impl Checker {
    /// Searches the orders of the simulation that `build` makes. It is called once for each run,
    /// and must make the same actors each time.
    pub fn check(&self, build: impl Fn() -> Simulation) -> Result<Report> {
        search::run(self, &build)
    }
}

/// Takes the steps of a schedule, and returns what goes wrong on the way, if anything does.
pub fn replay(simulation: Simulation, schedule: &Schedule) -> Result<Option<CounterExample>> {
    let mut execution = Execution::new(simulation);
    let mut steps = Vec::new();
    for &step in &schedule.0 {
        if execution.fault().is_some() {
            break;
        }
        if !execution.enabled().contains(&step) {
            return Err(Error::Parameter(format!(
                "step {} of the schedule, `{step}`, is not possible with these actors",
                steps.len() + 1
            )));
        }
        steps.push(execution.describe(step));
        execution.take(step)?;
    }
    Ok(execution.fault().map(|fault| CounterExample {
        fault,
        schedule: Schedule(schedule.0[..steps.len()].to_vec()),
        steps,
    }))
}
