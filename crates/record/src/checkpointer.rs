//! The two threads behind a checkpoint: one copies the dirty pages, and one compresses and writes those that changed.
//!
//! The guest is slower during the copy, so that does nothing else and never waits. A store that falls behind
//! puts off the next checkpoint instead.

use crate::{
    Error,
    copy_on_write::{Chunk, CopyOnWrite},
};
use crossbeam::channel::{Receiver, Sender, bounded, unbounded};
use std::{
    collections::VecDeque,
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};
use tracefan_cpu::{FrameSet, State, Usage};
use tracefan_process::{Cores, Helper, Task};
use tracefan_store::{ChangeFilter, IntervalStats, LogWriter, UsedFrames, WorkingSet, Writer};

/// No checkpoint starts while this many chunks wait for the store: 256 MiB.
const MAX_CHUNKS: usize = 128;
/// At most this many intervals wait for the store, and no further one once their logs have this many bytes. Short
/// intervals thus keep their length while a write to the disk stalls.
const MAX_INTERVALS: usize = 64;
const MAX_LOG_BYTES: usize = 256 << 20;

/// An interval that has ended.
pub(crate) struct Closed {
    pub end: State,
    pub usage: Usage,
    pub log: LogWriter,
    pub stats: IntervalStats,
}

enum Work {
    Pages(Chunk, Task),
    /// All pages are through, after `copy` nanoseconds. The interval comes on a channel of its own.
    Close {
        copy: u64,
    },
}

pub(crate) struct Checkpointer {
    copy_on_write: Arc<CopyOnWrite>,
    to_copy: Sender<(FrameSet, Task)>,
    copy_helper: Arc<Helper>,
    copied: Receiver<()>,
    /// Only its length is looked at.
    work: Receiver<Work>,
    copying: bool,
    closed: Sender<Closed>,
    /// Logs that are stored. Fresh memory would cost a page fault for each page.
    spare_logs: Receiver<LogWriter>,
    /// Of the last intervals, the latest first.
    log_bytes: VecDeque<usize>,
    copier: JoinHandle<()>,
    writer: JoinHandle<Result<Writer, tracefan_store::Error>>,
}

fn write(
    mut writer: Writer,
    mut filter: ChangeFilter,
    work: &Receiver<Work>,
    closed: &Receiver<Closed>,
    copy_on_write: &CopyOnWrite,
    spare_logs: &Sender<LogWriter>,
) -> Result<Writer, tracefan_store::Error> {
    for work in work {
        match work {
            Work::Pages(chunk, task) => task.run(|| {
                for (frame, page) in chunk.pages() {
                    if let Some(digest) = filter.changed(frame, page) {
                        writer.put_page(frame, digest, page)?;
                    }
                }
                copy_on_write.recycle(chunk);
                Ok::<_, tracefan_store::Error>(())
            })?,
            Work::Close { copy } => {
                let Ok(Closed {
                    end,
                    usage,
                    log,
                    stats,
                }) = closed.recv()
                else {
                    break;
                };
                writer.close_interval(
                    &end,
                    IntervalStats { copy, ..stats },
                    &UsedFrames {
                        touched: WorkingSet::from(&usage.touched),
                        written: WorkingSet::from(&usage.written),
                    },
                    &log,
                )?;
                let _ = spare_logs.try_send(log);
            }
        }
    }
    Ok(writer)
}

impl Checkpointer {
    pub fn new(
        copy_on_write: Arc<CopyOnWrite>,
        filter: ChangeFilter,
        writer: Writer,
        cores: &Arc<Cores>,
    ) -> Self {
        let (to_copy, jobs) = bounded::<(_, Task)>(1);
        let store_helper = cores.helper();
        let (done, copied) = bounded(1);
        let (work, works) = unbounded();
        let waiting = works.clone();
        let (closed, intervals) = bounded(MAX_INTERVALS);
        let (stored_logs, spare_logs) = bounded(1);
        let [copies, stored_copies] = [(); 2].map(|()| copy_on_write.clone());
        let copier = thread::spawn(move || {
            crate::host::never_preempt();
            for (frames, task) in jobs {
                let start = Instant::now();
                let store = |chunk| _ = work.send(Work::Pages(chunk, store_helper.task()));
                task.run(|| copies.copy_all(&frames, store));
                let copy = start.elapsed().as_nanos() as u64;
                let _ = work.send(Work::Close { copy });
                let _ = done.send(());
            }
        });
        let writer = thread::spawn(move || {
            crate::host::never_preempt();
            write(
                writer,
                filter,
                &works,
                &intervals,
                &stored_copies,
                &stored_logs,
            )
        });
        Self {
            copy_on_write,
            to_copy,
            copy_helper: cores.helper(),
            copied,
            work: waiting,
            copying: false,
            closed,
            spare_logs,
            log_bytes: VecDeque::new(),
            copier,
            writer,
        }
    }

    /// Whether pages of the last checkpoint are still to be copied. Until then the pager must hear of each first write.
    pub fn is_copying(&mut self) -> bool {
        self.copying = self.copying && self.copied.try_recv().is_err();
        self.copying
    }

    pub fn wait_for_copy(&mut self) {
        if std::mem::take(&mut self.copying) {
            _ = self.copied.recv();
        }
    }

    /// Whether the store can take another interval.
    pub fn has_room(&mut self) -> bool {
        let waiting_bytes: usize = self.log_bytes.iter().take(self.closed.len()).sum();
        let is_full = self.closed.is_full()
            || waiting_bytes >= MAX_LOG_BYTES
            || self.work.len() >= MAX_CHUNKS;
        !self.is_copying() && (!is_full || self.has_failed())
    }

    pub fn wait_for_room(&mut self) {
        self.wait_for_copy();
        while !self.has_room() {
            thread::sleep(Duration::from_micros(200));
        }
    }

    /// Starts copying the frames of a checkpoint, after [`Self::wait_for_room`].
    pub fn start_copy(&mut self, frames: FrameSet) {
        self.copy_on_write.protect(&frames);
        self.copying = self.to_copy.send((frames, self.copy_helper.task())).is_ok();
    }

    pub fn empty_log(&self) -> LogWriter {
        let mut log = self.spare_logs.try_recv().unwrap_or_default();
        log.clear();
        log
    }

    /// Supplies the rest of the interval whose copy was started last.
    pub fn close(&mut self, closed: Closed) {
        self.log_bytes.push_front(closed.log.bytes().len());
        self.log_bytes.truncate(MAX_INTERVALS);
        let _ = self.closed.send(closed);
    }

    /// If so, [`Self::finish`] tells why.
    pub fn has_failed(&self) -> bool {
        self.writer.is_finished()
    }

    /// Waits until all is on disk, and marks the recording as ended.
    pub fn finish(self, exit_code: Option<u8>) -> Result<(), Error> {
        let Self {
            to_copy,
            copied,
            closed,
            copier,
            writer,
            ..
        } = self;
        drop((to_copy, copied, closed));
        let crashed = |_| Error::Host("a checkpoint thread crashed".into());
        copier.join().map_err(crashed)?;
        Ok(writer.join().map_err(crashed)??.finish(exit_code)?)
    }
}
