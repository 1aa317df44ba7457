//! Downloads and unpacks the distribution's kernel and its modules with apt, without root.

use std::{
    fs::{self, File},
    path::Path,
    process::{Command, Stdio},
};

/// Debian's and Ubuntu's packages that depend on their current kernel for virtual machines.
const PACKAGES: [&str; 2] = ["linux-image-cloud-amd64", "linux-image-virtual"];
const IMAGE: &str = "linux-image-";

fn output_of(command: &mut Command) -> Result<String, String> {
    let name = command.get_program().display().to_string();
    let output = command.env("LC_ALL", "C").stdin(Stdio::null()).output();
    let output = output.map_err(|error| format!("{name} cannot run to fetch one ({error})"))?;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into());
    }
    let complaint = String::from_utf8_lossy(&output.stderr);
    let last_line = complaint.lines().last().unwrap_or("");
    Err(format!("{name} failed with \"{last_line}\""))
}

/// The dependencies in the output of `apt-cache depends`, and of alternatives only the first.
fn dependencies_in(listing: &str) -> Vec<String> {
    let mut names = Vec::new();
    let mut is_alternative = false;
    for line in listing.lines().map(str::trim) {
        if let Some(name) = line.trim_start_matches('|').strip_prefix("Depends: ") {
            if !is_alternative {
                names.push(name.into());
            }
            is_alternative = line.starts_with('|');
        }
    }
    names
}

struct Apt<'a> {
    scratch: &'a Path,
    /// They go to every command.
    options: Vec<String>,
}

impl Apt<'_> {
    fn run(&self, program: &str, arguments: &[&str]) -> Result<String, String> {
        let mut command = Command::new(program);
        command.args(&self.options).args(arguments);
        output_of(command.current_dir(self.scratch))
    }

    fn dependencies(&self, package: &str) -> Result<Vec<String>, String> {
        let listing = self.run("apt-cache", &["depends", package])?;
        Ok(dependencies_in(&listing))
    }

    fn image_package(&self) -> Result<String, String> {
        let mut dependencies = (self.dependencies(PACKAGES[0]).into_iter().flatten())
            .chain(self.dependencies(PACKAGES[1]).into_iter().flatten());
        let image = dependencies.find(|name| name.starts_with(IMAGE));
        image.ok_or("apt knows no kernel package".into())
    }

    fn unpack(&self, package: &str, root: &Path) -> Result<(), String> {
        self.run("apt-get", &["download", package])?;
        let files = fs::read_dir(self.scratch).into_iter().flatten().flatten();
        let archive = files
            .map(|file| file.file_name())
            .find(|name| name.to_string_lossy().starts_with(&format!("{package}_")))
            .ok_or("apt-get downloaded nothing")?;
        let mut extract = Command::new("dpkg-deb");
        extract.arg("--extract").arg(self.scratch.join(archive));
        output_of(extract.arg(root)).map(drop)
    }

    /// Ubuntu has the modules in a package of their own, and Debian since Linux 7 the image too. The names
    /// of all these end in the kernel's release.
    fn unpack_kernel(&self, root: &Path) -> Result<(), String> {
        let image = self.image_package()?;
        let release = &image[IMAGE.len()..];
        self.unpack(&image, root)?;
        for part in self.dependencies(&image)? {
            if part.ends_with(release) {
                self.unpack(&part, root)?;
            }
        }
        Ok(())
    }
}

/// Unpacks the kernel as `target`, which is in `cache`.
pub fn fetch(cache: &Path, target: &Path) -> Result<(), String> {
    let unwritable =
        |error: std::io::Error| format!("{} cannot take one ({error})", cache.display());
    let scratch = fs::create_dir_all(cache)
        .and_then(|()| tempfile::tempdir_in(std::path::absolute(cache)?))
        .map_err(unwritable)?;
    let root = scratch.path().join("root");
    let mut apt = Apt {
        scratch: scratch.path(),
        options: Vec::new(),
    };
    if apt.unpack_kernel(&root).is_err() {
        // The system's package lists are missing or stale, and only root may update them.
        let lists = scratch.path().join("lists");
        fs::create_dir_all(lists.join("partial")).map_err(unwritable)?;
        let _ = fs::remove_dir_all(&root);
        apt.options = vec![
            format!("-oDir::State::Lists={}", lists.display()),
            format!("-oDir::Cache={}", scratch.path().display()),
        ];
        apt.run("apt-get", &["update"])?;
        apt.unpack_kernel(&root)?;
    }
    // Or else a power cut could leave half a kernel in the cache for good.
    File::open(scratch.path())
        .and_then(|files| Ok(nix::unistd::syncfs(files)?))
        .map_err(unwritable)?;
    match fs::rename(root, target) {
        // Another run may have been faster.
        Err(error) if !target.exists() => Err(unwritable(error)),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn of_alternatives_only_the_first_is_a_dependency() {
        let listing = "image\n  Depends: kmod\n |Depends: signed\n  Depends: unsigned\n  \
                       Depends: modules\n  Recommends: grub\n";
        assert_eq!(dependencies_in(listing), ["kmod", "signed", "modules"]);
    }
}
