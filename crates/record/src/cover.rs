//! Which pages a landmark must name so that no consumer can match it wrongly.
//!
//! Two visits that agree in the registers and in all memory are as good as each other. So a landmark is
//! exact if it has the digest of every page that its task may have changed since the last exact place.
//!
//! For a large task that takes milliseconds, and most interrupts do not need it. If the kernel returns to
//! the task without having changed any of its memory, a consumer may as well take the interrupt at an
//! earlier visit, as long as the pages that the kernel looked at agree. So the producer lets the kernel
//! run, keeps what it overwrites, and decides when user mode is next entered.
//!
//! Two more cases are cheap. At the end of an interval, the next checkpoint is the cover. And if the instructions that were
//! interpreted for the landmark have changed a page that the task had not written since its last exact place, no visit
//! before them has that page's digest, so the pages that they wrote are enough. To bring that about, the `process` engine
//! takes the right to write from a large cover's pages, and later interrupts wait for such a first write.
//!
//! Digests draw on the address space's account. So a task that keeps writing all over a large heap is mostly interpreted,
//! which needs no landmark.

use crate::originals::Pages;
use tracefan_cpu::{Cpu, Frame, UserState};
use tracefan_native::Engine;
use tracefan_store::{Cover, Event, EventKind, Landmark};

/// A task is small if its pages can be found and hashed in about a hundredth of the time between two stops.
const SMALL_PAGES: usize = 64;
const SMALL_REGIONS: usize = 64;
/// A kernel that has overwritten this many pages is no longer just serving an interrupt.
pub(crate) const MAX_ORIGINALS: usize = 1024;

/// A landmark whose cover is still to be decided.
pub(crate) struct Undecided {
    event: Event,
    pub root: Frame,
    task: UserState,
    unmappings: u64,
}

/// What decides a cover.
pub(crate) struct Evidence<'a> {
    pub cpu: &'a Cpu,
    pub engine: &'a mut Engine,
    /// What the frames that were written since the landmark held there.
    pub originals: Pages,
}

impl Evidence<'_> {
    fn digests(&self, frames: impl Iterator<Item = Frame>) -> Vec<(Frame, u64)> {
        let mut frames: Vec<_> = frames.collect();
        frames.sort_unstable();
        frames.dedup();
        let digest = |frame| match self.originals.get(&frame) {
            Some(original) => Landmark::digest(original),
            None => Landmark::digest(&self.cpu.ram().page(frame)),
        };
        let pages = frames.into_iter().map(|frame| (frame, digest(frame)));
        pages.collect()
    }

    /// The frames of the task's footprint that the kernel has changed.
    fn disturbed_frames(&self) -> Vec<Frame> {
        let is_disturbed = |frame: &Frame| {
            self.engine.may_have_used(*frame)
                && self.cpu.ram().page(*frame) != *self.originals[frame]
        };
        self.originals
            .keys()
            .copied()
            .filter(is_disturbed)
            .collect()
    }
}

/// Whether the running task is cheaper to cover than to watch.
pub(crate) fn is_small(cpu: &Cpu, engine: &Engine) -> bool {
    engine.regions(cpu.root()) <= SMALL_REGIONS
        && engine.written_frames(cpu.root()).nth(SMALL_PAGES).is_none()
}

impl Undecided {
    /// For the landmark `event`, at which `cpu` stands.
    pub fn new(event: Event, cpu: &Cpu, engine: &Engine) -> Self {
        Self {
            event,
            root: cpu.root(),
            task: cpu.user_state(),
            unmappings: engine.unmappings(),
        }
    }

    fn with_cover(mut self, cover: Cover, pages: Vec<(Frame, u64)>) -> Event {
        if let EventKind::Landmark(landmark) = &mut self.event.kind {
            landmark.cover = cover;
            landmark.pages.extend(pages);
        }
        self.event
    }

    pub fn cover_changes(self, evidence: &Evidence) -> Event {
        let pages = evidence.digests(evidence.engine.written_frames(self.root));
        self.with_cover(Cover::Changed, pages)
    }

    fn is_resumed_as_stopped(&self, evidence: &Evidence) -> bool {
        evidence.cpu.in_plain_user_mode()
            && evidence.cpu.root() == self.root
            && evidence.cpu.user_state() == self.task
            && evidence.engine.unmappings() == self.unmappings
    }

    /// Gives the event, and whether its place is exact.
    pub fn decide(self, evidence: Evidence) -> (Event, bool) {
        if !self.is_resumed_as_stopped(&evidence) {
            return (self.cover_changes(&evidence), true);
        }
        let disturbed = evidence.disturbed_frames();
        if disturbed.is_empty() {
            let looked_at = evidence.cpu.touched_frames().iter().copied();
            let seen = looked_at.filter(|&frame| evidence.engine.may_have_written(frame));
            let pages = evidence.digests(seen);
            return (self.with_cover(Cover::Seen, pages), false);
        }
        let event = self.cover_changes(&evidence);
        // Every tick writes the page with the time, which a task has mapped long after it last read it.
        for frame in disturbed {
            if !evidence.engine.may_have_written(frame) {
                evidence.engine.withhold(frame);
            }
        }
        (event, true)
    }
}
