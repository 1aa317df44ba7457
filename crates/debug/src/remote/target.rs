//! A session as a target of `gdbstub`.

use super::{
    choice::Choice,
    monitor,
    registers::{RegisterFile, X86},
    signals,
};
use crate::{
    Session,
    gdb::OwnGdb,
    guest::FIRST_CPU_THREAD,
    guest::is_kernel_address,
    quest::describe,
    search::Direction,
    travel::{Cause, Request},
};
use gdbstub::{
    common::{Pid, Signal, Tid},
    outputln,
    stub::MultiThreadStopReason as StopReason,
    target::{
        Target, TargetError, TargetResult,
        ext::{
            auxv::{Auxv, AuxvOps},
            base::{
                BaseOps,
                multithread::*,
                reverse_exec::{
                    ReplayLogPosition, ReverseCont, ReverseContOps, ReverseStep, ReverseStepOps,
                },
            },
            breakpoints::*,
            exec_file::{ExecFile, ExecFileOps},
            extended_mode::*,
            host_io::HostIoOps,
            monitor_cmd::{ConsoleOutput, MonitorCmd, MonitorCmdOps},
            target_description_xml_override::*,
            thread_extra_info::{ThreadExtraInfo, ThreadExtraInfoOps},
        },
    },
};
use std::{convert::Infallible, os::unix::ffi::OsStrExt};
use tracefan_arch::UserState;
use tracefan_replay::{Watch, Watchpoint};

/// A larger watchpoint is refused. Each of its pages costs a walk whenever one of them is mapped.
const MAX_WATCHED_BYTES: u64 = 64 << 20;
const FORWARD: Request = Request {
    direction: Direction::Forward,
    step: None,
    only: None,
};

type Done = Result<(), Infallible>;

pub(super) struct Debuggee<'a> {
    pub session: &'a mut Session,
    own: Option<&'a OwnGdb>,
    request: Request,
    /// The threads that the request names.
    resumed: Vec<u32>,
    /// The thread of the last stop.
    stopped: Option<u32>,
    pub choice: Choice,
}

fn to_gdb(id: u32) -> Tid {
    Tid::new(id as usize).unwrap_or(Tid::MIN)
}

fn from_gdb(id: Tid) -> u32 {
    id.get().try_into().unwrap_or(u32::MAX)
}

/// Answers a read of part of an object.
pub(super) fn copy_part(object: &[u8], offset: u64, length: usize, into: &mut [u8]) -> usize {
    let rest = object.get(offset as usize..).unwrap_or_default();
    let len = rest.len().min(length).min(into.len());
    into[..len].copy_from_slice(&rest[..len]);
    len
}

fn remove_one<T>(list: &mut Vec<T>, is_it: impl Fn(&T) -> bool) -> bool {
    let index = list.iter().position(is_it);
    index.map(|index| list.remove(index)).is_some()
}

impl<'a> Debuggee<'a> {
    pub fn new(session: &'a mut Session, own: Option<&'a OwnGdb>) -> Self {
        Self {
            session,
            own,
            request: FORWARD,
            resumed: Vec::new(),
            stopped: None,
            choice: Choice::default(),
        }
    }

    /// Makes the move that was last asked for.
    pub fn run(&mut self, print: &mut dyn FnMut(&[u8])) -> StopReason<u64> {
        let stop = self.session.travel(self.request, print);
        self.stopped = Some(stop.thread);
        self.choice.current = self.stopped;
        let tid = to_gdb(stop.thread);
        let signal = |signal| StopReason::SignalWithThread { tid, signal };
        match stop.cause {
            Cause::Step => signal(Signal::SIGTRAP),
            Cause::Interrupted => signal(Signal::SIGINT),
            Cause::Signal(number) => signal(signals::from_linux(number)),
            Cause::Breakpoint => StopReason::SwBreak(tid),
            Cause::Watchpoint(watchpoint) => StopReason::Watch {
                tid,
                kind: match watchpoint.watch {
                    Watch::Write => WatchKind::Write,
                    Watch::Read => WatchKind::Read,
                    Watch::ReadOrWrite => WatchKind::ReadWrite,
                },
                addr: watchpoint.address,
            },
            Cause::Edge => StopReason::ReplayLog {
                tid: Some(tid),
                pos: match self.request.direction {
                    Direction::Forward => ReplayLogPosition::End,
                    Direction::Backward => ReplayLogPosition::Begin,
                },
            },
        }
    }

    fn register_file(&self, id: u32, user: &UserState) -> RegisterFile {
        let Session { guest, cursor, .. } = &*self.session;
        let cpu = guest.cpu_of(cursor, id).filter(|_| guest.process.is_none());
        let system = cpu
            .and_then(|cpu| cursor.registers_of(cpu))
            .map(|it| it.system);
        RegisterFile::new(guest.model, user, system.as_ref())
    }

    /// For the whole machine, an address of user mode is one of the process that runs now.
    fn watchpoint(&self, address: u64, len: u64, kind: WatchKind) -> Watchpoint {
        let mut watchpoint = Watchpoint::write(address, len as usize);
        watchpoint.watch = match kind {
            WatchKind::Write => Watch::Write,
            WatchKind::Read => Watch::Read,
            WatchKind::ReadWrite => Watch::ReadOrWrite,
        };
        watchpoint.root = match self.session.guest.process {
            Some(process) => Some(process.root),
            None if is_kernel_address(address) => None,
            None => Some(self.session.cursor.memory().kernel_root()),
        };
        watchpoint
    }
}

/// Writes the methods by which a target says that it has an extension.
macro_rules! supports {
    ($($method:ident: $operations:ty),+ $(,)?) => {$(
        fn $method(&mut self) -> Option<$operations> {
            Some(self)
        }
    )+};
}
pub(super) use supports;

impl Target for Debuggee<'_> {
    type Arch = X86;
    type Error = Infallible;

    fn base_ops(&mut self) -> BaseOps<'_, X86, Infallible> {
        BaseOps::MultiThread(self)
    }

    supports! {
        support_breakpoints: BreakpointsOps<'_, Self>,
        support_monitor_cmd: MonitorCmdOps<'_, Self>,
        support_extended_mode: ExtendedModeOps<'_, Self>,
        support_exec_file: ExecFileOps<'_, Self>,
        support_target_description_xml_override: TargetDescriptionXmlOverrideOps<'_, Self>,
    }

    /// A gdb with its usual settings would then ask for the programs too, and no longer read them by itself.
    fn support_host_io(&mut self) -> Option<HostIoOps<'_, Self>> {
        self.own.is_some().then_some(self)
    }

    fn support_auxv(&mut self) -> Option<AuxvOps<'_, Self>> {
        self.session.pid().is_some().then_some(self)
    }
}

impl MultiThreadBase for Debuggee<'_> {
    fn read_registers(
        &mut self,
        registers: &mut RegisterFile,
        thread: Tid,
    ) -> TargetResult<(), Self> {
        let user = self.session.registers(from_gdb(thread)).ok_or(())?;
        *registers = self.register_file(from_gdb(thread), &user);
        Ok(())
    }

    fn write_registers(&mut self, _: &RegisterFile, _: Tid) -> TargetResult<(), Self> {
        Err(TargetError::NonFatal)
    }

    fn read_addrs(&mut self, address: u64, into: &mut [u8], _: Tid) -> TargetResult<usize, Self> {
        match self.session.guest.read(&self.session.cursor, address, into) {
            0 => Err(TargetError::NonFatal),
            len => Ok(len),
        }
    }

    fn write_addrs(&mut self, _: u64, _: &[u8], _: Tid) -> TargetResult<(), Self> {
        Err(TargetError::NonFatal)
    }

    fn list_active_threads(&mut self, take: &mut dyn FnMut(Tid)) -> Done {
        let mut threads = self.session.guest.thread_ids(&self.session.cursor);
        // A client that has just come is told that the first is the one that has stopped.
        if self.stopped.is_none() {
            let running = self.session.thread_to_report(None);
            threads.sort_by_key(|&thread| thread != running);
        }
        for thread in threads {
            take(to_gdb(thread));
        }
        Ok(())
    }

    supports! {
        support_resume: MultiThreadResumeOps<'_, Self>,
        support_thread_extra_info: ThreadExtraInfoOps<'_, Self>,
    }
}

impl ThreadExtraInfo for Debuggee<'_> {
    fn thread_extra_info(&self, id: Tid, into: &mut [u8]) -> Result<usize, Infallible> {
        let guest = &self.session.guest;
        let cursor = &self.session.cursor;
        let cpu = guest.cpu_of(cursor, from_gdb(id));
        let place = match cpu {
            Some(cpu) if cursor.cpu_count() > 1 => format!(" on CPU {cpu}"),
            _ => String::new(),
        };
        let text = match guest.thread(cursor, from_gdb(id)) {
            Some(thread) => {
                let state = if cpu.is_some() { ", running" } else { "" };
                thread.name().map(|name| format!("{name:?}{state}{place}"))
            }
            None => {
                let thread = cpu.and_then(|cpu| guest.running_on(cursor, cpu));
                thread.as_ref().and_then(describe).map(|name| name + &place)
            }
        };
        Ok(copy_part(
            text.unwrap_or_default().as_bytes(),
            0,
            usize::MAX,
            into,
        ))
    }
}

/// The signals that gdb asks to pass on are those that the recording has anyway.
impl MultiThreadResume for Debuggee<'_> {
    fn clear_resume_actions(&mut self) -> Done {
        self.request = FORWARD;
        self.resumed.clear();
        Ok(())
    }

    fn set_resume_action_continue(&mut self, thread: Tid, _: Option<Signal>) -> Done {
        self.resumed.push(from_gdb(thread));
        Ok(())
    }

    fn resume(&mut self) -> Done {
        Ok(())
    }

    supports! {
        support_single_step: MultiThreadSingleStepOps<'_, Self>,
        support_reverse_step: ReverseStepOps<'_, Tid, Self>,
        support_reverse_cont: ReverseContOps<'_, Tid, Self>,
        support_scheduler_locking: MultiThreadSchedulerLockingOps<'_, Self>,
    }
}

impl MultiThreadSingleStep for Debuggee<'_> {
    fn set_resume_action_step(&mut self, thread: Tid, _: Option<Signal>) -> Done {
        self.request.step = Some(from_gdb(thread));
        self.resumed.push(from_gdb(thread));
        Ok(())
    }
}

impl MultiThreadSchedulerLocking for Debuggee<'_> {
    fn set_resume_action_scheduler_lock(&mut self) -> Done {
        if let [thread] = self.resumed[..] {
            self.request.only = Some(thread);
        }
        Ok(())
    }
}

impl ReverseCont<Tid> for Debuggee<'_> {
    fn reverse_cont(&mut self) -> Done {
        self.request = Request {
            direction: Direction::Backward,
            ..FORWARD
        };
        Ok(())
    }
}

impl ReverseStep<Tid> for Debuggee<'_> {
    /// The packet does not say whether gdb can take a stop of another thread, so it gets none.
    fn reverse_step(&mut self, thread: Tid) -> Done {
        let thread = self.choice.implied().unwrap_or(from_gdb(thread));
        self.request = Request {
            direction: Direction::Backward,
            step: Some(thread),
            only: Some(thread),
        };
        Ok(())
    }
}

impl Breakpoints for Debuggee<'_> {
    supports! {
        support_sw_breakpoint: SwBreakpointOps<'_, Self>,
        support_hw_breakpoint: HwBreakpointOps<'_, Self>,
        support_hw_watchpoint: HwWatchpointOps<'_, Self>,
    }
}

impl SwBreakpoint for Debuggee<'_> {
    fn add_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.session.breakpoints.push(address);
        Ok(true)
    }

    fn remove_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        Ok(remove_one(&mut self.session.breakpoints, |&it| {
            it == address
        }))
    }
}

impl HwBreakpoint for Debuggee<'_> {
    fn add_hw_breakpoint(&mut self, address: u64, kind: usize) -> TargetResult<bool, Self> {
        self.add_sw_breakpoint(address, kind)
    }

    fn remove_hw_breakpoint(&mut self, address: u64, kind: usize) -> TargetResult<bool, Self> {
        self.remove_sw_breakpoint(address, kind)
    }
}

impl HwWatchpoint for Debuggee<'_> {
    fn add_hw_watchpoint(
        &mut self,
        address: u64,
        len: u64,
        kind: WatchKind,
    ) -> TargetResult<bool, Self> {
        let fits = len <= MAX_WATCHED_BYTES;
        if fits {
            let watchpoint = self.watchpoint(address, len, kind);
            self.session.watchpoints.push(watchpoint);
        }
        Ok(fits)
    }

    fn remove_hw_watchpoint(
        &mut self,
        address: u64,
        len: u64,
        kind: WatchKind,
    ) -> TargetResult<bool, Self> {
        let wanted = self.watchpoint(address, len, kind);
        let is_it = |it: &Watchpoint| {
            it.address == address && it.len == wanted.len && it.watch == wanted.watch
        };
        Ok(remove_one(&mut self.session.watchpoints, is_it))
    }
}

impl MonitorCmd for Debuggee<'_> {
    fn handle_monitor_cmd(&mut self, command: &[u8], mut output: ConsoleOutput) -> Done {
        let answer = monitor::run(self.session, &String::from_utf8_lossy(command));
        outputln!(output, "{}", answer.text);
        let will_notice = self
            .own
            .is_some_and(|gdb| gdb.after_monitor(answer.has_moved).is_ok());
        if answer.has_moved && !will_notice {
            outputln!(
                output,
                "gdb shows the new place after `disconnect` and the same `target remote` again"
            );
        }
        Ok(())
    }
}

impl TargetDescriptionXmlOverride for Debuggee<'_> {
    fn target_description_xml(
        &self,
        _: &[u8],
        offset: u64,
        length: usize,
        into: &mut [u8],
    ) -> TargetResult<usize, Self> {
        let registers = self.register_file(FIRST_CPU_THREAD, &UserState::default());
        let description = registers.description();
        Ok(copy_part(description.as_bytes(), offset, length, into))
    }
}

impl ExecFile for Debuggee<'_> {
    fn get_exec_file(
        &self,
        _: Option<Pid>,
        offset: u64,
        length: usize,
        into: &mut [u8],
    ) -> TargetResult<usize, Self> {
        let path = self.session.program.as_os_str().as_bytes();
        Ok(copy_part(path, offset, length, into))
    }
}

impl Auxv for Debuggee<'_> {
    fn get_auxv(&self, offset: u64, length: usize, into: &mut [u8]) -> TargetResult<usize, Self> {
        let threads = self.session.guest.threads(&self.session.cursor);
        let vector = threads
            .first()
            .and_then(|it| it.auxiliary_vector())
            .ok_or(())?;
        let words = vector.into_iter().flatten();
        let bytes: Vec<u8> = words.flat_map(u64::to_le_bytes).collect();
        Ok(copy_part(&bytes, offset, length, into))
    }
}

/// Only so that gdb shows the process under its own id. No other can be started or attached to.
impl ExtendedMode for Debuggee<'_> {
    fn run(&mut self, _: Option<&[u8]>, _: Args) -> TargetResult<Pid, Self> {
        Err(TargetError::NonFatal)
    }

    fn attach(&mut self, _: Pid) -> TargetResult<(), Self> {
        Err(TargetError::NonFatal)
    }

    fn query_if_attached(&mut self, _: Pid) -> TargetResult<AttachKind, Self> {
        Ok(AttachKind::Attach)
    }

    fn kill(&mut self, _: Option<Pid>) -> TargetResult<ShouldTerminate, Self> {
        Ok(ShouldTerminate::Yes)
    }

    fn restart(&mut self) -> Done {
        Ok(())
    }

    supports!(support_current_active_pid: CurrentActivePidOps<'_, Self>);
}

impl CurrentActivePid for Debuggee<'_> {
    fn current_active_pid(&mut self) -> Result<Pid, Infallible> {
        Ok(self.session.pid().map_or(Pid::MIN, to_gdb))
    }
}
