//! Writing a recording. Pages go first, then the checkpoint that names them, then the interval that ends in
//! it, each synced before the next, so that whatever interval is visible can be replayed.

use crate::{
    Ending, Error, FileKind, Header, Interval, IntervalStats, LogWriter, PageDigest, UsedFrames,
    check_output, checkpoint, create_private_directory,
    directory::{self, CHECKPOINTS, ENDING, HEADER, INTERVALS, PAGES, numbered},
    file::{self, encode},
    pages::{PageWriter, random},
    recording::seed,
};
use serde::Serialize;
use std::path::{Path, PathBuf};
use tracefan_arch::{Frame, Layout, PAGE_SIZE, Page, State};

pub struct Writer {
    directory: PathBuf,
    id: u64,
    pages: PageWriter,
    /// The interval that the last checkpoint started.
    open: Interval,
    changed_frames: u64,
    committed_bytes: u64,
    durable: bool,
}

/// Makes `directory` ready for a recording, and holds it for as long as the pages are open. `name` writes
/// the header.
pub(crate) fn take_over(
    directory: &Path,
    replace: bool,
    id: u64,
    layout: Layout,
    name: impl FnOnce() -> Result<(), Error>,
) -> Result<PageWriter, Error> {
    check_output(directory, replace)?;
    directory::create_lasting_directory(directory)?;
    if replace {
        directory::remove_recording(directory)?;
    }
    let mut pages = PageWriter::create(directory.join(PAGES), id, layout)?;
    let lay_out = || {
        pages.commit(true)?;
        create_private_directory(&directory.join(CHECKPOINTS))?;
        create_private_directory(&directory.join(INTERVALS))?;
        name()
    };
    // Without a header, the other files would pass for the user's and be in the next recording's way.
    lay_out().inspect_err(|_| _ = directory::remove_recording(directory))?;
    Ok(pages)
}

pub(crate) fn write_header(directory: &Path, id: u64, header: &Header) -> Result<(), Error> {
    file::write(
        &directory.join(HEADER),
        FileKind::Header,
        0,
        &[&encode(&(id, header))],
        true,
    )
    .map(drop)
}

impl Writer {
    /// Starts a recording in `directory`, in place of an earlier one if `replace`.
    pub fn create(directory: &Path, replace: bool, header: &Header) -> Result<Self, Error> {
        let impossible = || {
            Error::io("record into", directory)(std::io::Error::other(format!(
                "memory is not whole pages of {PAGE_SIZE} bytes"
            )))
        };
        let layout = Layout::new(header.memory_bytes).ok_or_else(impossible)?;
        let id = random();
        let pages = take_over(directory, replace, id, layout, || {
            write_header(directory, id, header)
        })?;
        Ok(Self {
            directory: directory.into(),
            id,
            pages,
            open: Interval(0),
            changed_frames: 0,
            committed_bytes: 0,
            durable: true,
        })
    }

    /// For a recording that is only a cache, whose damage is noticed and costs nothing but time.
    pub fn without_syncing(self) -> Self {
        Self {
            durable: false,
            ..self
        }
    }

    /// Sets what `frame` holds in the next checkpoint.
    pub fn put_page(&mut self, frame: Frame, digest: PageDigest, page: &Page) -> Result<(), Error> {
        self.changed_frames += 1;
        self.pages.put(frame, digest, page)
    }

    fn write_checkpoint(&mut self, start_of: Interval, state: &State) -> Result<(), Error> {
        let root = self.pages.commit(self.durable)?;
        let path = numbered(&self.directory, CHECKPOINTS, start_of);
        checkpoint::write(&path, seed(self.id, start_of), state, root, self.durable)?;
        self.open = start_of;
        self.changed_frames = 0;
        self.committed_bytes = self.pages.len;
        Ok(())
    }

    /// Writes the first checkpoint.
    pub fn start(&mut self, state: &State) -> Result<(), Error> {
        self.write_checkpoint(Interval(0), state)
    }

    /// Writes the checkpoint that ends the open interval, and then the interval. The sizes in `stats` are
    /// filled in here.
    pub fn close_interval(
        &mut self,
        end: &State,
        stats: IntervalStats,
        used: &UsedFrames,
        log: &LogWriter,
    ) -> Result<(), Error> {
        let interval = self.open;
        let stats = IntervalStats {
            events: log.events,
            log_bytes: log.bytes.len() as u64,
            working_set_frames: used.touched.count(),
            changed_frames: self.changed_frames,
            page_bytes: self.pages.len - self.committed_bytes,
            ..stats
        };
        self.write_checkpoint(interval.next(), end)?;
        let path = numbered(&self.directory, INTERVALS, interval);
        let sections = [&encode(&stats)[..], &used.to_bytes(), &log.bytes];
        file::write(
            &path,
            FileKind::Interval,
            seed(self.id, interval),
            &sections,
            self.durable,
        )
        .map(drop)
    }

    pub fn attach(&self, name: &str, value: &impl Serialize) -> Result<(), Error> {
        file::write(
            &self.directory.join(name),
            FileKind::Attachment,
            self.id,
            &[&encode(value)],
            self.durable,
        )
        .map(drop)
    }

    pub fn finish(self, exit_code: Option<u8>) -> Result<(), Error> {
        let ending = encode(&Ending {
            intervals: self.open.0,
            exit_code,
        });
        file::write(
            &self.directory.join(ENDING),
            FileKind::Ending,
            self.id,
            &[&ending],
            self.durable,
        )
        .map(drop)
    }
}
