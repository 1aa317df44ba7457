//! Decodes FUSE requests, and answers those that only read.

use super::{
    nodes::{Export, Name, Nodes, ROOT},
    reply::Reply,
};
use crate::{Error, wire::Fields};
use rustix::{
    fd::OwnedFd,
    fs::{self, FileType, Mode, OFlags, RawDir, SeekFrom},
    io::{self, Errno, Result},
};
use std::{
    mem::MaybeUninit,
    path::{Path, PathBuf},
};
use tracefan_guest_images::protocol::HOST_EXPORT;

pub mod opcode {
    pub const LOOKUP: u32 = 1;
    pub const FORGET: u32 = 2;
    pub const GETATTR: u32 = 3;
    pub const SETATTR: u32 = 4;
    pub const READLINK: u32 = 5;
    pub const SYMLINK: u32 = 6;
    pub const MKNOD: u32 = 8;
    pub const MKDIR: u32 = 9;
    pub const UNLINK: u32 = 10;
    pub const RMDIR: u32 = 11;
    pub const RENAME: u32 = 12;
    pub const LINK: u32 = 13;
    pub const READ: u32 = 15;
    pub const WRITE: u32 = 16;
    pub const STATFS: u32 = 17;
    pub const RELEASE: u32 = 18;
    pub const FSYNC: u32 = 20;
    pub const INIT: u32 = 26;
    pub const READDIR: u32 = 28;
    pub const FSYNCDIR: u32 = 30;
    pub const CREATE: u32 = 35;
    pub const DESTROY: u32 = 38;
    pub const BATCH_FORGET: u32 = 42;
    pub const FALLOCATE: u32 = 43;
    pub const RENAME2: u32 = 45;
}

const REPLY_HEADER_BYTES: usize = 16;

pub struct Server {
    pub(super) nodes: Nodes,
    exports: Vec<(String, Export, OwnedFd)>,
}

impl Server {
    /// Exports `host` read-only, and `shares` writable.
    pub fn new(host: Option<&Path>, shares: &[PathBuf]) -> std::result::Result<Self, Error> {
        let host = host.map(|path| (HOST_EXPORT.to_owned(), Export::Host, path));
        let shares = (shares.iter().enumerate())
            .map(|(number, path)| (number.to_string(), Export::Share(number), path.as_path()));
        let exports = host.into_iter().chain(shares).map(|(name, export, path)| {
            let root = fs::open(
                path,
                OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC,
                Mode::empty(),
            );
            root.map(|root| (name, export, root))
                .map_err(|error| Error::file("share", path)(error.into()))
        });
        Ok(Self {
            nodes: Nodes::new(),
            exports: exports.collect::<std::result::Result<_, _>>()?,
        })
    }

    /// Keeps the guest from seeing `path`, and from changing where it leads.
    pub fn reserve(&mut self, path: &Path) {
        self.nodes.reserve(path);
    }

    /// The reply to `request`, which should fit into `room` bytes.
    pub fn answer(&mut self, request: &[u8], room: usize) -> Vec<u8> {
        let (mut fields, mut unique) = (Fields(request), 0);
        let mut decode = || {
            let opcode = fields.skip(4)?.u32()?;
            unique = fields.u64()?;
            let node = fields.u64()?;
            self.nodes.make_room();
            self.nodes.wake(node);
            if matches!(opcode, opcode::LOOKUP | opcode::READDIR) {
                self.nodes.enter(node);
            }
            self.execute(
                opcode,
                node,
                fields.skip(16)?,
                room.saturating_sub(REPLY_HEADER_BYTES),
            )
        };
        let (error, body) = match decode() {
            Ok(Reply(body)) => (0, body),
            Err(error) => (-error.raw_os_error(), Vec::new()),
        };
        let header =
            Reply::default().words([(REPLY_HEADER_BYTES + body.len()) as u32, error as u32]);
        [header.longs([unique]).0, body].concat()
    }

    /// Opening is not implemented, so the kernel opens files by itself, which saves the interpreter two
    /// requests for each.
    fn execute(
        &mut self,
        opcode: u32,
        node: u64,
        fields: &mut Fields,
        room: usize,
    ) -> Result<Reply> {
        match opcode {
            opcode::INIT => Ok(Reply::greeting(fields.skip(8)?.u32()?, fields.u32()?)),
            opcode::LOOKUP => self.look_up(node, Name::read(fields)?),
            opcode::GETATTR if node == ROOT => Ok(Reply::root_attributes()),
            opcode::GETATTR => self.attributes(node),
            opcode::READLINK => Ok(Reply(
                fs::readlinkat(&self.nodes.get(node)?.file, c"", [])?.into_bytes(),
            )),
            opcode::READ => self.read(
                node,
                fields.skip(8)?.u64()?,
                room.min(fields.u32()? as usize),
            ),
            opcode::READDIR => self.list(
                node,
                fields.skip(8)?.u64()?,
                room.min(fields.u32()? as usize),
            ),
            opcode::STATFS if node == ROOT => Ok(Reply::space(&fs::statvfs("/")?)),
            opcode::STATFS => Ok(Reply::space(&fs::fstatvfs(&self.nodes.get(node)?.file)?)),
            opcode::FORGET => {
                self.nodes.forget(node, fields.u64()?);
                Ok(Reply::default())
            }
            opcode::BATCH_FORGET => {
                fields.skip(8)?;
                while let (Ok(node), Ok(lookups)) = (fields.u64(), fields.u64()) {
                    self.nodes.forget(node, lookups);
                }
                Ok(Reply::default())
            }
            opcode::RELEASE | opcode::DESTROY => Ok(Reply::default()),
            _ => self.change(opcode, node, fields),
        }
    }

    pub(super) fn attributes(&self, number: u64) -> Result<Reply> {
        let node = self.nodes.get(number)?;
        Ok(Reply::attributes(node.export, &fs::fstat(&node.file)?))
    }

    pub(super) fn entry(&self, number: u64) -> Result<Reply> {
        let node = self.nodes.get(number)?;
        Ok(Reply::entry(number, node.export, &fs::fstat(&node.file)?))
    }

    fn look_up(&mut self, parent: u64, name: Name) -> Result<Reply> {
        let found = if parent == ROOT {
            let export = self
                .exports
                .iter()
                .find(|(known, ..)| known.as_bytes() == name.get().to_bytes());
            let (_, export, root) = export.ok_or(Errno::NOENT)?;
            self.nodes
                .insert(*export, ROOT, io::fcntl_dupfd_cloexec(root, 0)?, false)
        } else {
            self.nodes.look_up(parent, name)
        };
        match found {
            Err(Errno::NOENT) => Ok(Reply::no_entry(self.nodes.get(parent)?.export)),
            found => self.entry(found?),
        }
    }

    fn read(&self, number: u64, offset: u64, len: usize) -> Result<Reply> {
        let node = self.nodes.get(number)?;
        let opened = (!node.open_for_writing)
            .then(|| node.open(OFlags::RDONLY))
            .transpose()?;
        let (mut bytes, mut filled) = (vec![0; len], 0);
        // The kernel takes a short answer for the end of the file.
        while filled < len {
            let place = offset.saturating_add(filled as u64);
            match io::retry_on_intr(|| {
                io::pread(
                    opened.as_ref().unwrap_or(&node.file),
                    &mut bytes[filled..],
                    place,
                )
            })? {
                0 => break,
                read => filled += read,
            }
        }
        bytes.truncate(filled);
        Ok(Reply(bytes))
    }

    fn list(&self, number: u64, offset: u64, room: usize) -> Result<Reply> {
        let (node, mut listing) = (self.nodes.get(number)?, Vec::new());
        if node.opaque {
            return Ok(Reply::default());
        }
        let directory = node.open(OFlags::RDONLY | OFlags::DIRECTORY)?;
        fs::seek(&directory, SeekFrom::Start(offset))?;
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut entries = RawDir::new(&directory, &mut buffer);
        while let Some(entry) = entries.next().transpose()? {
            let (identity, kind): (_, FileType) =
                ((node.identity.0, entry.ino()), entry.file_type());
            if self.nodes.shows(node.export, identity, kind) {
                let Reply(bytes) = Reply::directory_entry(
                    identity,
                    entry.next_entry_cookie(),
                    kind,
                    entry.file_name().to_bytes(),
                );
                if listing.len() + bytes.len() > room {
                    break;
                }
                listing.extend(bytes);
            }
        }
        Ok(Reply(listing))
    }
}
