//! Hands a consumer's batches to its analysis, with the tasks that ran in them.

use crate::{Failure, interval::Plan, memory::Memory};
use std::{
    cell::OnceCell,
    sync::{Arc, Mutex, PoisonError},
};
use tracefan_cpu::{Cpu, trace};
use tracefan_guest::{Kernel, Running, Snapshot, Symbols, TaskWatch};
use tracefan_trace::{
    AnalysisError, Batch, Detail, Privilege,
    guest::{Guest, Stopped},
};

/// The guest's kernel, read once for a replay by the first consumer that needs it.
#[derive(Default)]
pub(crate) struct SharedKernel(Mutex<Option<Arc<Kernel>>>);

impl SharedKernel {
    fn get(&self, start: &Snapshot) -> Result<Arc<Kernel>, Failure> {
        if !Kernel::has_booted(start) {
            return Ok(Kernel::read(start)?.into());
        }
        let mut shared = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let kernel = match shared.take() {
            Some(kernel) => kernel,
            None => Kernel::read(start)?.into(),
        };
        Ok(shared.insert(kernel).clone())
    }
}

type Take<'a> = &'a mut dyn FnMut(Batch) -> Result<(), AnalysisError>;

pub(crate) struct Feed<'a> {
    take: Take<'a>,
    start: Snapshot<'a>,
    watch: TaskWatch,
    modules: OnceCell<Symbols>,
    pub detail: trace::Detail,
}

impl<'a> Feed<'a> {
    /// `None` if the analysis wants no batches.
    pub fn new(
        plan: &'a Plan,
        kernel: &SharedKernel,
        take: Take<'a>,
        detail: Detail,
    ) -> Result<Option<Self>, Failure> {
        let detail = match detail {
            Detail::Nothing => return Ok(None),
            Detail::Compact => trace::Detail::Compact,
            Detail::Events => trace::Detail::Accesses,
            Detail::Values => trace::Detail::Values,
        };
        let start = Snapshot::new(&plan.start, plan.layout);
        let watch = TaskWatch::new(kernel.get(&start)?, &plan.start.state, &start);
        Ok(Some(Self {
            take,
            start,
            watch,
            modules: OnceCell::new(),
            detail,
        }))
    }

    /// Must be called when another CPU has got the turn, before it runs.
    pub fn switch_cpu(&mut self, cpu: &Cpu, memory: &Memory) {
        let loaded = |frame| memory.holds(frame);
        let memory = Running {
            ram: &memory.ram,
            loaded: &loaded,
            root: cpu.root(),
            start: &self.start,
        };
        self.watch.switch_cpu(cpu.gs_bases(), &memory);
    }

    /// Must be called at each event of the log, before the event is applied: see [`TaskWatch`].
    pub fn observe(&mut self, cpu: &mut Cpu, memory: &Memory) -> Result<(), Failure> {
        let loaded = |frame| memory.holds(frame);
        let memory = Running {
            ram: &memory.ram,
            loaded: &loaded,
            root: cpu.root(),
            start: &self.start,
        };
        let stopped = Stopped {
            gpr: *cpu.gpr(),
            rip: cpu.rip().0,
            rflags: cpu.rflags(),
            privilege: if cpu.in_user_mode() {
                Privilege::User
            } else {
                Privilege::Kernel
            },
        };
        let is_searched = self.detail == trace::Detail::Compact && self.watch.has_changed(&memory);
        let expanded = is_searched.then(|| cpu.expanded_trace());
        let taken = cpu.drain_trace(|raw| {
            let (tasks, live) = self
                .watch
                .after(expanded.as_ref().unwrap_or(raw.buffer), &memory);
            let guest = Guest::new(live, &stopped, &self.modules);
            (self.take)(Batch::new(raw, tasks, Some(guest)))
        });
        self.start.check()?;
        taken.map_err(Failure::Analysis)
    }
}
