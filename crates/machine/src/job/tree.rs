//! The part of the host's file system that is copied into the guest, under the same paths.

use super::{Data, Item};
use crate::Error;
use std::{
    collections::HashSet,
    fs::{self, File},
    io,
    os::unix::fs::MetadataExt,
    path::{Component, Path, PathBuf},
};
use tracefan_guest_images::protocol::item;

/// The kernel's own limit.
const MAX_LINKS: u32 = 40;

#[derive(Default)]
pub struct Tree {
    /// Parents come before their children.
    items: Vec<Item>,
    known: HashSet<PathBuf>,
}

impl Tree {
    pub fn into_items(self) -> Vec<Item> {
        self.items
    }

    /// Adds one entry whose parent is there already. Gives its target if it is a link.
    fn add_entry(&mut self, path: &Path) -> io::Result<Option<PathBuf>> {
        let metadata = fs::symlink_metadata(path)?;
        let target = metadata
            .is_symlink()
            .then(|| fs::read_link(path))
            .transpose()?;
        if path.starts_with("/proc") || path.starts_with("/sys") {
            return Err(io::Error::other("the guest has its own /proc and /sys"));
        }
        if self.known.insert(path.into()) {
            let item = match &target {
                Some(target) => Item::new(item::SYMLINK, path, target),
                None if metadata.is_dir() => Item::new(item::DIRECTORY, path, ""),
                None if metadata.is_file() => {
                    File::open(path)?;
                    Item {
                        data: Data::File {
                            len: metadata.len(),
                        },
                        ..Item::new(item::FILE, path, "")
                    }
                }
                None => return Err(io::Error::other("it is not a file, a directory or a link")),
            };
            self.items.push(Item {
                mode: metadata.mode() & 0o7777,
                time: metadata.modified()?,
                ..item
            });
        }
        Ok(target)
    }

    fn follow(
        &mut self,
        mut resolved: PathBuf,
        path: &Path,
        links: &mut u32,
    ) -> io::Result<PathBuf> {
        for component in path.components() {
            match component {
                Component::Normal(name) => match self.add_entry(&resolved.join(name))? {
                    None => resolved.push(name),
                    Some(_) if *links == MAX_LINKS => {
                        return Err(io::Error::other("its links form a loop"));
                    }
                    Some(target) => {
                        *links += 1;
                        resolved = self.follow(resolved, &target, links)?;
                    }
                },
                Component::ParentDir => drop(resolved.pop()),
                Component::RootDir => resolved = "/".into(),
                _ => {}
            }
        }
        Ok(resolved)
    }

    /// Adds an absolute path with every directory and link on the way, and gives where it leads.
    pub fn add_path(&mut self, path: &Path) -> Result<PathBuf, Error> {
        self.follow("/".into(), path, &mut 0)
            .map_err(Error::file("copy", path))
    }

    /// Adds a path and all below it. Links below it are copied as links; sockets and devices are left out.
    pub fn add_recursively(&mut self, path: &Path) -> Result<(), Error> {
        let mut directories = vec![self.add_path(path)?];
        directories.retain(|path| path.is_dir());
        while let Some(directory) = directories.pop() {
            for entry in fs::read_dir(&directory).map_err(Error::file("copy", &directory))? {
                let (path, kind) = (entry.and_then(|entry| Ok((entry.path(), entry.file_type()?))))
                    .map_err(Error::file("copy", &directory))?;
                if kind.is_file() || kind.is_dir() || kind.is_symlink() {
                    self.add_entry(&path).map_err(Error::file("copy", &path))?;
                }
                if kind.is_dir() {
                    directories.push(path);
                }
            }
        }
        Ok(())
    }
}
