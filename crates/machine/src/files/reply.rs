//! The structures of FUSE's replies (the kernel's include/uapi/linux/fuse.h).

use super::nodes::{Export, Identity};
use rustix::{
    fs::{FileType, Stat, StatVfs},
    process::{getegid, geteuid},
};

/// The most that one request reads or writes.
pub const MAX_PAGES: u32 = 32;

#[derive(Default)]
pub struct Reply(pub Vec<u8>);

/// For how many seconds the guest may rely on an answer. An overlay expects its lower layer to stay as it is.
fn lifetime(export: Export) -> u64 {
    if export == Export::Host { 1 << 30 } else { 1 }
}

/// All of the host's file systems are one in the guest, so their inode numbers are kept apart.
fn inode_number((device, inode): Identity) -> u64 {
    inode ^ xxhash_rust::xxh3::xxh3_64(&device.to_le_bytes()) >> 49 << 48
}

impl Reply {
    pub fn longs<const N: usize>(mut self, values: [u64; N]) -> Self {
        self.0.extend(values.map(u64::to_le_bytes).as_flattened());
        self
    }

    pub fn words<const N: usize>(mut self, values: [u32; N]) -> Self {
        self.0.extend(values.map(u32::to_le_bytes).as_flattened());
        self
    }

    /// The command runs as root, so what is the user's shows as root's.
    fn stat(self, stat: &Stat) -> Self {
        let own = |id: u32, user: u32| if id == user { 0 } else { id };
        let (user, group) = (
            own(stat.st_uid, geteuid().as_raw()),
            own(stat.st_gid, getegid().as_raw()),
        );
        self.longs([
            inode_number((stat.st_dev, stat.st_ino)),
            stat.st_size as u64,
            stat.st_blocks as u64,
        ])
        .longs([stat.st_atime, stat.st_mtime, stat.st_ctime].map(|seconds| seconds as u64))
        .words([stat.st_atime_nsec, stat.st_mtime_nsec, stat.st_ctime_nsec].map(|part| part as u32))
        .words([stat.st_mode, stat.st_nlink as u32, user, group, 0, 4096, 0])
    }

    pub fn attributes(export: Export, stat: &Stat) -> Self {
        Self::default().longs([lifetime(export), 0]).stat(stat)
    }

    pub fn root_attributes() -> Self {
        Self::default()
            .longs([lifetime(Export::Host), 0, 1, 0, 0, 0, 0, 0])
            .words([0, 0, 0, 0o40555, 2, 0, 0, 0, 0, 0])
    }

    pub fn entry(number: u64, export: Export, stat: &Stat) -> Self {
        Self::default()
            .longs([number, 0, lifetime(export), lifetime(export), 0])
            .stat(stat)
    }

    /// Unlike an error, the guest remembers this.
    pub fn no_entry(export: Export) -> Self {
        Self::default()
            .longs([0, 0, lifetime(export)])
            .longs([0; 13])
    }

    pub fn directory_entry(identity: Identity, next: u64, kind: FileType, name: &[u8]) -> Self {
        let kind = if kind == FileType::Unknown {
            0
        } else {
            kind.as_raw_mode() >> 12
        };
        let mut reply = Self::default()
            .longs([inode_number(identity), next])
            .words([name.len() as u32, kind]);
        reply.0.extend(name);
        reply.0.resize(reply.0.len().next_multiple_of(8), 0);
        reply
    }

    pub fn space(space: &StatVfs) -> Self {
        Self::default()
            .longs([
                space.f_blocks,
                space.f_bfree,
                space.f_bavail,
                space.f_files,
                space.f_ffree,
            ])
            .words([space.f_bsize, space.f_namemax, space.f_frsize].map(|value| value as u32))
            .words([0; 7])
    }

    /// Version 7.31, the first with virtio-fs.
    pub fn greeting(readahead: u32, offered: u32) -> Self {
        const ASYNC_READ: u32 = 1;
        const BIG_WRITES: u32 = 1 << 5;
        const AUTO_INVAL_DATA: u32 = 1 << 12;
        const CACHE_SYMLINKS: u32 = 1 << 23;
        let flags = offered & (ASYNC_READ | BIG_WRITES | AUTO_INVAL_DATA | CACHE_SYMLINKS);
        Self::default()
            .words([7, 31, readahead, flags, 0, MAX_PAGES << 12, 1])
            .words([0; 9])
    }
}
