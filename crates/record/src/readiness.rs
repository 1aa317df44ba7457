//! Whether this host has a cache and a kernel to record with, found out without changing anything.

use crate::{Survey, cache_directory, find_kernel};
use std::path::{Path, PathBuf};

/// The kernel that a recording without `--kernel` would boot.
pub enum DefaultKernel {
    /// With what it holds, or why it cannot be read.
    Found(PathBuf, Result<Survey, tracefan_machine::Error>),
    /// The first recording fetches the distribution's.
    ToBeFetched,
    /// It could be fetched, if there were a cache.
    LacksCache,
    LacksPackageManager,
}

pub struct Readiness {
    /// `None` if there is no writable one.
    pub cache: Option<PathBuf>,
    pub kernel: DefaultKernel,
}

impl Readiness {
    pub fn of_this_host() -> Self {
        let cache = cache_directory();
        let never_fetch = || false;
        let found = cache
            .as_ref()
            .and_then(|it| find_kernel(it, never_fetch).ok());
        let cache = cache.filter(|cache| is_writable(cache));
        let has_apt = is_on_path("apt-get") && is_on_path("dpkg-deb");
        let kernel = match found {
            Some(path) => DefaultKernel::Found(path.clone(), Survey::of(&path)),
            None if !has_apt => DefaultKernel::LacksPackageManager,
            None if cache.is_none() => DefaultKernel::LacksCache,
            None => DefaultKernel::ToBeFetched,
        };
        Self { cache, kernel }
    }
}

fn is_on_path(program: &str) -> bool {
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())
        .any(|directory| directory.join(program).is_file())
}

/// Whether the directory is writable, or could be created.
fn is_writable(directory: &Path) -> bool {
    let existing = directory
        .ancestors()
        .find(|path| path.exists())
        .unwrap_or(Path::new("."));
    existing.is_dir() && nix::unistd::access(existing, nix::unistd::AccessFlags::W_OK).is_ok()
}
