//! Who copies a dirty frame after a checkpoint: the background thread, or the guest's thread if the guest
//! is about to write to it first.

use crossbeam::{queue::SegQueue, utils::Backoff};
use std::sync::{
    Arc,
    atomic::{AtomicU8, Ordering},
};
use tracefan_cpu::{Frame, FrameSet, Page, Ram};

const COPIED: u8 = 0;
const PENDING: u8 = 1;
const COPYING: u8 = 2;

pub(crate) struct CopyOnWrite {
    pub ram: Arc<Ram>,
    states: Vec<AtomicU8>,
    /// The copies that the guest's thread made.
    rescued: SegQueue<(Frame, Box<Page>)>,
}

impl CopyOnWrite {
    pub fn new(ram: Arc<Ram>) -> Self {
        let states = std::iter::repeat_with(AtomicU8::default)
            .take(ram.layout().frame_limit())
            .collect();
        Self {
            ram,
            states,
            rescued: SegQueue::new(),
        }
    }

    /// Call while the guest stands still and no earlier copy is under way.
    pub fn protect(&self, frames: &FrameSet) {
        for frame in frames.iter() {
            self.states[frame.index()].store(PENDING, Ordering::Relaxed);
        }
    }

    /// Runs `copy` if the frame is still pending. When this returns, the frame has been copied by someone.
    fn settle<T>(&self, frame: Frame, copy: impl FnOnce() -> T) -> Option<T> {
        let state = &self.states[frame.index()];
        let backoff = Backoff::new();
        loop {
            match state.compare_exchange(PENDING, COPYING, Ordering::Acquire, Ordering::Acquire) {
                Ok(_) => break,
                Err(COPIED) => return None,
                Err(_) => backoff.snooze(),
            }
        }
        let result = copy();
        state.store(COPIED, Ordering::Release);
        Some(result)
    }

    /// For the guest's thread.
    pub fn before_write(&self, frame: Frame) {
        self.settle(frame, || {
            self.rescued.push((frame, Box::new(self.ram.page(frame))))
        });
    }

    /// For the background thread: hands over each of `frames` as it was when it was protected.
    pub fn copy_all(&self, frames: &FrameSet, mut take: impl FnMut(Frame, &Page)) {
        let mut page = [0; tracefan_cpu::PAGE_SIZE];
        for frame in frames.iter() {
            if self
                .settle(frame, || self.ram.read(frame.start(), &mut page))
                .is_some()
            {
                take(frame, &page);
            }
        }
        while let Some((frame, page)) = self.rescued.pop() {
            take(frame, &page);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tracefan_cpu::{Layout, PAGE_SIZE};

    #[test]
    fn every_frame_is_copied_once_as_it_was_while_the_guest_writes() {
        const FRAMES: u32 = 2048;
        let ram = Arc::new(Ram::new(Layout::new(u64::from(FRAMES) << 12).unwrap()).unwrap());
        let copy_on_write = CopyOnWrite::new(ram.clone());
        let mut frames = FrameSet::new(FRAMES as usize);
        for frame in 0..FRAMES {
            frames.insert(Frame(frame));
        }
        for round in 0..20 {
            copy_on_write.protect(&frames);
            let mut copied = Vec::new();
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    copy_on_write.copy_all(&frames, |frame, page| {
                        copied.push((frame, *page == [round; PAGE_SIZE]))
                    })
                });
                for frame in (0..FRAMES).rev().map(Frame) {
                    copy_on_write.before_write(frame);
                    ram.write(frame.start(), &[round + 1; PAGE_SIZE]);
                }
            });
            copied.sort();
            assert!(
                copied
                    .into_iter()
                    .eq(frames.iter().map(|frame| (frame, true))),
                "round {round}"
            );
        }
    }
}
