//! The recording on disk: pages, checkpoints, working sets and the event log. `docs/formats.md` lists the files.
//!
//! It knows no device and runs no guest. A recording is untrusted input: every byte is under a checksum,
//! and every size is checked before anything is allocated. This crate is internal to tracefan and promises
//! no stable interface.

mod bundle;
mod checkpoint;
mod directory;
mod error;
mod event;
mod file;
mod host;
mod interval;
mod log;
pub mod outputs;
mod pages;
mod part;
mod receipt;
mod recording;
mod registers;
mod results;
mod unfinished;
mod v1;
mod v2;
mod versions;
mod working_set;
mod writer;

pub use bundle::Bundle;
pub use checkpoint::Checkpoint;
pub use directory::{
    CALLGRIND, KERNEL_LOG, PROFILE, REPORT, SLURM_DIRECTORY, TRACE_DIRECTORY, check_output,
    create_private, create_private_directory, create_subdirectory,
};
pub use error::Error;
pub use event::{Cover, Distance, Event, EventKind, Fingerprint, Landmark, MAX_TRANSFER};
pub use file::{FileKind, HEADER_BYTES};
pub use host::host_cpu;
pub use interval::{Interval, IntervalData, IntervalStats};
pub use log::{LogWriter, read_event};
pub use pages::{ChangeFilter, PageDigest};
pub use part::{PartReader, PartWriter};
pub use receipt::{Node, Receipt};
pub use recording::{Clock, Ending, Engine, Header, Recording, Status};
pub use results::Results;
pub use unfinished::{Claim, Unfinished};
pub use working_set::{UsedFrames, WorkingSet};
pub use writer::Writer;
