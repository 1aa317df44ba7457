//! The names in a recording's directory, and the rules for taking a directory over.

use crate::{Error, FileKind, Interval};
use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{ErrorKind, Read},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

pub(crate) const HEADER: &str = "recording";
pub(crate) const PAGES: &str = "pages";
pub(crate) const CHECKPOINTS: &str = "checkpoints";
pub(crate) const INTERVALS: &str = "intervals";
pub(crate) const ENDING: &str = "ending";
pub(crate) const RECEIPTS: &str = "receipts";
pub const SLURM_DIRECTORY: &str = "slurm";
pub const KERNEL_LOG: &str = "kernel.log";
pub const TRACE_DIRECTORY: &str = "trace";

pub(crate) fn numbered(directory: &Path, kind: &str, interval: Interval) -> PathBuf {
    directory.join(kind).join(interval.file_name())
}

/// Creates a file for its owner alone, because a recording holds whatever the guest read. What was there
/// is unlinked rather than overwritten, since a recording from elsewhere may hold links to anything.
pub fn create_private(path: &Path) -> Result<File, Error> {
    let _ = fs::remove_file(path);
    File::options().write(true).create_new(true).mode(0o600).open(path).map_err(Error::io("create", path))
}

pub fn create_private_directory(path: &Path) -> Result<(), Error> {
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(Error::io("create", path))
}

/// Makes sure that a recording has the directory `name`, and that it is not a link to elsewhere.
pub fn create_subdirectory(recording: &Path, name: &str) -> Result<PathBuf, Error> {
    let path = recording.join(name);
    if path.is_symlink() {
        return Err(Error::damaged(path, "it is a link, which could lead anywhere"));
    }
    create_private_directory(&path).map(|()| path)
}

/// The producer holds a lock on `pages` for as long as it runs.
pub(crate) fn is_being_written(directory: &Path) -> bool {
    let pages = FileKind::Pages.open(&directory.join(PAGES));
    pages.is_ok_and(|pages| matches!(pages.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

fn holds_recording(directory: &Path) -> bool {
    let path = directory.join(HEADER);
    let mut magic = [0; 8];
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut magic)).is_ok()
        && FileKind::Header.header().starts_with(&magic)
}

/// Fails unless a new recording may go into `directory`. Changes nothing.
pub fn check_output(directory: &Path, replace: bool) -> Result<(), Error> {
    let empty = match fs::read_dir(directory) {
        Ok(mut entries) => entries.next().is_none(),
        Err(error) if error.kind() == ErrorKind::NotFound => true,
        Err(error) => return Err(Error::io("record into", directory)(error)),
    };
    match directory.to_owned() {
        _ if empty => Ok(()),
        path if is_being_written(directory) => Err(Error::Busy(path)),
        path if !holds_recording(directory) => Err(Error::Occupied(path)),
        path if !replace => Err(Error::Exists(path)),
        _ => Ok(()),
    }
}

/// Removes a recording's own files and nothing else. The header stays, so that the directory can still be
/// taken over if this is interrupted.
pub(crate) fn remove_recording(directory: &Path) -> Result<(), Error> {
    let remove = |path: &Path| match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(Error::io("remove", path)(error)),
        _ => Ok(()),
    };
    remove(&directory.join(ENDING))?;
    for name in [RECEIPTS, TRACE_DIRECTORY, INTERVALS, CHECKPOINTS] {
        let path = directory.join(name);
        if path.is_symlink() {
            remove(&path)?;
        }
        for entry in fs::read_dir(&path).into_iter().flatten().flatten() {
            let name = entry.file_name();
            let number = name.to_str().and_then(|name| name.split('.').next()).unwrap_or("");
            if number.len() >= Interval::DIGITS && number.bytes().all(|byte| byte.is_ascii_digit()) {
                remove(&entry.path())?;
            }
        }
        // Stays if the user keeps files in it.
        let _ = fs::remove_dir(path);
    }
    remove(&directory.join(PAGES))
}
