//! Recognises the state of a landmark.

use crate::{Failure, consumer::Consumer, verify};
use tracefan_cpu::{Cpu, Frame, PAGE_SIZE};
use tracefan_store::{Cover, EventKind, Landmark};

/// What is known from earlier visits to one landmark's RIP at which the registers and the witnesses agreed.
#[derive(Clone, Default)]
pub(crate) struct Matcher {
    /// At the end of an interval: the pages that have differed from the checkpoint so far.
    suspects: Vec<(Frame, u64)>,
    /// The page that differed last time is the likeliest to differ again, so a wrong visit costs one look.
    last_different: usize,
    near_miss: Option<String>,
}

fn has_digest(cpu: &mut Cpu, frame: Frame, digest: u64) -> bool {
    let mut page = [0; PAGE_SIZE];
    cpu.read_physical(frame.start(), &mut page) && Landmark::digest(&page) == digest
}

impl Matcher {
    /// What was wrong at a visit that had the registers.
    pub fn near_miss(&self) -> Option<&str> {
        self.near_miss.as_deref()
    }

    fn page_count(&self, landmark: &Landmark) -> usize {
        landmark.pages.len() + self.suspects.len()
    }

    /// Whether the landmark's pages and the suspects all have their digests.
    fn pages_agree(&mut self, landmark: &Landmark, cpu: &mut Cpu) -> bool {
        let first = self.last_different;
        for index in (first..self.page_count(landmark)).chain(0..first) {
            let (frame, digest) = match index.checked_sub(landmark.pages.len()) {
                Some(suspect) => self.suspects[suspect],
                None => landmark.pages[index],
            };
            if !has_digest(cpu, frame, digest) {
                self.last_different = index;
                self.near_miss
                    .get_or_insert_with(|| format!("page {} differs", frame.start()));
                return false;
            }
        }
        true
    }
}

impl Consumer<'_> {
    /// Whether the next event is a landmark whose state the machine has, given that the breakpoint has stopped it.
    pub(crate) fn matches_landmark(&mut self, matcher: &mut Matcher) -> Result<bool, Failure> {
        let plan = self.plan.clone();
        let EventKind::Landmark(landmark) = &plan.data.events[self.event_number()].kind else {
            return Ok(false);
        };
        if self.cpu.fpu().digest() != landmark.fpu_digest
            || !matcher.pages_agree(landmark, &mut self.cpu)
        {
            return Ok(false);
        }
        if landmark.cover != Cover::Checkpoint {
            return Ok(true);
        }
        let wrong = self.wrong_pages()?;
        if !wrong.is_empty() {
            matcher.near_miss = Some(verify::describe(&wrong));
            matcher.last_different = matcher.page_count(landmark);
            let suspects = wrong.iter().map(|page| (page.frame, page.recorded_digest));
            matcher.suspects.extend(suspects);
        }
        Ok(wrong.is_empty())
    }
}
