//! Which part of an execution is wanted: one privilege, some tasks, a function, a region or a range of instructions.

use crate::{Interval, Privilege, Task, Window};
use serde::{Deserialize, Serialize};
use std::fmt;

/// What passes must meet all the conditions that are set. More may be added, so end with `..Filter::default()`.
///
/// Changes of CPU, task and address space pass every filter. Interrupts belong to the kernel.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filter {
    /// The one mode that passes.
    pub only: Option<Privilege>,
    /// As in [`crate::Task::name`].
    pub process: Option<String>,
    /// As in [`crate::Task::pid`].
    pub pid: Option<u32>,
    /// As in [`crate::Task::tid`].
    pub thread: Option<u32>,
    /// As in [`crate::Event::Cpu`].
    pub on_cpu: Option<u8>,
    /// From each entry of this function until it is left, in the thread that has called it.
    pub function: Option<String>,
    /// Between the markers of this name, in the process that sets them.
    pub region: Option<String>,
    /// A range among the instructions that pass all the above. A job sets it, once it has counted them.
    pub window: Option<Window>,
    /// Whether accesses come with their values.
    pub values: bool,
}

impl Filter {
    /// Whether a trace that was written with this can be narrowed to `other`.
    pub fn includes(&self, other: &Filter) -> bool {
        (self.only.is_none() || self.only == other.only)
            && (self.process.is_none() || self.process == other.process)
            && (self.pid.is_none() || self.pid == other.pid)
            && (self.thread.is_none() || self.thread == other.thread)
            && (self.on_cpu.is_none() || self.on_cpu == other.on_cpu)
            && self.function == other.function
            && self.region == other.region
            && self.window.is_none()
            && self.values >= other.values
    }

    /// Whether a trace of `interval` with this has all that one with `other` has.
    pub(crate) fn covers(&self, other: &Filter, interval: Interval) -> bool {
        let within = |it: &Filter| it.window.map_or(0..u64::MAX, |it| it.within(interval));
        let (ours, theirs) = (within(self), within(other));
        if ours != (0..u64::MAX) {
            let is_wider = ours.start <= theirs.start && ours.end >= theirs.end;
            return is_wider && self.counted() == other.counted() && self.values >= other.values;
        }
        let narrowed = Filter {
            function: self.function.clone().or(other.function.clone()),
            region: self.region.clone().or(other.region.clone()),
            window: None,
            ..self.clone()
        };
        narrowed.includes(other)
    }

    /// The part that says which instructions a range counts.
    pub fn counted(&self) -> Filter {
        Filter {
            window: None,
            values: false,
            ..self.clone()
        }
    }

    /// Whether it names a function or a region. What passes then depends on what ran before.
    pub fn has_scope(&self) -> bool {
        self.function.is_some() || self.region.is_some()
    }

    /// Whether `interval` has a part in its window, if it has one.
    pub fn reaches(&self, Interval(interval): Interval) -> bool {
        self.window
            .is_none_or(|it| it.intervals().contains(&interval))
    }

    pub(crate) fn picks_tasks(&self) -> bool {
        self.process.is_some() || self.pid.is_some() || self.thread.is_some()
    }

    pub(crate) fn passes_everything(&self) -> bool {
        self.only.is_none()
            && self.on_cpu.is_none()
            && self.window.is_none()
            && !self.picks_tasks()
            && !self.has_scope()
    }

    pub(crate) fn passes_cpu(&self, number: u8) -> bool {
        self.on_cpu.is_none_or(|wanted| wanted == number)
    }

    pub(crate) fn passes_task(&self, task: &Task) -> bool {
        self.process.as_ref().is_none_or(|name| *name == task.name)
            && self.pid.is_none_or(|pid| pid == task.pid)
            && self.thread.is_none_or(|tid| tid == task.tid)
    }
}

/// What passes, with the flags of `tracefan replay` that ask for it.
impl fmt::Display for Filter {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let name = |name: &Option<String>| name.as_ref().map(|it| format!("{it:?}"));
        let mode = |only| match only {
            Privilege::User => "user".into(),
            Privilege::Kernel => "kernel".into(),
        };
        let range = |window: Window| match window.numbers {
            (start, u64::MAX) => format!("{start}.."),
            (start, end) => format!("{start}..{end}"),
        };
        let flags = [
            ("only", self.only.map(mode)),
            ("process", name(&self.process)),
            ("pid", self.pid.map(|it| it.to_string())),
            ("thread", self.thread.map(|it| it.to_string())),
            ("on-cpu", self.on_cpu.map(|it| it.to_string())),
            ("function", name(&self.function)),
            ("region", name(&self.region)),
            ("instructions", self.window.map(range)),
        ];
        formatter.write_str(if self.passes_everything() {
            "every instruction"
        } else {
            "what passes"
        })?;
        for (flag, value) in flags {
            value.map_or(Ok(()), |value| write!(formatter, " --{flag} {value}"))?;
        }
        formatter.write_str(if self.values { " with --values" } else { "" })
    }
}
