//! The file that `--output` names.

use anyhow::{Context, ensure};
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    iterator::Signals,
    low_level::emulate_default_handler,
};
use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
    thread,
};
use tempfile::NamedTempFile;
use tracefan_store::{Recording, TRACE_DIRECTORY};

/// A regular file is written under another name and replaced at the end, so a failure leaves it as it was.
pub enum Destination {
    Regular(NamedTempFile, PathBuf),
    /// A pipe or a device.
    Stream(File),
}

/// The temporary files of this process. There is no list until a thread waits for signals.
static UNFINISHED: Mutex<Option<Vec<PathBuf>>> = Mutex::new(None);

fn remove_unfinished_on_signals() -> io::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    thread::Builder::new().spawn(move || {
        for signal in &mut signals {
            let paths = UNFINISHED.lock().unwrap_or_else(PoisonError::into_inner);
            for path in paths.iter().flatten() {
                let _ = fs::remove_file(path);
            }
            let _ = emulate_default_handler(signal);
        }
    })?;
    Ok(())
}

/// A temporary file that also goes away if Ctrl-C ends the process.
fn unfinished_in(directory: &Path) -> io::Result<NamedTempFile> {
    let mut paths = UNFINISHED.lock().unwrap_or_else(PoisonError::into_inner);
    if paths.is_none() {
        remove_unfinished_on_signals()?;
    }
    let paths = paths.get_or_insert_default();
    let file = tempfile::Builder::new()
        .prefix("tracefan-unfinished-")
        .tempfile_in(directory)?;
    paths.push(file.path().to_owned());
    Ok(file)
}

impl Destination {
    pub fn create(path: &Path, recording: &Recording) -> anyhow::Result<Self> {
        let cannot = || format!("cannot write {}", path.display());
        if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
            return File::create(path).map(Self::Stream).with_context(cannot);
        }
        let target = fs::canonicalize(path)
            .or_else(|_| std::path::absolute(path))
            .with_context(cannot)?;
        let mut own = recording
            .files()
            .chain([recording.directory().join(TRACE_DIRECTORY)])
            .flat_map(fs::canonicalize);
        ensure!(
            !own.any(|own| target.starts_with(own)),
            "{}: it is part of the recording",
            cannot()
        );
        let directory = target.parent().filter(|parent| parent.is_dir());
        let directory =
            directory.with_context(|| format!("{}: its directory does not exist", cannot()))?;
        Ok(Self::Regular(
            unfinished_in(directory).with_context(cannot)?,
            target,
        ))
    }

    pub fn file(&self) -> &File {
        match self {
            Self::Regular(file, _) => file.as_file(),
            Self::Stream(file) => file,
        }
    }

    pub fn finish(self) -> anyhow::Result<()> {
        let Self::Regular(file, path) = self else {
            return Ok(());
        };
        file.persist(&path)
            .map(drop)
            .with_context(|| format!("cannot write {}", path.display()))
    }
}
