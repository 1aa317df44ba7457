//! The two threads behind a checkpoint: one copies the dirty pages, and one compresses and writes them.
//!
//! Both queues are bounded. A store that falls behind puts off the next checkpoint, and once it holds up
//! the copier it also keeps the guest in the interpreter.

use crate::{Error, copy_on_write::CopyOnWrite};
use crossbeam::channel::{Receiver, Sender, bounded};
use std::{
    collections::VecDeque,
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};
use tracefan_cpu::{Frame, FrameSet, Page, State, Usage};
use tracefan_store::{
    ChangeFilter, IntervalStats, LogWriter, PageDigest, UsedFrames, WorkingSet, Writer,
};

const CHUNK_PAGES: usize = 256;
/// At most this many chunks wait for the store: 256 MiB.
const MAX_CHUNKS: usize = 256;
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

type Chunk = Vec<(Frame, PageDigest, Page)>;

/// How many pages a copy had, and how long it took.
type Copied = (u32, Duration);

enum Work {
    Pages(Chunk),
    /// All pages are through, after `copy` nanoseconds. The interval comes on a channel of its own.
    Close {
        copy: u64,
    },
}

pub(crate) struct Checkpointer {
    copy_on_write: Arc<CopyOnWrite>,
    to_copy: Sender<FrameSet>,
    copied: Receiver<Copied>,
    copying: bool,
    last_copy: Option<Copied>,
    closed: Sender<Closed>,
    /// Logs that are stored. Fresh memory would cost a page fault for each page.
    spare_logs: Receiver<LogWriter>,
    /// Of the last intervals, the latest first.
    log_bytes: VecDeque<usize>,
    copier: JoinHandle<()>,
    writer: JoinHandle<Result<Writer, tracefan_store::Error>>,
}

struct Copier {
    copy_on_write: Arc<CopyOnWrite>,
    filter: ChangeFilter,
    work: Sender<Work>,
    /// Chunks that the writer is done with. Fresh memory would cost a page fault for each page.
    spare: Receiver<Chunk>,
}

impl Copier {
    /// If the writer has failed, the pages go nowhere, and the producer learns of it from the writer.
    fn copy(&mut self, frames: &FrameSet) -> u64 {
        let start = Instant::now();
        let fresh = || {
            self.spare
                .try_recv()
                .unwrap_or_else(|_| Vec::with_capacity(CHUNK_PAGES))
        };
        let mut chunk = fresh();
        self.copy_on_write.copy_all(frames, |frame, page| {
            chunk.extend(
                self.filter
                    .changed(frame, page)
                    .map(|digest| (frame, digest, *page)),
            );
            if chunk.len() == CHUNK_PAGES {
                let _ = self
                    .work
                    .send(Work::Pages(std::mem::replace(&mut chunk, fresh())));
            }
        });
        let _ = self.work.send(Work::Pages(chunk));
        start.elapsed().as_nanos() as u64
    }
}

fn write(
    mut writer: Writer,
    work: &Receiver<Work>,
    closed: &Receiver<Closed>,
    spare: &Sender<Chunk>,
    spare_logs: &Sender<LogWriter>,
) -> Result<Writer, tracefan_store::Error> {
    for work in work {
        match work {
            Work::Pages(mut chunk) => {
                chunk
                    .iter()
                    .try_for_each(|(frame, digest, page)| writer.put_page(*frame, *digest, page))?;
                chunk.clear();
                let _ = spare.try_send(chunk);
            }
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
    pub fn new(copy_on_write: Arc<CopyOnWrite>, filter: ChangeFilter, writer: Writer) -> Self {
        let (to_copy, jobs) = bounded(1);
        let (done, copied) = bounded(1);
        let (work, works) = bounded(MAX_CHUNKS);
        let (spares, spare) = bounded(MAX_CHUNKS);
        let (closed, intervals) = bounded(MAX_INTERVALS);
        let (stored_logs, spare_logs) = bounded(1);
        let mut copier = Copier {
            copy_on_write: copy_on_write.clone(),
            filter,
            work,
            spare,
        };
        let copier = thread::spawn(move || {
            crate::host::never_preempt();
            for frames in jobs {
                let copy = copier.copy(&frames);
                let _ = copier.work.send(Work::Close { copy });
                let _ = done.send((frames.count() as u32, Duration::from_nanos(copy)));
            }
        });
        let writer = thread::spawn(move || {
            crate::host::never_preempt();
            write(writer, &works, &intervals, &spares, &stored_logs)
        });
        Self {
            copy_on_write,
            to_copy,
            copied,
            copying: false,
            last_copy: None,
            closed,
            spare_logs,
            log_bytes: VecDeque::new(),
            copier,
            writer,
        }
    }

    /// Whether pages of the last checkpoint are still to be copied. Until then only the interpreter may write.
    pub fn is_copying(&mut self) -> bool {
        if self.copying
            && let Ok(copied) = self.copied.try_recv()
        {
            self.copying = false;
            self.last_copy = Some(copied);
        }
        self.copying
    }

    pub fn last_copy(&self) -> Option<Copied> {
        self.last_copy
    }

    pub fn wait_for_copy(&mut self) {
        if std::mem::take(&mut self.copying) {
            self.last_copy = self.copied.recv().ok();
        }
    }

    /// Whether the store can take another interval.
    pub fn has_room(&mut self) -> bool {
        let waiting_bytes: usize = self.log_bytes.iter().take(self.closed.len()).sum();
        let is_full = self.closed.is_full() || waiting_bytes >= MAX_LOG_BYTES;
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
        self.copying = self.to_copy.send(frames).is_ok();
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
