//! A raw disk image, whose changes go to a temporary file unless they are to be kept.

use crate::Error;
use nix::fcntl::OFlag;
use roaring::RoaringTreemap;
use std::{
    fs::{File, TryLockError},
    io::{self, ErrorKind, Seek, SeekFrom},
    ops::Range,
    os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt},
    path::Path,
};

const SECTOR: usize = 512;

pub struct Disk {
    image: File,
    sectors: u64,
    /// A sparse file with the written sectors in their places, and which those are.
    changes: Option<(File, RoaringTreemap)>,
}

impl Disk {
    pub fn open(path: &Path, keep_writes: bool) -> Result<Self, Error> {
        let mut disk =
            Self::open_image(path, keep_writes).map_err(Error::file("use the disk", path))?;
        if !keep_writes {
            let file = tempfile::tempfile()
                .map_err(Error::file("create a file in", std::env::temp_dir()))?;
            disk.changes = Some((file, RoaringTreemap::new()));
        }
        Ok(disk)
    }

    fn open_image(path: &Path, writable: bool) -> io::Result<Self> {
        // Opening a FIFO would wait for its writer.
        let flags = OFlag::O_NONBLOCK.bits();
        let mut image = File::options()
            .read(true)
            .write(writable)
            .custom_flags(flags)
            .open(path)?;
        let kind = image.metadata()?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(io::Error::other("it is not a file or a block device"));
        }
        if let Err(TryLockError::WouldBlock) = if writable {
            image.try_lock()
        } else {
            image.try_lock_shared()
        } {
            return Err(io::Error::other(
                "it is in use, and one of its users writes to it",
            ));
        }
        let len = image.seek(SeekFrom::End(0))?;
        let mut magic = [0; 4];
        if image.read_exact_at(&mut magic, 0).is_ok() && magic == *b"QFI\xfb" {
            return Err(io::Error::other(
                "it is a qcow2 image; convert it with `qemu-img convert -O raw`",
            ));
        }
        if len == 0 || len % SECTOR as u64 != 0 {
            return Err(io::Error::other(
                "its size is not a positive multiple of 512 bytes",
            ));
        }
        Ok(Self {
            image,
            sectors: len / SECTOR as u64,
            changes: None,
        })
    }

    pub fn sectors(&self) -> u64 {
        self.sectors
    }

    fn range(&self, first: u64, len: usize) -> io::Result<Range<u64>> {
        let end = first.checked_add((len / SECTOR) as u64);
        let end = end.filter(|&end| end <= self.sectors && len.is_multiple_of(SECTOR));
        Ok(first..end.ok_or(ErrorKind::InvalidInput)?)
    }

    pub fn read(&self, first: u64, into: &mut [u8]) -> io::Result<()> {
        let sectors = self.range(first, into.len())?;
        self.image.read_exact_at(into, first * SECTOR as u64)?;
        let Some((file, written)) = &self.changes else {
            return Ok(());
        };
        (sectors.zip(into.chunks_mut(SECTOR)))
            .filter(|(sector, _)| written.contains(*sector))
            .try_for_each(|(sector, part)| file.read_exact_at(part, sector * SECTOR as u64))
    }

    pub fn write(&mut self, first: u64, bytes: &[u8]) -> io::Result<()> {
        let sectors = self.range(first, bytes.len())?;
        let Some((file, written)) = &mut self.changes else {
            return self.image.write_all_at(bytes, first * SECTOR as u64);
        };
        file.write_all_at(bytes, first * SECTOR as u64)?;
        written.insert_range(sectors);
        Ok(())
    }

    pub fn flush(&self) -> io::Result<()> {
        if self.changes.is_some() {
            Ok(())
        } else {
            self.image.sync_data()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_beyond_the_end_does_not_grow_the_image() {
        let image = tempfile::NamedTempFile::new().unwrap();
        image.as_file().set_len(1024).unwrap();
        let mut disk = Disk::open(image.path(), true).unwrap();
        for first in [1, 2, u64::MAX] {
            assert!(disk.write(first, &[1; 1024]).is_err());
        }
        assert_eq!(std::fs::read(image.path()).unwrap(), [0; 1024]);
    }
}
