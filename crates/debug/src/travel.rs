//! The moves that gdb asks for: to continue or to step, in either direction.
//!
//! A thread of a process steps from one first try of an instruction in user mode to the next. All between, such as
//! a fault, a system call or the turn of another thread, is part of the step.

use crate::{
    Error, Session,
    guest::FIRST_CPU_THREAD,
    quest::{Ending, Finding, Reason, Stops},
    search::{Direction, Searcher, Show},
};
use tracefan_replay::{Cursor, Position, Watchpoint};

#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub direction: Direction,
    /// The thread that makes one step. Without one, the move goes on until something stops it.
    pub step: Option<u32>,
    /// The only thread for which gdb expects a stop. The others run all the same.
    pub only: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    Step,
    Breakpoint,
    Watchpoint(Watchpoint),
    /// With Linux's number.
    Signal(u8),
    Interrupted,
    /// There is no more history in the direction of the move.
    Edge,
}

pub(crate) struct Stop {
    pub thread: u32,
    pub cause: Cause,
}

/// How a move ended.
enum Outcome {
    /// `has_waited` says that the thread was out of user mode on the way.
    Stepped {
        has_waited: bool,
    },
    Found(Finding),
    Edge,
}

impl From<Option<Finding>> for Outcome {
    fn from(finding: Option<Finding>) -> Self {
        finding.map_or(Self::Edge, Self::Found)
    }
}

/// One move under way.
struct Trip<'a> {
    cursor: &'a mut Cursor,
    searcher: &'a Searcher,
    stops: Stops<'a>,
    earliest: Position,
    show: Show<'a>,
}

impl Trip<'_> {
    fn search(&mut self) -> Result<Option<Finding>, Error> {
        match self.stops.direction {
            Direction::Forward => self.searcher.forward(self.cursor, &self.stops, self.show),
            Direction::Backward => self
                .searcher
                .backward(self.cursor, &self.stops, self.earliest),
        }
    }

    /// Whether the next step of the machine is one of `thread`'s own.
    fn is_turn_of(&self, thread: u32) -> bool {
        let guest = self.stops.guest;
        let is_in_sight = guest.process.is_none() || self.cursor.in_user_mode();
        is_in_sight && guest.running_id(self.cursor) == Some(thread)
    }

    fn is_at_edge(&self) -> bool {
        match self.stops.direction {
            Direction::Forward => self.cursor.position() >= self.cursor.end(),
            Direction::Backward => self.cursor.position() <= self.earliest,
        }
    }

    /// Makes or takes back one step of the machine, and gives the watchpoint that it hits.
    fn step_machine(&mut self) -> Result<Option<Finding>, Error> {
        let finding = match self.stops.direction {
            Direction::Forward => self.searcher.step(self.cursor, &self.stops, self.show)?,
            Direction::Backward => {
                self.cursor.step_back()?;
                if self.stops.watchpoints.is_empty() {
                    return Ok(None);
                }
                let before = self.cursor.position();
                let finding = self.searcher.step(self.cursor, &self.stops, self.show)?;
                self.cursor.seek(before)?;
                finding
            }
        };
        Ok(finding.filter(|it| matches!(it.reason, Reason::Watchpoint { .. })))
    }

    fn step(&mut self, thread: u32) -> Result<Outcome, Error> {
        let is_process = self.stops.guest.process.is_some();
        let mut has_waited = false;
        loop {
            if self.is_at_edge() {
                return Ok(Outcome::Edge);
            }
            if self.searcher.is_interrupted() {
                return Err(Error::Interrupted);
            }
            if self.is_turn_of(thread) {
                if let Some(access) = self.step_machine()? {
                    return Ok(Outcome::Found(access));
                }
            } else {
                has_waited = true;
                match self.search()? {
                    Some(it) if matches!(it.reason, Reason::Arrival | Reason::Departure) => {}
                    other => return Ok(other.into()),
                }
            }
            if self.is_turn_of(thread) && !(is_process && self.cursor.is_retrying()) {
                return Ok(Outcome::Stepped { has_waited });
            }
        }
    }
}

impl Session {
    /// Makes a move. `print` gets the guest's output, and remarks on the stop.
    pub(crate) fn travel(&mut self, request: Request, print: &mut dyn FnMut(&[u8])) -> Stop {
        let origin = self.cursor.position();
        let is_over_breakpoint = self.steps_over_breakpoint(request);
        let outcome = self.make_move(request, print);
        self.previous_breakpoints.clone_from(&self.breakpoints);
        let mut remark = |text: &str| print(format!("tracefan: {text}\n").as_bytes());
        let mut thread = request.only.or(request.step);
        let cause = match outcome {
            Ok(Outcome::Stepped { has_waited }) => {
                if is_over_breakpoint && has_waited {
                    self.unsearched = Some((request.direction, origin));
                }
                Cause::Step
            }
            Ok(Outcome::Found(finding)) => {
                thread = request.only.or(finding.thread).or(thread);
                self.cause_of(finding, origin, &mut remark)
            }
            Ok(Outcome::Edge) => {
                if let Some(ending) = self
                    .ending_here()
                    .filter(|_| request.direction == Direction::Forward)
                {
                    remark(&self.describe_end(ending));
                }
                Cause::Edge
            }
            Err(Error::Interrupted) => Cause::Interrupted,
            Err(error) => {
                remark(&format!("error: {error}"));
                self.return_to(origin, &mut remark);
                Cause::Edge
            }
        };
        Stop {
            thread: self.thread_to_report(thread),
            cause,
        }
    }

    fn make_move(
        &mut self,
        request: Request,
        print: &mut dyn FnMut(&[u8]),
    ) -> Result<Outcome, Error> {
        let origin = self.cursor.position();
        let unsearched = self.unsearched.take();
        if request.direction == Direction::Forward && self.ending_here().is_some() {
            return Ok(Outcome::Edge);
        }
        if let Some((direction, from)) = unsearched
            && direction == request.direction
            && request.step.is_none()
        {
            self.cursor.seek(from)?;
        }
        let process = self.guest.process;
        let may_wait = process.is_some() || self.cursor.cpu_count() > 1;
        let mut trip = Trip {
            earliest: process.map_or(self.cursor.start(), |process| process.start),
            cursor: &mut self.cursor,
            searcher: &self.searcher,
            stops: Stops {
                guest: &self.guest,
                hooks: &self.hooks,
                breakpoints: &self.breakpoints,
                watchpoints: &self.watchpoints,
                direction: request.direction,
                stepping: request.step.filter(|_| may_wait),
                only: request.only,
            },
            show: &mut |position, bytes| {
                if position > origin && request.direction == Direction::Forward {
                    print(bytes);
                }
            },
        };
        match request.step {
            Some(thread) => trip.step(thread),
            None => Ok(trip.search()?.into()),
        }
    }

    /// To get past a breakpoint, gdb takes it out and steps that thread alone. But the others cannot be held, so
    /// what they do meanwhile has to be searched once the breakpoint is back.
    fn steps_over_breakpoint(&self, request: Request) -> bool {
        let registers = request.step.and_then(|thread| self.registers(thread));
        registers.is_some_and(|it| {
            self.previous_breakpoints.contains(&it.rip) && !self.breakpoints.contains(&it.rip)
        })
    }

    fn cause_of(&mut self, finding: Finding, origin: Position, say: &mut dyn FnMut(&str)) -> Cause {
        match finding.reason {
            Reason::Breakpoint => Cause::Breakpoint,
            Reason::Watchpoint { watchpoint, remark } => {
                if let Some(remark) = remark {
                    say(&remark);
                }
                Cause::Watchpoint(watchpoint)
            }
            Reason::Signal(signal) => Cause::Signal(signal),
            Reason::Ended(ending) => {
                self.end = Some((finding.position, ending));
                if let Ending::Killed(signal) = ending {
                    return Cause::Signal(signal);
                }
                say(&self.describe_end(ending));
                Cause::Edge
            }
            Reason::Birth => {
                say("the thread has run no earlier instruction");
                self.return_to(origin, say);
                Cause::Edge
            }
            Reason::Arrival | Reason::Departure | Reason::Output(_) => Cause::Step,
        }
    }

    fn return_to(&mut self, origin: Position, say: &mut dyn FnMut(&str)) {
        if let Err(error) = self.cursor.seek(origin) {
            say(&format!("error: {error}"));
        }
    }

    fn ending_here(&self) -> Option<Ending> {
        let (end, ending) = self.end?;
        (self.cursor.position() >= end).then_some(ending)
    }

    fn describe_end(&self, ending: Ending) -> String {
        let how = match ending {
            Ending::Exited(code) => format!("exits with code {code}"),
            Ending::Killed(signal) => format!("is killed by signal {signal}"),
            Ending::Replaced => "executes another program, which --process NAME can debug".into(),
        };
        format!("process {} {how}", self.pid().unwrap_or_default())
    }

    /// The wanted thread if it exists, or else the running one, or else the oldest.
    pub(crate) fn thread_to_report(&self, wanted: Option<u32>) -> u32 {
        let threads = self.guest.thread_ids(&self.cursor);
        let candidates = [wanted, self.guest.running_id(&self.cursor)];
        let found = candidates
            .into_iter()
            .flatten()
            .find(|id| threads.contains(id));
        let oldest = threads.first().copied();
        found.or(oldest).or(self.pid()).unwrap_or(FIRST_CPU_THREAD)
    }

    pub(crate) fn registers(&self, thread: u32) -> Option<tracefan_arch::UserState> {
        let at_signal = self.hooks.at(self.cursor.rip()) == Some(crate::quest::Hook::Handler);
        self.guest.registers(&self.cursor, thread, at_signal)
    }
}
