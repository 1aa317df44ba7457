//! The file that `--output` names.

use anyhow::Context;
use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};
use tempfile::NamedTempFile;
use tracefan_job::before_signal_ends;
use tracefan_store::outputs;

/// A regular file is written under another name and replaced at the end, so a failure leaves it as it was.
pub enum Destination {
    Regular(NamedTempFile, PathBuf),
    /// A pipe, a device, or a file that the shell has opened.
    Stream(File),
}

/// The temporary files of this process.
static UNFINISHED: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

fn remove_unfinished() {
    let paths = UNFINISHED.lock().unwrap_or_else(PoisonError::into_inner);
    paths.iter().for_each(|path| _ = fs::remove_file(path));
    // No other may be made before the process ends.
    std::mem::forget(paths);
}

/// A temporary file that also goes away if Ctrl-C ends the process.
fn unfinished_in(directory: &Path) -> io::Result<NamedTempFile> {
    static IS_HANDLED: AtomicBool = AtomicBool::new(false);
    if !IS_HANDLED.swap(true, Relaxed) {
        before_signal_ends(remove_unfinished)?;
    }
    let mut paths = UNFINISHED.lock().unwrap_or_else(PoisonError::into_inner);
    let file = tempfile::Builder::new()
        .prefix("tracefan-unfinished-")
        .tempfile_in(directory)?;
    paths.push(file.path().to_owned());
    Ok(file)
}

impl Destination {
    /// For a folder that is going to hold some.
    pub fn check(path: &Path) -> anyhow::Result<()> {
        Ok(outputs::check(path, None)?)
    }

    pub fn create(path: &Path) -> anyhow::Result<Self> {
        let cannot = || format!("cannot write {}", path.display());
        Self::check(path)?;
        if let Some(stream) = outputs::open_stream(path).with_context(cannot)? {
            return Ok(Self::Stream(stream));
        }
        let target = outputs::resolve(path)?;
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
        let confirmed = outputs::confirm(self.file());
        let Self::Regular(file, path) = self else {
            return confirmed.context("cannot write the output");
        };
        confirmed
            .and_then(|()| Ok(file.persist(&path).map(drop)?))
            .with_context(|| format!("cannot write {}", path.display()))
    }
}
