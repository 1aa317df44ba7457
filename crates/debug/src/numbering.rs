//! The numbers of instructions. Nobody counts them while they run natively, so this may take a replay.

use crate::{
    Error, Session,
    parallel::{Job, Worker},
};
use std::ops::Range;
use tracefan_replay::{Failure, Interval, Position, Triggers};

struct Count;

impl Job for Count {
    type Result = u64;

    fn work(
        &self,
        worker: &mut Worker,
        interval: Interval,
        is_void: &dyn Fn() -> bool,
    ) -> Result<Option<u64>, Failure> {
        let cursor = worker.enter(interval)?;
        cursor.set_triggers(Triggers::default());
        let end = Position::start_of(interval.next());
        while !cursor.has_reached(end) && !is_void() {
            cursor.advance(end)?;
        }
        Ok(cursor.known_count(interval))
    }

    fn is_final(_: &u64) -> bool {
        false
    }
}

impl Session {
    /// The instructions of `intervals`. Those that have not been counted yet are replayed, in parallel.
    fn count(&mut self, intervals: Range<u32>) -> Result<u64, Error> {
        let cursor = &mut self.cursor;
        let all = intervals.map(Interval);
        let unknown: Vec<_> = all
            .clone()
            .filter(|&it| cursor.known_count(it).is_none())
            .collect();
        let keep = |interval, count| cursor.set_count(interval, count);
        self.searcher.crew().run(&unknown, &Count, None, keep)?;
        Ok(all
            .filter_map(|interval| cursor.known_count(interval))
            .sum())
    }

    /// The number of the instruction that is about to run.
    pub(crate) fn when(&mut self) -> Result<u64, Error> {
        self.count(self.cursor.start().interval.0..self.cursor.interval().0)?;
        Ok(self.cursor.instruction()?)
    }

    /// Goes to an instruction of any process.
    pub(crate) fn go_to_instruction(&mut self, number: u64) -> Result<(), Error> {
        let mut next = self.cursor.start().interval.0;
        let end = self.cursor.end().interval.0;
        let mut total = 0;
        while total <= number && next < end {
            let is_known = self.cursor.known_count(Interval(next)).is_some();
            let at_once = if is_known { 1 } else { self.searcher.jobs };
            let batch = next..end.min(next.saturating_add(at_once as u32));
            next = batch.end;
            total += self.count(batch)?;
        }
        if total <= number || !self.cursor.seek_instruction(number)? {
            return Err(Error::NoSuchInstruction { number, total });
        }
        Ok(())
    }

    /// The same within the life of the process. After an error the cursor is where it was.
    pub(crate) fn seek(&mut self, number: u64) -> Result<(), Error> {
        let origin = self.cursor.position();
        self.unsearched = None;
        let mut outcome = self.go_to_instruction(number);
        if outcome.is_ok() && !self.process_is_alive() {
            outcome = Err(Error::OutsideProcess(number));
        }
        if outcome.is_err() {
            self.cursor.seek(origin)?;
        }
        outcome
    }

    /// Whether the cursor lies between the start and the end of the process, if there is one.
    pub(crate) fn process_is_alive(&self) -> bool {
        let Some(process) = self.guest.process else {
            return true;
        };
        let here = self.cursor.position();
        let threads = self.guest.threads(&self.cursor);
        let has_not_ended = match self.end {
            Some((end, _)) => here <= end,
            None => threads
                .first()
                .is_some_and(|it| it.group_exit_status().is_none()),
        };
        here >= process.start && has_not_ended
    }
}
