//! What a move looks for, and what each of the cursor's hits means to it.
//!
//! A hit is judged from the machine's state at that place alone, so that intervals can be searched in any order.

use crate::{
    guest::{Guest, is_kernel_address},
    output,
    search::Direction,
};
use tracefan_arch::gpr::{RDI, RSI};
use tracefan_guest::{Kernel, Thread};
use tracefan_replay::{Accessor, Cursor, Hit, Position, Triggers, Watchpoint};

/// A function of the kernel whose call tells of something that happens to a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hook {
    /// A new program is loaded.
    Loaded,
    /// A new thread runs for the first time.
    Born,
    /// A signal's handler has its frame.
    Handler,
    CoreDump,
    GroupExit,
    ThreadExit,
    /// The old program is given up for a new one.
    Exec,
    Write,
    WriteVector,
}

/// A hook has several names if it differs between versions of Linux.
const HOOK_NAMES: [(Hook, &str); 11] = [
    (Hook::Loaded, "start_thread"),
    (Hook::Born, "schedule_tail"),
    (Hook::Handler, "signal_setup_done"),
    (Hook::CoreDump, "do_coredump"),
    (Hook::CoreDump, "vfs_coredump"),
    (Hook::GroupExit, "do_group_exit"),
    (Hook::ThreadExit, "do_exit"),
    (Hook::Exec, "begin_new_exec"),
    (Hook::Exec, "flush_old_exec"),
    (Hook::Write, "__x64_sys_write"),
    (Hook::WriteVector, "__x64_sys_writev"),
];

pub(crate) struct Hooks(Vec<(Hook, u64)>);

impl Hooks {
    pub fn of(kernel: &Kernel) -> Self {
        let found = HOOK_NAMES
            .into_iter()
            .filter_map(|(hook, name)| Some((hook, kernel.address_of(name)?)));
        Self(found.collect())
    }

    pub fn at(&self, address: u64) -> Option<Hook> {
        let found = self.0.iter().find(|&&(_, start)| start == address);
        found.map(|&(hook, _)| hook)
    }

    pub fn addresses(&self, is_wanted: impl Fn(Hook) -> bool) -> Vec<u64> {
        let wanted = self.0.iter().filter(|&&(hook, _)| is_wanted(hook));
        wanted.map(|&(_, address)| address).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Exited(u8),
    Killed(u8),
    Replaced,
}

impl Ending {
    /// `status` is as `wait` gives it.
    fn of(status: u32) -> Self {
        match status & 0x7f {
            0 => Self::Exited((status >> 8) as u8),
            signal => Self::Killed(signal as u8),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    Breakpoint,
    Watchpoint {
        watchpoint: Watchpoint,
        /// Who it was, unless gdb shows that by itself.
        remark: Option<String>,
    },
    /// With Linux's number.
    Signal(u8),
    Ended(Ending),
    /// The awaited thread enters user mode or gets its turn, or the awaited program is loaded.
    Arrival,
    /// The stepping thread has left user mode, or lost its turn.
    Departure,
    /// The stepping thread has never been in user mode.
    Birth,
    /// It stops nothing.
    Output(Vec<u8>),
}

#[derive(Clone, Debug)]
pub(crate) struct Finding {
    pub position: Position,
    /// The running thread, if it is one that gdb knows.
    pub thread: Option<u32>,
    pub reason: Reason,
}

impl Finding {
    /// Whether it is about the step before its position, so that a move back stops before that step.
    pub fn is_about_last_step(&self) -> bool {
        matches!(self.reason, Reason::Watchpoint { .. } | Reason::Departure)
    }
}

/// What a search looks for.
pub(crate) trait Quest: Sync {
    fn triggers(&self) -> Triggers;

    /// The address space of the breakpoints in user mode, and of the crossings, if only one counts.
    fn root(&self) -> Option<tracefan_arch::Frame>;

    fn judge(&self, cursor: &Cursor, hit: Hit) -> Option<Finding>;
}

/// The places at which a move for gdb stops.
pub(crate) struct Stops<'a> {
    pub guest: &'a Guest,
    pub hooks: &'a Hooks,
    pub breakpoints: &'a [u64],
    pub watchpoints: &'a [Watchpoint],
    pub direction: Direction,
    /// The thread whose next visit to user mode ends the move.
    pub stepping: Option<u32>,
    /// The only thread that breakpoints and signals may stop.
    pub only: Option<u32>,
}

impl Stops<'_> {
    fn wants(&self, hook: Hook) -> bool {
        let is_forward = self.direction == Direction::Forward;
        let has_process = self.guest.process.is_some();
        match hook {
            Hook::Loaded => false,
            Hook::Born => has_process && !is_forward && self.stepping.is_some(),
            Hook::Handler => has_process,
            Hook::CoreDump | Hook::GroupExit | Hook::ThreadExit | Hook::Exec => {
                is_forward && has_process
            }
            Hook::Write | Hook::WriteVector => is_forward && self.guest.kernel.has_threads(),
        }
    }

    fn may_stop(&self, thread: Option<u32>) -> bool {
        thread.is_some() && (self.only.is_none() || self.only == thread)
    }

    /// `own` is the id of the running thread if it belongs to the process.
    fn judge_hook(&self, cursor: &Cursor, own: Option<u32>) -> Option<Reason> {
        let hook = self
            .hooks
            .at(cursor.rip())
            .filter(|&hook| self.wants(hook))?;
        let thread = self.guest.running(cursor)?;
        let arguments = cursor.registers().gpr;
        let first = arguments[RDI];
        let ended = |ending| Some(Reason::Ended(ending));
        match hook {
            Hook::Write | Hook::WriteVector => {
                output::of_call(self.guest, cursor, hook == Hook::WriteVector).map(Reason::Output)
            }
            _ if own.is_none() => None,
            Hook::Born if own == self.stepping => Some(Reason::Birth),
            // The first argument says whether the frame could not be made.
            Hook::Handler if first as u32 == 0 && self.may_stop(own) => {
                Some(Reason::Signal(thread.signal_number(arguments[RSI])? as u8))
            }
            Hook::CoreDump => {
                // A `siginfo` starts with the signal's number.
                let mut signal = [0];
                cursor.read(first, &mut signal);
                ended(Ending::Killed(signal[0]))
            }
            Hook::GroupExit => ended(Ending::of(
                thread.group_exit_status().unwrap_or(first as u32),
            )),
            Hook::ThreadExit if thread.is_last()? => ended(Ending::of(first as u32)),
            Hook::Exec => ended(Ending::Replaced),
            _ => None,
        }
    }

    /// Whether the stepping thread starts or stops making steps of its own with `hit`, as seen on `cpu`.
    fn is_crossing(&self, cursor: &Cursor, cpu: u8, hit: Hit) -> bool {
        let has_process = self.guest.process.is_some();
        let in_user_mode = || cursor.registers_of(cpu).is_some_and(|it| it.in_user_mode());
        match (hit, self.direction) {
            (Hit::Turn, _) => !has_process || in_user_mode(),
            (Hit::UserEntry, Direction::Forward) | (Hit::KernelEntry, Direction::Backward) => {
                has_process
            }
            _ => false,
        }
    }

    fn who(&self, cursor: &Cursor, by: Accessor) -> String {
        let cpu = cursor.last_cpu();
        let task = self
            .guest
            .running_on(cursor, cpu)
            .as_ref()
            .and_then(describe);
        let registers = cursor.registers_of(cpu);
        let function = registers.and_then(|it| self.guest.kernel.function_at(it.user.rip));
        let place = function.map_or(String::new(), |it| format!(" in {}", it.name));
        match (by, task) {
            (Accessor::Device, _) => "a device".into(),
            (Accessor::Kernel, Some(task)) => format!("the kernel{place}, for {task}"),
            (Accessor::Kernel, None) => format!("the kernel{place}"),
            (Accessor::User, task) => task.unwrap_or_else(|| "user mode".into()),
        }
    }

    fn judge_access(&self, cursor: &Cursor, own: Option<u32>, hit: Hit) -> Option<Reason> {
        let Hit::Watchpoint {
            index,
            is_write,
            by,
        } = hit
        else {
            return None;
        };
        // Other processes read the pages of libraries, and of a parent, that they share with this one.
        if !is_write && own.is_none() {
            return None;
        }
        let is_plain_to_see = match self.guest.process {
            Some(_) => by == Accessor::User && self.may_stop(own),
            None => by == Accessor::Kernel,
        };
        let watchpoint = self.watchpoints[index];
        let verb = if is_write { "written" } else { "read" };
        let remark = (!is_plain_to_see).then(|| {
            format!(
                "{:#x} is {verb} by {}",
                watchpoint.address,
                self.who(cursor, by)
            )
        });
        Some(Reason::Watchpoint { watchpoint, remark })
    }
}

/// Names a thread and its process.
pub(crate) fn describe(thread: &Thread) -> Option<String> {
    let pid = thread.pid()?;
    let tid = thread.tid()?;
    let process = format!("process {pid} {:?}", thread.leader()?.name()?);
    Some(if tid == pid {
        process
    } else {
        format!("thread {tid} of {process}")
    })
}

impl Quest for Stops<'_> {
    fn triggers(&self) -> Triggers {
        let mut triggers = Triggers::default();
        triggers.breakpoints = self.hooks.addresses(|hook| self.wants(hook));
        triggers.breakpoints.extend(self.breakpoints);
        triggers.watchpoints = self.watchpoints.into();
        triggers.crossings = self.stepping.is_some();
        triggers
    }

    fn root(&self) -> Option<tracefan_arch::Frame> {
        self.guest.process.map(|process| process.root)
    }

    fn judge(&self, cursor: &Cursor, hit: Hit) -> Option<Finding> {
        let position = cursor.position();
        let cpu = match (hit, self.direction) {
            (Hit::Watchpoint { .. } | Hit::KernelEntry, _) | (Hit::Turn, Direction::Backward) => {
                cursor.last_cpu()
            }
            _ => cursor.cpu(),
        };
        let thread = self.guest.id_on(cursor, cpu);
        let is_stepping = thread.is_some() && thread == self.stepping;
        let crosses = is_stepping && self.is_crossing(cursor, cpu, hit);
        let is_in_sight = self.guest.process.is_none() || !is_kernel_address(cursor.rip());
        let has_breakpoint = is_in_sight && self.breakpoints.contains(&cursor.rip());
        let reason = match (hit, self.direction) {
            (Hit::Watchpoint { .. }, _) => self.judge_access(cursor, thread, hit)?,
            (_, Direction::Forward) if crosses => Reason::Arrival,
            (_, Direction::Backward) if crosses => Reason::Departure,
            (Hit::Breakpoint, _) if has_breakpoint && self.may_stop(thread) => Reason::Breakpoint,
            (Hit::Breakpoint, _) => self.judge_hook(cursor, thread)?,
            _ => return None,
        };
        Some(Finding {
            position,
            thread,
            reason,
        })
    }
}
