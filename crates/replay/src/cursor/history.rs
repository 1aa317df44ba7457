//! Savepoints within an interval, so that going back does not start it again.

use super::run::Progress;
use crate::{
    consumer::{Consumer, Savepoint},
    memory::Undo,
};
use rustc_hash::FxHashSet;
use std::time::{Duration, Instant};
use tracefan_cpu::PAGE_SIZE;

/// About the most that a step back has to replay.
const SPACING: Duration = Duration::from_millis(30);
const MAX_SAVEPOINTS: usize = 512;
const MAX_PAGES: usize = (1 << 30) / PAGE_SIZE;

struct Mark {
    savepoint: Savepoint,
    progress: Progress,
    /// What the frames held that were written between it and the next. The consumer has those of the last.
    undo: Undo,
}

pub(super) struct History {
    /// The first is the start of the interval.
    marks: Vec<Mark>,
    last_saved: Instant,
}

fn take_undo(consumer: &Consumer) -> Undo {
    consumer.memory.borrow_mut().undo.take().unwrap_or_default()
}

impl History {
    pub fn new(consumer: &mut Consumer) -> Self {
        let mut history = Self {
            marks: Vec::new(),
            last_saved: Instant::now(),
        };
        history.save(consumer, &Progress::default());
        history
    }

    pub fn is_due(&self) -> bool {
        self.last_saved.elapsed() > SPACING
    }

    pub fn save(&mut self, consumer: &mut Consumer, progress: &Progress) {
        if let Some(last) = self.marks.last_mut() {
            last.undo = take_undo(consumer);
        }
        self.marks.push(Mark {
            savepoint: consumer.save(),
            progress: progress.clone(),
            undo: Undo::new(),
        });
        while self.is_too_large()
            && let Some(index) = self.least_useful(progress.steps)
        {
            self.remove(index);
        }
        self.last_saved = Instant::now();
    }

    /// Returns to the latest savepoint before `step`, or to the first, and drops those after it.
    pub fn rewind_before(&mut self, step: u64, consumer: &mut Consumer) -> Progress {
        let earlier = self
            .marks
            .partition_point(|mark| mark.progress.steps < step);
        let index = earlier.saturating_sub(1);
        // The oldest contents of a frame must be put back last.
        let mut undo = take_undo(consumer);
        for mark in self.marks[index..].iter_mut().rev() {
            undo.append(&mut mark.undo);
        }
        self.marks.truncate(index + 1);
        let mark = &mut self.marks[index];
        consumer.memory.borrow_mut().undo = Some(undo);
        consumer.roll_back(&mark.savepoint);
        consumer.cpu.take_data_hits();
        mark.savepoint = consumer.save();
        self.last_saved = Instant::now();
        mark.progress.clone()
    }

    fn is_too_large(&self) -> bool {
        let pages: usize = self.marks.iter().map(|mark| mark.undo.len()).sum();
        self.marks.len() > MAX_SAVEPOINTS || pages > MAX_PAGES
    }

    /// The savepoint whose loss leaves the smallest gap for its age. The first and the last are kept.
    fn least_useful(&self, now: u64) -> Option<usize> {
        let step_of = |index: usize| self.marks[index].progress.steps;
        let usefulness = |index: usize| {
            let gap = step_of(index + 1) - step_of(index - 1);
            let age = now - step_of(index) + 1;
            gap as f64 / age as f64
        };
        (1..self.marks.len() - 1).min_by(|&a, &b| usefulness(a).total_cmp(&usefulness(b)))
    }

    fn remove(&mut self, index: usize) {
        let mut removed = self.marks.remove(index);
        let earlier = &mut self.marks[index - 1].undo;
        let known: FxHashSet<_> = earlier.iter().map(|&(frame, _)| frame).collect();
        removed.undo.retain(|(frame, _)| !known.contains(frame));
        earlier.append(&mut removed.undo);
    }
}
