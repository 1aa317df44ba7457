//! Finds the process to debug, and the place to start at.

use crate::{
    Error, Options, Session,
    guest::{Guest, Process},
    quest::{Finding, Hook, Quest, Reason},
    search::Direction,
    travel::{Cause, Request},
};
use std::{collections::BTreeSet, sync::Mutex};
use tracefan_arch::Frame;
use tracefan_guest::{Snapshot, Task, Thread};
use tracefan_replay::{Cursor, Hit, Interval, Position, Triggers};

/// The key of the program's entry point in the auxiliary vector.
const AT_ENTRY: u64 = 9;
/// An error lists no more programs.
const MAX_NAMES: usize = 30;

/// What is debugged.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Subject {
    /// The recorded command, or with an instruction to start at, whatever runs there.
    #[default]
    Any,
    /// The first process that starts a program of this name, or the one of this name at the instruction.
    Process(String),
    /// The whole machine.
    Kernel,
}

/// The first hit of some triggers at which the running thread is a wanted one.
struct FirstOf<'a> {
    guest: &'a Guest,
    triggers: Triggers,
    root: Option<Frame>,
    is_wanted: &'a (dyn Fn(&Thread) -> bool + Sync),
}

impl Quest for FirstOf<'_> {
    fn triggers(&self) -> Triggers {
        self.triggers.clone()
    }

    fn root(&self) -> Option<Frame> {
        self.root
    }

    fn judge(&self, cursor: &Cursor, hit: Hit) -> Option<Finding> {
        let thread = self.guest.running(cursor)?;
        (hit != Hit::KernelEntry && (self.is_wanted)(&thread)).then(|| Finding {
            position: cursor.position(),
            thread: thread.tid(),
            reason: Reason::Arrival,
        })
    }
}

/// What the kernel calls a process that runs this file.
fn short_name(program: &str) -> String {
    Task::shorten(program.rsplit('/').next().unwrap_or(program))
}

impl Session {
    pub(crate) fn locate(&mut self, options: &Options) -> Result<(), Error> {
        let Some(number) = options.at else {
            if options.subject != Subject::Kernel {
                self.find_start(&options.subject)?;
                self.run_to_entry_point()?;
            }
            return Ok(());
        };
        self.go_to_instruction(number)?;
        let here = self.cursor.position();
        let running = self
            .guest
            .running(&self.cursor)
            .filter(Thread::runs_a_program);
        let name = running.and_then(|thread| thread.leader()?.name());
        let is_subject = match &options.subject {
            Subject::Kernel => return Ok(()),
            Subject::Any if running.is_none() || !self.cursor.in_user_mode() => {
                (self.tell)(&format!(
                    "no program runs instruction {number}, so the whole machine is debugged"
                ));
                return Ok(());
            }
            Subject::Any => true,
            Subject::Process(wanted) => name == Some(short_name(wanted)),
        };
        match running.and_then(|thread| Process::of(&thread, here)) {
            Some(process) if is_subject => self.find_start_of(process)?,
            _ => self.find_start(&options.subject)?,
        }
        self.cursor.seek(here)?;
        if self.process_is_alive() {
            Ok(())
        } else {
            Err(Error::OutsideProcess(number))
        }
    }

    /// Goes to the first instruction of the first process that starts the subject's program.
    fn find_start(&mut self, subject: &Subject) -> Result<(), Error> {
        let mut triggers = Triggers::default();
        triggers.breakpoints = self.hooks.addresses(|hook| hook == Hook::Loaded);
        if !self.guest.kernel.has_threads() || triggers.breakpoints.is_empty() {
            return Err(Error::NoProcesses);
        }
        let seen = Mutex::new(BTreeSet::new());
        let is_wanted = |thread: &Thread| {
            let name = thread.name().unwrap_or_default();
            let is_wanted = match subject {
                Subject::Process(wanted) => name == short_name(wanted),
                // Init starts nothing but the command.
                _ => thread.parent().and_then(|parent| parent.pid()) == Some(1),
            };
            seen.lock().expect("nothing panics with it").insert(name);
            is_wanted
        };
        let quest = FirstOf {
            guest: &self.guest,
            triggers,
            root: None,
            is_wanted: &is_wanted,
        };
        self.cursor.seek(self.cursor.start())?;
        let found = self
            .searcher
            .forward(&mut self.cursor, &quest, &mut |_, _| {})?;
        let process =
            found.and_then(|found| Process::of(&self.guest.running(&self.cursor)?, found.position));
        match (process, subject) {
            (Some(process), _) => self.run_to_first_instruction(process),
            (None, Subject::Process(name)) => {
                let seen = seen.into_inner().expect("nothing panics with it");
                Err(Error::NoSuchProcess(name.clone(), list(&seen)))
            }
            (None, _) => Err(Error::NoCommand),
        }
    }

    /// The same for a process that is running.
    fn find_start_of(&mut self, process: Process) -> Result<(), Error> {
        let recording = &self.searcher.recording;
        let mut interval = self.cursor.interval();
        while interval > self.cursor.start().interval {
            let checkpoint = recording.checkpoint(interval)?;
            let memory = Snapshot::new(&checkpoint, recording.layout());
            let leader = self.guest.kernel.thread_at(&memory, process.leader);
            if !leader.is_some_and(|leader| process.has(&leader)) {
                break;
            }
            interval = Interval(interval.0 - 1);
        }
        self.cursor.enter(interval)?;
        self.run_to_first_instruction(process)
    }

    /// Goes on to where `process` is next in user mode, and makes that its start.
    fn run_to_first_instruction(&mut self, process: Process) -> Result<(), Error> {
        let mut triggers = Triggers::default();
        triggers.crossings = true;
        let quest = FirstOf {
            guest: &self.guest,
            triggers,
            root: Some(process.root),
            is_wanted: &|thread| process.has(thread),
        };
        let found = self
            .searcher
            .forward(&mut self.cursor, &quest, &mut |_, _| {})?;
        let start: Position = found.ok_or(Error::NoCommand)?.position;
        self.guest.process = Some(Process { start, ..process });
        Ok(())
    }

    /// Lets the dynamic linker load the libraries, so that gdb knows them at its first prompt. If the process does not
    /// get past that, it stays at the linker's first instruction.
    fn run_to_entry_point(&mut self) -> Result<(), Error> {
        let start = self.cursor.position();
        let vector = self
            .guest
            .running(&self.cursor)
            .and_then(|it| it.auxiliary_vector());
        let entry = vector
            .into_iter()
            .flatten()
            .find(|&[key, _]| key == AT_ENTRY);
        let Some([_, entry]) = entry.filter(|&[_, entry]| entry != self.cursor.rip()) else {
            return Ok(());
        };
        self.breakpoints = vec![entry];
        let request = Request {
            direction: Direction::Forward,
            step: None,
            only: None,
        };
        let stop = self.travel(request, &mut |_| {});
        self.breakpoints.clear();
        if stop.cause != Cause::Breakpoint {
            self.cursor.seek(start)?;
        }
        Ok(())
    }
}

fn list(names: &BTreeSet<String>) -> String {
    let mut quoted: Vec<_> = names
        .iter()
        .take(MAX_NAMES)
        .map(|name| format!("{name:?}"))
        .collect();
    if names.len() > MAX_NAMES {
        quoted.push("others".into());
    }
    if quoted.is_empty() {
        "none".into()
    } else {
        quoted.join(", ")
    }
}
