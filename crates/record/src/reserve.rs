//! Has the host commit the guest's memory shortly before the guest uses it.
//!
//! Clearing a fresh huge page takes a millisecond or more, which another core can spend. A kernel hands out its
//! memory in order, so the pages next to a run of used ones come next.

use crossbeam::channel::{Sender, bounded};
use std::{ops::Range, sync::Arc, thread};
use tracefan_cpu::{Frame, Ram};
use tracefan_process::{Helper, Task};

const HUGE_PAGE_FRAMES: usize = 512;
/// Huge pages this near to each other are a run, and so many are committed on either side of one.
const REACH: usize = 3;
const MAX_WAITING: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Use {
    Unused,
    Committed,
    Written,
}

pub(crate) struct Reserve {
    /// For each huge page.
    uses: Vec<Use>,
    /// Then a write alone does not bring a huge page.
    is_shared: bool,
    /// The thread ends when this is dropped.
    wanted: Sender<(Range<usize>, Task)>,
    helper: Arc<Helper>,
}

impl Reserve {
    pub fn new(ram: Arc<Ram>, helper: Arc<Helper>) -> Self {
        let (wanted, ranges) = bounded::<(_, Task)>(MAX_WAITING);
        let huge_pages = ram.layout().frame_limit().div_ceil(HUGE_PAGE_FRAMES);
        let is_shared = ram.file().is_some();
        thread::spawn(move || {
            crate::host::never_preempt();
            for (frames, task) in ranges {
                task.run(|| ram.commit(frames));
            }
        });
        Self {
            uses: vec![Use::Unused; huge_pages],
            is_shared,
            wanted,
            helper,
        }
    }

    /// Call it when `frame` is about to be written.
    #[inline]
    pub fn note(&mut self, frame: Frame) {
        let page = frame.index() / HUGE_PAGE_FRAMES;
        if self.uses[page] != Use::Written {
            self.look_ahead(page);
        }
    }

    fn look_ahead(&mut self, page: usize) {
        let near = page.saturating_sub(REACH)..(page + REACH + 1).min(self.uses.len());
        let continues_run = self.uses[near.clone()].contains(&Use::Written);
        let was_unused = std::mem::replace(&mut self.uses[page], Use::Written) == Use::Unused;
        if was_unused && self.is_shared {
            self.want(page);
        }
        if !continues_run {
            return;
        }
        for next in near {
            if self.uses[next] == Use::Unused {
                self.uses[next] = Use::Committed;
                self.want(next);
            }
        }
    }

    /// If the thread is behind, the guest's own write commits the page.
    fn want(&self, page: usize) {
        let first = page * HUGE_PAGE_FRAMES;
        let _ = self
            .wanted
            .try_send((first..first + HUGE_PAGE_FRAMES, self.helper.task()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn committed_after(written: &[usize]) -> Vec<usize> {
        let (wanted, ranges) = bounded(MAX_WAITING);
        let mut reserve = Reserve {
            uses: vec![Use::Unused; 40],
            is_shared: false,
            wanted,
            helper: tracefan_process::Cores::of_this_thread().helper(),
        };
        for page in written {
            reserve.note(Frame((page * HUGE_PAGE_FRAMES) as u32));
        }
        let firsts = ranges.try_iter().map(|(frames, _)| frames.start);
        firsts.map(|frame| frame / HUGE_PAGE_FRAMES).collect()
    }

    #[test]
    fn scattered_writes_commit_nothing() {
        assert_eq!(committed_after(&[0, 0, 10, 20, 39]), [0; 0]);
    }

    #[test]
    fn a_run_commits_the_pages_ahead_once() {
        assert_eq!(committed_after(&[0, 1, 2]), [2, 3, 4, 5]);
        assert_eq!(committed_after(&[39, 38, 37]), [35, 36, 37, 34]);
    }
}
