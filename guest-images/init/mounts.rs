//! Puts the guest's file systems together.

use crate::{
    protocol::{FILES_TAG, HOST_EXPORT},
    sys::{self, mount, mount_flag},
};
use std::{
    env,
    fs::{self, Permissions},
    io,
    os::unix::fs::{PermissionsExt, chroot, symlink},
    path::Path,
};

/// Below `/dev`, so that it moves along to a new root.
const EXPORTS: &str = "/dev/.exports";
const NEW_ROOT: &str = "/root";

pub fn mount_kernel_file_systems() -> io::Result<()> {
    let kinds = ["proc", "sysfs", "devtmpfs", "tmpfs", "devpts"];
    for (kind, path) in kinds
        .into_iter()
        .zip(["/proc", "/sys", "/dev", "/dev/shm", "/dev/pts"])
    {
        let mounted = mount(kind, path, kind, 0, "");
        // Only a terminal needs devpts.
        if kind != "devpts" {
            mounted?;
        }
    }
    for (link, target) in [
        ("fd", ""),
        ("stdin", "/0"),
        ("stdout", "/1"),
        ("stderr", "/2"),
    ] {
        symlink(format!("/proc/self/fd{target}"), format!("/dev/{link}"))?;
    }
    fs::create_dir_all("/tmp")?;
    fs::set_permissions("/tmp", Permissions::from_mode(0o1777))
}

fn export(name: &str) -> io::Result<String> {
    if !Path::new(EXPORTS).exists() {
        mount(FILES_TAG, EXPORTS, "virtiofs", 0, "")?;
    }
    Ok(format!("{EXPORTS}/{name}"))
}

/// Leaves the exports visible only where they have been put.
pub fn hide_exports() -> io::Result<()> {
    if !Path::new(EXPORTS).exists() {
        return Ok(());
    }
    sys::detach(EXPORTS)?;
    fs::remove_dir(EXPORTS)
}

fn enter_new_root() -> io::Result<()> {
    for path in ["/proc", "/sys", "/dev"] {
        mount(path, format!("{NEW_ROOT}{path}"), "", mount_flag::MOVE, "")?;
    }
    env::set_current_dir(NEW_ROOT)?;
    mount(".", "/", "", mount_flag::MOVE, "")?;
    chroot(".")
}

pub fn enter_host_root() -> io::Result<()> {
    mount("tmpfs", "/layer", "tmpfs", 0, "")?;
    ["/layer/upper", "/layer/work"]
        .into_iter()
        .try_for_each(fs::create_dir)?;
    // Without redirects, a directory of the host could not be renamed.
    let options = format!(
        "lowerdir={},upperdir=/layer/upper,workdir=/layer/work,redirect_dir=on",
        export(HOST_EXPORT)?
    );
    mount("overlay", NEW_ROOT, "overlay", 0, &options)?;
    enter_new_root()
}

/// The root is the first disk as a whole, or the first of its partitions that holds a system.
pub fn enter_disk_root() -> io::Result<()> {
    let partitions = fs::read_to_string("/proc/partitions")?;
    let kinds = fs::read_to_string("/proc/filesystems")?;
    let kinds: Vec<_> = kinds
        .lines()
        .filter_map(|line| line.strip_prefix('\t'))
        .collect();
    for name in partitions
        .split_whitespace()
        .filter(|word| word.starts_with("vda"))
    {
        let device = format!("/dev/{name}");
        if kinds
            .iter()
            .any(|kind| mount(&device, NEW_ROOT, kind, mount_flag::SILENT, "").is_ok())
        {
            if ["bin", "usr"]
                .iter()
                .any(|name| Path::new(NEW_ROOT).join(name).is_dir())
            {
                return enter_new_root();
            }
            sys::detach(NEW_ROOT)?;
        }
    }
    Err(io::Error::other(
        "the root disk has no ext2, ext3 or ext4 file system with /bin or /usr",
    ))
}

pub fn share(number: u64, path: &Path) -> io::Result<()> {
    mount(
        &export(&number.to_string())?,
        path,
        "",
        mount_flag::BIND,
        "",
    )
}

/// Writes back what shares and disks are still owed, and leaves the disks' file systems clean.
pub fn flush() {
    sys::sync();
    for line in fs::read_to_string("/proc/mounts")
        .unwrap_or_default()
        .lines()
        .rev()
    {
        if let Some(path) = line
            .strip_prefix("/dev/vd")
            .and_then(|rest| rest.split(' ').nth(1))
        {
            // If this fails, the journal has everything.
            let _ = mount("", path, "", mount_flag::REMOUNT_READ_ONLY, "");
        }
    }
}
