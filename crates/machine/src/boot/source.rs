//! Finds a kernel when the user names none: the host's, else the distribution's package.

use crate::Error;
use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

/// Debian's and Ubuntu's packages that depend on their current kernel for virtual machines.
const PACKAGES: [&str; 2] = ["linux-image-cloud-amd64", "linux-image-virtual"];

/// The newest readable `vmlinuz-*` in `directory`.
fn newest_in(directory: &Path) -> Option<PathBuf> {
    let kernels = fs::read_dir(directory).ok()?.flatten().filter_map(|entry| {
        let modified = File::open(entry.path())
            .ok()?
            .metadata()
            .ok()?
            .modified()
            .ok()?;
        entry
            .file_name()
            .to_str()?
            .starts_with("vmlinuz-")
            .then(|| (modified, entry.path()))
    });
    kernels.max().map(|(_, path)| path)
}

fn output_of(command: &mut Command) -> Result<String, String> {
    let name = command.get_program().display().to_string();
    let output = command.env("LC_ALL", "C").stdin(Stdio::null()).output();
    let output = output.map_err(|error| format!("{name} cannot run to fetch one ({error})"))?;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into());
    }
    Err(format!(
        "{name} failed with \"{}\"",
        String::from_utf8_lossy(&output.stderr)
            .lines()
            .last()
            .unwrap_or("")
    ))
}

/// Unpacks the package into `scratch/root`. `options` go to every apt command.
fn download(scratch: &Path, options: &[String]) -> Result<(), String> {
    let apt = |program: &str, arguments: &[&str]| {
        output_of(
            Command::new(program)
                .args(options)
                .args(arguments)
                .current_dir(scratch),
        )
    };
    let dependencies = apt("apt-cache", &["depends", PACKAGES[0]])
        .or_else(|_| apt("apt-cache", &["depends", PACKAGES[1]]))?;
    let package = (dependencies.lines())
        .filter_map(|line| line.trim().strip_prefix("Depends: "))
        .find(|name| name.starts_with("linux-image-"))
        .ok_or("apt knows no kernel package")?;
    apt("apt-get", &["download", package])?;
    let archive = (fs::read_dir(scratch).into_iter().flatten().flatten())
        .map(|entry| entry.path())
        .find(|path| path.extension().is_some_and(|extension| extension == "deb"))
        .ok_or("apt-get downloaded nothing")?;
    output_of(
        Command::new("dpkg-deb")
            .arg("--extract")
            .arg(archive)
            .arg(scratch.join("root")),
    )
    .map(drop)
}

fn fetch(cache: &Path, target: &Path) -> Result<(), String> {
    let unwritable =
        |error: std::io::Error| format!("{} cannot take one ({error})", cache.display());
    let scratch = fs::create_dir_all(cache)
        .and_then(|()| tempfile::tempdir_in(cache))
        .map_err(unwritable)?;
    if download(scratch.path(), &[]).is_err() {
        // The system's package lists are missing or stale, and only root may update them.
        let lists = scratch.path().join("lists");
        fs::create_dir_all(lists.join("partial")).map_err(unwritable)?;
        let options = [
            format!("-oDir::State::Lists={}", lists.display()),
            format!("-oDir::Cache={}", scratch.path().display()),
        ];
        output_of(Command::new("apt-get").args(&options).arg("update"))?;
        download(scratch.path(), &options)?;
    }
    // Or else a power cut could leave half a kernel in the cache for good.
    File::open(scratch.path())
        .and_then(|files| Ok(rustix::fs::syncfs(files)?))
        .map_err(unwritable)?;
    match fs::rename(scratch.path().join("root"), target) {
        // Another run may have been faster.
        Err(error) if !target.exists() => Err(unwritable(error)),
        _ => Ok(()),
    }
}

/// Gives a kernel's path. If there is none yet, `may_fetch` decides whether to download one into `cache`.
pub fn find_kernel(cache: &Path, may_fetch: impl FnOnce() -> bool) -> Result<PathBuf, Error> {
    let fetched = cache.join("kernel");
    if let Some(kernel) = newest_in(Path::new("/boot")).or_else(|| newest_in(&fetched.join("boot")))
    {
        return Ok(kernel);
    }
    if !may_fetch() {
        return Err(Error::NoKernel("none has been fetched yet".into()));
    }
    fetch(cache, &fetched).map_err(Error::NoKernel)?;
    newest_in(&fetched.join("boot"))
        .ok_or_else(|| Error::NoKernel(format!("{} holds none", fetched.display())))
}
