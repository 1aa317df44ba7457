//! Reading a recording, finished or not.

use crate::{
    Checkpoint, Error, EventKind, FileKind, Interval, IntervalData, IntervalStats, UsedFrames,
    WorkingSet, checkpoint,
    directory::{self, BUNDLE, CHECKPOINTS, ENDING, HEADER, INTERVALS, PAGES, numbered},
    file::{self, Sections},
    log::SHORTEST_EVENT,
    pages::{LEAF_FRAMES, PageReader},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::{
    fs,
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
};
use tracefan_arch::{Behaviour, Layout, MAX_CPUS, Model};

/// What runs the guest's user mode while it is recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Engine {
    Kvm,
    Interpreter,
    Process,
}

impl Engine {
    /// As `--engine` has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Kvm => "kvm",
            Self::Interpreter => "interpreter",
            Self::Process => "process",
        }
    }
}

/// What the guest's clock counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Clock {
    /// The guest's own work and its waits.
    Virtual,
    /// The host's time, with all that recording costs.
    Host,
}

impl Clock {
    /// As `--clock` has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Virtual => "virtual",
            Self::Host => "host",
        }
    }
}

/// What is known when a recording starts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub model: Model,
    pub behaviour: Behaviour,
    /// How many CPUs the guest has. A checkpoint holds the state of each.
    pub cpus: u32,
    pub memory_bytes: u64,
    pub engine: Engine,
    /// In nanoseconds, as it was asked for.
    pub interval: u64,
    pub command: Vec<String>,
    pub kernel: String,
    pub kernel_command_line: String,
    /// Its name, family and model.
    pub host_cpu: String,
    pub clock: Clock,
    /// How long a cycle of the host's CPU takes. Zero if that is not known.
    pub cycle_picoseconds: u32,
}

/// Written when the producer stops of its own accord.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ending {
    pub intervals: u32,
    /// `None` if the recording was stopped before the command ended.
    pub exit_code: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Recording,
    Crashed,
    Finished(Ending),
}

/// A recording on disk.
#[derive(Clone)]
pub struct Recording {
    directory: PathBuf,
    pub(crate) id: u64,
    header: Header,
    layout: Layout,
    pub(crate) pages: Arc<PageReader>,
    /// The first interval, if this is a bundle.
    bundle_start: Option<u32>,
}

impl Recording {
    /// Opens the recording in `directory`, which may still be growing.
    pub fn open(directory: impl AsRef<Path>) -> Result<Self, Error> {
        let directory = directory.as_ref();
        let path = directory.join(HEADER);
        if path.try_exists().is_ok_and(|exists| !exists) || directory.is_file() {
            return Err(Error::NoRecording(directory.into()));
        }
        let mut file = Sections::open(path, FileKind::Header, 0)?;
        let (id, header) = file.header()?;
        if !(1..=MAX_CPUS.into()).contains(&header.cpus) {
            return Err(file.damaged("its number of CPUs is impossible"));
        }
        let layout = Layout::new(header.memory_bytes)
            .ok_or_else(|| file.damaged("its memory size is impossible"))?;
        let pages = Arc::new(PageReader::open(directory.join(PAGES), id)?);
        let bundle = Some(directory.join(BUNDLE)).filter(|path| path.exists());
        let bundle_start = bundle
            .map(|path| Sections::open(path, FileKind::Bundle, id)?.next_value())
            .transpose()?;
        Ok(Self {
            directory: directory.into(),
            id,
            header,
            layout,
            pages,
            bundle_start,
        })
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    /// The number of the first interval: 0, unless this is a bundle that `tracefan pack` made.
    pub fn first_interval(&self) -> u32 {
        self.bundle_start.unwrap_or(0)
    }

    /// How many intervals are closed, with those before a bundle's first. A file that is missing among them
    /// is an error of its interval.
    pub fn intervals(&self) -> Result<u32, Error> {
        let path = self.directory.join(INTERVALS);
        let names = fs::read_dir(&path)
            .map_err(Error::io("list", &path))?
            .flatten()
            .map(|entry| entry.file_name());
        let numbers: Vec<u32> = names
            .filter_map(|name| name.to_str()?.parse().ok())
            .collect();
        let end = match self.status()? {
            Status::Finished(ending) => ending.intervals,
            _ => numbers
                .iter()
                .max()
                .map_or(self.first_interval(), |last| last.saturating_add(1)),
        };
        let count = end.checked_sub(self.first_interval());
        let count = count.ok_or_else(|| {
            Error::damaged(self.directory.join(BUNDLE), "it starts after its end")
        })?;
        // Without this, one stray name or number could ask for billions of replays.
        if count as usize > 2 * numbers.len() + 1000 {
            return Err(Error::damaged(
                path,
                format!("it has only {} of {count} intervals", numbers.len()),
            ));
        }
        Ok(end)
    }

    /// Why it lacks the end of its run, or of the intervals that it was packed with. `None` if it does not.
    pub fn why_incomplete(&self) -> Result<Option<&'static str>, Error> {
        Ok(match self.status()? {
            Status::Finished(ending) if ending.exit_code.is_some() || self.is_bundle() => None,
            Status::Finished(_) => Some("stopped before the command ended"),
            _ if self.is_bundle() => Some("a bundle that `pack` has not finished"),
            Status::Crashed => Some(
                "the producer died or a copy was cut short, and only the closed intervals are there",
            ),
            Status::Recording => Some("still being recorded"),
        })
    }
}

impl Recording {
    pub fn header(&self) -> &Header {
        &self.header
    }

    pub fn is_bundle(&self) -> bool {
        self.bundle_start.is_some()
    }

    /// The closed intervals that are here.
    pub fn range(&self) -> Result<Range<u32>, Error> {
        Ok(self.first_interval()..self.intervals()?)
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// Seeds the checksums of an interval's files, so that one from another place or recording is noticed.
    pub fn seed(&self, interval: Interval) -> u64 {
        seed(self.id, interval)
    }

    pub fn status(&self) -> Result<Status, Error> {
        // The producer writes the ending before it lets go of the lock, so the lock is looked at first.
        let live = directory::is_being_written(&self.directory);
        let path = self.directory.join(ENDING);
        if path.exists() {
            return Sections::open(path, FileKind::Ending, self.id)?
                .next_value()
                .map(Status::Finished);
        }
        Ok(if live {
            Status::Recording
        } else {
            Status::Crashed
        })
    }

    pub fn is_closed(&self, interval: Interval) -> bool {
        numbered(&self.directory, INTERVALS, interval).exists()
    }

    /// The state at the start of `interval`.
    pub fn checkpoint(&self, interval: Interval) -> Result<Checkpoint, Error> {
        let path = numbered(&self.directory, CHECKPOINTS, interval);
        let mut file = Sections::open(path, FileKind::Checkpoint, self.seed(interval))?;
        let (state, root) = checkpoint::read(&mut file, self.header.cpus)?;
        if root.len() != self.layout.frame_limit().div_ceil(LEAF_FRAMES) {
            return Err(file.damaged("it is for another memory size"));
        }
        Ok(Checkpoint {
            state,
            root,
            pages: self.pages.clone(),
            layout: self.layout,
        })
    }

    fn open_interval(&self, interval: Interval) -> Result<Sections, Error> {
        Sections::open(
            numbered(&self.directory, INTERVALS, interval),
            FileKind::Interval,
            self.seed(interval),
        )
    }

    pub fn stats(&self, interval: Interval) -> Result<IntervalStats, Error> {
        self.open_interval(interval)?.stats()
    }

    fn read_used_frames(&self, file: &mut Sections) -> Result<UsedFrames, Error> {
        UsedFrames::from_bytes(&file.next_bytes()?, self.layout.frame_limit())
            .ok_or_else(|| file.damaged("its working set is invalid"))
    }

    pub fn working_set(&self, interval: Interval) -> Result<WorkingSet, Error> {
        Ok(self.used_frames(interval)?.touched)
    }

    pub fn used_frames(&self, interval: Interval) -> Result<UsedFrames, Error> {
        let mut file = self.open_interval(interval)?;
        file.next_bytes()?;
        self.read_used_frames(&mut file)
    }

    pub fn interval(&self, interval: Interval) -> Result<IntervalData, Error> {
        let mut file = self.open_interval(interval)?;
        let stats = file.stats()?;
        let working_set = self.read_used_frames(&mut file)?.touched;
        let log = file.next_bytes()?;
        let mut rest = log.as_slice();
        let mut events = Vec::<crate::Event>::with_capacity(
            stats.events.min(log.len() as u64 / SHORTEST_EVENT) as usize,
        );
        while !rest.is_empty() {
            events.push(file.event(&mut rest)?);
        }
        if events.last().is_none_or(|last| last.kind != EventKind::End) {
            return Err(file.damaged("its log has no end"));
        }
        Ok(IntervalData {
            stats,
            working_set,
            events,
        })
    }

    /// Does what [`crate::Writer::attach`] does, after the writer has gone.
    pub fn attach(&self, name: &str, value: &impl Serialize) -> Result<(), Error> {
        let path = self.directory.join(name);
        file::write(
            &path,
            FileKind::Attachment,
            self.id,
            &[&file::encode(value)],
            false,
        )
        .map(drop)
    }

    pub fn attachment<T: DeserializeOwned>(&self, name: &str) -> Result<T, Error> {
        Sections::open(self.directory.join(name), FileKind::Attachment, self.id)?.next_value()
    }

    /// The recording's files, without traces.
    pub fn files(&self) -> impl Iterator<Item = PathBuf> {
        let numbered = [CHECKPOINTS, INTERVALS]
            .into_iter()
            .flat_map(|name| fs::read_dir(self.directory.join(name)));
        let paths = numbered.flatten().flatten().map(|entry| entry.path());
        paths.chain([HEADER, BUNDLE, PAGES, ENDING].map(|name| self.directory.join(name)))
    }

    /// What its file system has left for this user. Zero if that cannot be told.
    pub fn free_bytes(&self) -> u64 {
        let disk = nix::sys::statvfs::statvfs(&self.directory);
        disk.map_or(0, |it| {
            it.blocks_available().saturating_mul(it.fragment_size())
        })
    }

    pub fn stored_bytes(&self) -> u64 {
        self.files()
            .flat_map(fs::metadata)
            .map(|metadata| metadata.len())
            .sum()
    }
}

pub(crate) fn seed(id: u64, interval: Interval) -> u64 {
    id.wrapping_add(interval.0.into())
}
