//! Recognises the state of a landmark.

use crate::{Failure, consumer::Consumer};
use tracefan_cpu::{Cpu, Frame, PAGE_SIZE};
use tracefan_store::{Cover, Landmark};

/// Tests the visits to one landmark's RIP at which the registers and the witnesses agree.
pub(crate) struct Matcher<'a> {
    landmark: &'a Landmark,
    /// At the end of an interval: the pages that have differed from the checkpoint so far.
    suspects: Vec<(Frame, u64)>,
    /// The page that differed last time is the likeliest to differ again, so a wrong visit costs one look.
    last_different: usize,
    /// What was wrong at the first visit that had the registers.
    pub near_miss: Option<String>,
}

fn has_digest(cpu: &mut Cpu, (frame, digest): (Frame, u64)) -> bool {
    let mut page = [0; PAGE_SIZE];
    cpu.read_physical(frame.start(), &mut page) && Landmark::digest(&page) == digest
}

impl<'a> Matcher<'a> {
    pub fn new(landmark: &'a Landmark) -> Self {
        Self {
            landmark,
            suspects: Vec::new(),
            last_different: 0,
            near_miss: None,
        }
    }

    fn page(&self, index: usize) -> (Frame, u64) {
        match index.checked_sub(self.landmark.pages.len()) {
            Some(suspect) => self.suspects[suspect],
            None => self.landmark.pages[index],
        }
    }

    fn page_count(&self) -> usize {
        self.landmark.pages.len() + self.suspects.len()
    }

    pub fn matches(&mut self, consumer: &mut Consumer) -> Result<bool, Failure> {
        let cpu = &mut consumer.cpu;
        if cpu.fpu().digest() != self.landmark.fpu_digest {
            return Ok(false);
        }
        let mut order = (self.last_different..self.page_count()).chain(0..self.last_different);
        if let Some(index) = order.find(|&index| !has_digest(cpu, self.page(index))) {
            self.last_different = index;
            let page = self.page(index).0.start();
            self.near_miss
                .get_or_insert_with(|| format!("page {page} differs"));
            return Ok(false);
        }
        if self.landmark.cover != Cover::Checkpoint {
            return Ok(true);
        }
        let wrong = consumer.wrong_pages()?;
        if !wrong.is_empty() {
            self.near_miss = Some(crate::verify::describe(&wrong));
            self.last_different = self.page_count();
            let suspects = wrong.iter().map(|page| (page.frame, page.recorded_digest));
            self.suspects.extend(suspects);
        }
        Ok(wrong.is_empty())
    }
}
