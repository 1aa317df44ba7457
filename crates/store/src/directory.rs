//! The names in a recording's directory, and the rules for taking a directory over.

use crate::{Error, FileKind, Interval};
use std::{
    ffi::OsStr,
    fs::{self, DirBuilder, DirEntry, File, TryLockError},
    io::{ErrorKind, Read},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

pub(crate) const HEADER: &str = "recording";
pub(crate) const PAGES: &str = "pages";
pub(crate) const CHECKPOINTS: &str = "checkpoints";
pub(crate) const INTERVALS: &str = "intervals";
pub(crate) const ENDING: &str = "ending";
pub(crate) const BUNDLE: &str = "bundle";
pub(crate) const RECEIPTS: &str = "receipts";
pub(crate) const RESULTS: &str = "results";
pub(crate) const OPTIONS: &str = "options";
/// The extension of the file beside a directory that stands for the right to write there.
pub(crate) const LOCK: &str = "lock";
pub const PROFILE: &str = "profile.folded";
pub const CALLGRIND: &str = "callgrind.out";
pub const REPORT: &str = "report.html";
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
    File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)
        .map_err(Error::io("create", path))
}

pub fn create_private_directory(path: &Path) -> Result<(), Error> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path)
        .map_err(Error::io("create", path))
}

/// Creates the directory of a recording so that the way to it outlasts a power cut.
pub(crate) fn create_lasting_directory(path: &Path) -> Result<(), Error> {
    let absolute = std::path::absolute(path).map_err(Error::io("create", path))?;
    let missing = absolute
        .ancestors()
        .take_while(|ancestor| !ancestor.exists())
        .count();
    create_private_directory(path)?;
    // A parent that may be written but not read cannot be synced.
    let mut parents = absolute
        .ancestors()
        .skip(1)
        .take(missing)
        .flat_map(File::open);
    parents
        .try_for_each(|parent| parent.sync_all())
        .map_err(Error::io("create", path))
}

/// Makes sure that a recording has the directory `name`, and that it is not a link to elsewhere.
pub fn create_subdirectory(recording: &Path, name: &str) -> Result<PathBuf, Error> {
    let path = recording.join(name);
    if path.is_symlink() {
        return Err(Error::damaged(
            path,
            "it is a link, which could lead anywhere",
        ));
    }
    create_private_directory(&path).map(|()| path)
}

/// The producer holds a lock on `pages` for as long as it runs.
pub(crate) fn is_being_written(directory: &Path) -> bool {
    let pages = FileKind::Pages.open(&directory.join(PAGES));
    pages.is_ok_and(|(pages, _)| matches!(pages.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// The letter of its [`FileKind`], if `path` is a file of a recording.
pub(crate) fn kind_of(path: &Path) -> Option<u8> {
    let mut magic = [0; 8];
    let mut file = path.is_file().then(|| File::open(path))?.ok()?;
    file.read_exact(&mut magic).ok()?;
    let [common @ .., kind] = magic;
    FileKind::Header
        .header()
        .starts_with(&common)
        .then_some(kind)
}

pub(crate) fn holds_recording(directory: &Path) -> bool {
    kind_of(&directory.join(HEADER)) == Some(FileKind::Header as u8)
}

/// Whether only tracefan may write this entry of a recording's directory.
pub(crate) fn is_own_name(name: &OsStr) -> bool {
    let recorded = [
        HEADER,
        PAGES,
        CHECKPOINTS,
        INTERVALS,
        ENDING,
        BUNDLE,
        KERNEL_LOG,
    ];
    let replayed = [
        TRACE_DIRECTORY,
        RECEIPTS,
        RESULTS,
        PROFILE,
        CALLGRIND,
        SLURM_DIRECTORY,
    ];
    recorded.iter().chain(&replayed).any(|own| name == *own)
}

/// Fails unless a new recording may go into `directory`. Changes nothing.
pub fn check_output(directory: &Path, replace: bool) -> Result<(), Error> {
    crate::outputs::check(directory, None)?;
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

fn remove(path: &Path) -> Result<(), Error> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(Error::io("remove", path)(error)),
        _ => Ok(()),
    }
}

/// Applies `remove_entry` to all that is in a directory, which stays only if the user keeps files in it.
fn clear(
    directory: &Path,
    remove_entry: impl Fn(&DirEntry) -> Result<(), Error>,
) -> Result<(), Error> {
    if directory.is_symlink() {
        return remove(directory);
    }
    fs::read_dir(directory)
        .into_iter()
        .flatten()
        .flatten()
        .try_for_each(|entry| remove_entry(&entry))?;
    let _ = fs::remove_dir(directory);
    Ok(())
}

fn remove_files(directory: &Path, is_ours: impl Fn(&DirEntry) -> bool) -> Result<(), Error> {
    clear(directory, |entry| {
        if is_ours(entry) {
            remove(&entry.path())
        } else {
            Ok(())
        }
    })
}

pub(crate) fn is_numbered(entry: &DirEntry) -> bool {
    let name = entry.file_name();
    let number = name
        .to_str()
        .and_then(|name| name.split('.').next())
        .unwrap_or("");
    number.len() >= Interval::DIGITS && number.bytes().all(|byte| byte.is_ascii_digit())
}

/// Scripts and plans are named by a process and a count, and logs by a job and a task.
fn is_for_slurm(entry: &DirEntry) -> bool {
    let name = entry.file_name();
    matches!(
        name.to_string_lossy()
            .trim_start_matches(|c| matches!(c, '0'..='9' | '-' | '_')),
        ".sh" | ".json" | ".log"
    )
}

/// Removes the results of one set of options.
pub(crate) fn remove_results(directory: &Path) -> Result<(), Error> {
    remove_files(directory, |entry| {
        is_numbered(entry) || entry.file_name() == OPTIONS
    })
}

/// Removes a recording's own files, those made from it, and nothing else. The header stays, so that the
/// directory can still be taken over if this is interrupted.
pub(crate) fn remove_recording(directory: &Path) -> Result<(), Error> {
    let files = [ENDING, PROFILE, CALLGRIND, REPORT].map(|name| directory.join(name));
    files
        .iter()
        .filter(|path| !path.is_dir())
        .try_for_each(|path| remove(path))?;
    remove_files(&directory.join(SLURM_DIRECTORY), is_for_slurm)?;
    clear(&directory.join(RESULTS), |entry| {
        if entry.path().extension().is_some_and(|it| it == LOCK) {
            return remove(&entry.path());
        }
        remove_results(&entry.path())
    })?;
    remove(&directory.join(TRACE_DIRECTORY).with_extension(LOCK))?;
    for name in [RECEIPTS, TRACE_DIRECTORY, INTERVALS, CHECKPOINTS] {
        remove_files(&directory.join(name), is_numbered)?;
    }
    remove(&directory.join(BUNDLE))?;
    remove(&directory.join(PAGES))
}
