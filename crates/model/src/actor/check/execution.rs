//! One run of a simulation in which the checker, not time, decides what happens next.

use super::schedule::Step;
use crate::actor::Simulation;
use crate::actor::footprint::{Footprint, OperationId, Resource};
use crate::actor::kernel::{Kernel, Task};
use crate::engine::ActivityId;
use crate::error::{Result, require};
use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

pub struct Execution {
    simulation: Simulation,
    panic: Option<String>,
}

/// The operations that could end now. A transfer goes by its send.
fn under_way(kernel: &Kernel) -> impl Iterator<Item = (OperationId, usize, ActivityId)> {
    kernel.slots.iter().filter_map(|(number, slot)| {
        let activity = slot.activity.filter(|&it| kernel.engine.is_under_way(it))?;
        (!matches!(slot.task, Task::Receive { .. })).then(|| (slot.id(), number, activity))
    })
}

fn find(kernel: &Kernel, id: OperationId) -> (usize, ActivityId) {
    let found = under_way(kernel).find(|it| it.0 == id);
    let (_, slot, activity) = found.expect("the step is enabled");
    (slot, activity)
}

fn message_of(panic: &(dyn Any + Send)) -> &str {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    text.or(panic.downcast_ref::<&str>().copied())
        .unwrap_or("no message")
}

impl Execution {
    pub fn new(simulation: Simulation) -> Self {
        let execution = Self {
            simulation,
            panic: None,
        };
        execution.settle();
        execution
    }

    /// The steps that are possible now, sorted.
    pub fn enabled(&self) -> Vec<Step> {
        let kernel = self.simulation.0.borrow();
        let mut steps: Vec<_> = kernel.ready_actors().map(Step::Run).collect();
        steps.extend(under_way(&kernel).map(|it| Step::Finish(it.0)));
        steps.sort_unstable();
        steps
    }

    /// The panic or the deadlock in which the run has ended, if it has.
    pub fn fault(&self) -> Option<String> {
        if self.panic.is_some() || !self.enabled().is_empty() {
            return self.panic.clone();
        }
        let blocked = self.simulation.0.borrow().blocked();
        (!blocked.is_empty()).then(|| format!("deadlock: {}", blocked.join("; ")))
    }

    /// Takes an enabled step, and returns what it has touched.
    pub fn take(&mut self, step: Step) -> Result<Footprint> {
        self.simulation.0.borrow_mut().footprint = Some(Footprint::default());
        match step {
            Step::Run(actor) => self.run(actor),
            Step::Finish(id) => {
                let mut kernel = self.simulation.0.borrow_mut();
                let (_, activity) = find(&kernel, id);
                kernel.engine.complete(activity);
            }
        }
        self.settle();
        let mut kernel = self.simulation.0.borrow_mut();
        require(
            !kernel.engine.has_vms(),
            "the model checker does not support VMs",
        )?;
        let mut footprint = kernel.footprint.take().unwrap_or_default();
        footprint.resources.sort_unstable();
        footprint.resources.dedup();
        Ok(footprint)
    }

    fn run(&mut self, actor: u32) {
        let mut kernel = self.simulation.0.borrow_mut();
        kernel.touch(Resource::Actor(actor));
        let name = kernel.name(actor).to_owned();
        let body = kernel.take_turn(actor).expect("the step is enabled");
        drop(kernel);
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| self.simulation.poll(actor, body))) {
            self.panic = Some(format!("`{name}` panics: {}", message_of(&*panic)));
        }
    }

    /// Carries out all that follows from a step at once.
    fn settle(&self) {
        loop {
            let has_buried = self.simulation.bury();
            let mut kernel = self.simulation.0.borrow_mut();
            match kernel.engine.pending_event() {
                Some(event) => kernel.handle(event),
                None if has_buried => {}
                None => return,
            }
        }
    }

    /// An enabled step in words.
    pub fn describe(&self, step: Step) -> String {
        let kernel = self.simulation.0.borrow();
        let id = match step {
            Step::Run(actor) => return format!("`{}` runs", kernel.name(actor)),
            Step::Finish(id) => id,
        };
        let slot = &kernel.slots[find(&kernel, id).0];
        let name = kernel.name(id.actor);
        match (slot.task, slot.peer) {
            (Task::Send { mailbox, .. }, Some(peer)) => format!(
                "a message from `{name}` reaches `{}` through `{}`",
                kernel.name(kernel.slots[peer].owner),
                kernel.post.name(mailbox)
            ),
            (Task::Sleep, _) => format!("a sleep or a timeout of `{name}` ends"),
            (Task::Disk, _) => format!("a disk access of `{name}` ends"),
            _ => format!("a computation of `{name}` ends"),
        }
    }
}
