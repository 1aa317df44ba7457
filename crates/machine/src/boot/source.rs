//! Finds a kernel when the user names none: the fittest of the host's, else the distribution's package.

use super::{Survey, package};
use crate::Error;
use std::{
    cmp::Reverse,
    fs::{self, File},
    path::{Path, PathBuf},
};

fn entries(directory: PathBuf) -> impl Iterator<Item = PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.map(|entry| entry.path())
}

/// The readable kernels of the system at `root`, the newest first.
fn kernels_in(root: &Path) -> Vec<PathBuf> {
    let in_boot = entries(root.join("boot")).filter(|path| {
        let name = path.file_name().unwrap_or_default();
        name.as_encoded_bytes().starts_with(b"vmlinuz-")
    });
    let among_modules = entries(root.join("usr/lib/modules")).map(|path| path.join("vmlinuz"));
    let modified = |path: &Path| File::open(path).ok()?.metadata().ok()?.modified().ok();
    let mut kernels: Vec<_> = in_boot
        .chain(among_modules)
        .filter(|path| path.is_file())
        .filter_map(|path| Some((modified(&path)?, path)))
        .collect();
    kernels.sort_by(|a, b| b.cmp(a));
    kernels.into_iter().map(|(_, path)| path).collect()
}

/// The first of those that lack least. Drivers count for more than BTF.
fn fittest(kernels: &[PathBuf]) -> Option<PathBuf> {
    if let [only] = kernels {
        return Some(only.clone());
    }
    let mut ranked = Vec::new();
    for kernel in kernels {
        let Ok(survey) = Survey::of(kernel) else {
            continue;
        };
        let rank = (survey.missing_drivers().len(), Reverse(survey.has_btf()));
        if rank == (0, Reverse(true)) {
            return Some(kernel.clone());
        }
        ranked.push((rank, kernel));
    }
    let best = ranked.into_iter().min_by_key(|(rank, _)| *rank);
    best.map(|(_, kernel)| kernel.clone())
}

/// `TRACEFAN_SYSROOT` names a system whose kernels count in place of the host's.
fn system_root() -> PathBuf {
    let root = std::env::var_os("TRACEFAN_SYSROOT").filter(|root| !root.is_empty());
    root.map_or("/".into(), PathBuf::from)
}

/// Gives a kernel's path. If there is none yet, `may_fetch` decides whether to download one into `cache`.
pub fn find_kernel(cache: &Path, may_fetch: impl FnOnce() -> bool) -> Result<PathBuf, Error> {
    let fetched = cache.join("kernel");
    let mut kernels = kernels_in(&system_root());
    kernels.extend(kernels_in(&fetched));
    if let Some(kernel) = fittest(&kernels) {
        return Ok(kernel);
    }
    if !may_fetch() {
        return Err(Error::NoKernel("none has been fetched yet".into()));
    }
    package::fetch(cache, &fetched).map_err(Error::NoKernel)?;
    fittest(&kernels_in(&fetched))
        .ok_or_else(|| Error::NoKernel(format!("{} holds none", fetched.display())))
}
