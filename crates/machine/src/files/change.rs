//! The FUSE requests that change a share.

use super::{
    Server,
    nodes::{Name, Node},
    reply::Reply,
    server::opcode,
};
use crate::wire::Fields;
use rustix::{
    fs::{
        self, AtFlags, CWD, FallocateFlags, FileType, Mode, OFlags, RenameFlags, Timespec,
        Timestamps,
    },
    io::{self, Errno, Result},
};

/// Which attributes a request sets. Owners are not among them: all in a share stays the user's.
mod set {
    pub const MODE: u32 = 1;
    pub const SIZE: u32 = 1 << 3;
    pub const ACCESSED: u32 = 1 << 4;
    pub const MODIFIED: u32 = 1 << 5;
    /// Each time's bit, shifted by this, says to use the present time.
    pub const NOW_SHIFT: u32 = 3;
}

/// The guest must not leave set-user-ID or set-group-ID programs on the host.
fn permissions(mode: u32) -> Mode {
    Mode::from_raw_mode(mode & 0o1777)
}

/// What is read-only in one export must not get a name in another.
fn same_export(from: &Node, to: &Node) -> Result<()> {
    if from.export == to.export {
        Ok(())
    } else {
        Err(Errno::XDEV)
    }
}

impl Server {
    pub(super) fn change(&mut self, opcode: u32, node: u64, fields: &mut Fields) -> Result<Reply> {
        match opcode {
            opcode::SETATTR => return self.set_attributes(node, fields),
            opcode::CREATE => return self.create(node, fields),
            opcode::WRITE => {
                let (offset, len) = (fields.skip(8)?.u64()?, fields.u32()?);
                let written = io::pwrite(
                    self.nodes.for_writing(node)?,
                    fields.skip(20)?.bytes(len as usize)?,
                    offset,
                )?;
                return Ok(Reply::default().words([written as u32, 0]));
            }
            opcode::SYMLINK | opcode::MKNOD | opcode::MKDIR | opcode::LINK => {
                let name = self.make(opcode, node, fields)?;
                let made = self.nodes.look_up(node, name)?;
                return self.entry(made);
            }
            opcode::UNLINK | opcode::RMDIR => {
                let name = Name::read(fields)?;
                let flags = if opcode == opcode::RMDIR {
                    AtFlags::REMOVEDIR
                } else {
                    AtFlags::empty()
                };
                fs::unlinkat(&self.nodes.changeable(node, name)?.file, name.get(), flags)?;
            }
            opcode::RENAME | opcode::RENAME2 => {
                let target = fields.u64()?;
                let flags = if opcode == opcode::RENAME2 {
                    fields.u64()? as u32
                } else {
                    0
                };
                let flags = RenameFlags::from_bits_retain(flags);
                if !(RenameFlags::EXCHANGE | RenameFlags::NOREPLACE).contains(flags) {
                    return Err(Errno::INVAL);
                }
                let (old, new) = (Name::read(fields)?, Name::read(fields)?);
                let (from, to) = (
                    self.nodes.changeable(node, old)?,
                    self.nodes.changeable(target, new)?,
                );
                same_export(from, to)?;
                fs::renameat_with(&from.file, old.get(), &to.file, new.get(), flags)?;
            }
            opcode::FALLOCATE => {
                let (offset, len) = (fields.skip(8)?.u64()?, fields.u64()?);
                let mode = FallocateFlags::from_bits_retain(fields.u32()?);
                fs::fallocate(self.nodes.for_writing(node)?, mode, offset, len)?;
            }
            opcode::FSYNC | opcode::FSYNCDIR => match self.nodes.writable(node) {
                Ok(node) if node.open_for_writing => fs::fsync(&node.file)?,
                Ok(node) => fs::fsync(node.open(OFlags::RDONLY)?)?,
                Err(_) => {}
            },
            _ => return Err(Errno::NOSYS),
        }
        Ok(Reply::default())
    }

    /// Makes an entry in `parent`, and gives its name.
    fn make<'a>(&mut self, opcode: u32, parent: u64, fields: &mut Fields<'a>) -> Result<Name<'a>> {
        let mut head = Fields(fields.bytes(match opcode {
            opcode::SYMLINK => 0,
            opcode::MKNOD => 16,
            _ => 8,
        })?);
        let name = Name::read(fields)?;
        if opcode == opcode::LINK {
            self.nodes.wake(Fields(head.0).u64()?);
        }
        let directory = self.nodes.changeable(parent, name)?;
        match opcode {
            opcode::SYMLINK => fs::symlinkat(fields.string()?, &directory.file, name.get())?,
            opcode::MKDIR => fs::mkdirat(&directory.file, name.get(), permissions(head.u32()?))?,
            opcode::LINK => {
                let source = self.nodes.writable(head.u64()?)?;
                same_export(source, directory)?;
                fs::linkat(
                    CWD,
                    source.path(),
                    &directory.file,
                    name.get(),
                    AtFlags::SYMLINK_FOLLOW,
                )?;
            }
            _ => {
                let mode = head.u32()?;
                let kind = FileType::from_raw_mode(mode);
                if !matches!(
                    kind,
                    FileType::RegularFile | FileType::Fifo | FileType::Socket
                ) {
                    return Err(Errno::PERM);
                }
                fs::mknodat(&directory.file, name.get(), kind, permissions(mode), 0)?;
            }
        }
        Ok(name)
    }

    fn create(&mut self, parent: u64, fields: &mut Fields) -> Result<Reply> {
        let (flags, mode) = (OFlags::from_bits_retain(fields.u32()?), fields.u32()?);
        let name = Name::read(fields.skip(8)?)?;
        let directory = self.nodes.changeable(parent, name)?;
        // Never opens what is there already, which may be a link or a FIFO.
        let new = OFlags::CREATE | OFlags::EXCL | OFlags::RDWR | OFlags::CLOEXEC;
        let made = match fs::openat(&directory.file, name.get(), new, permissions(mode)) {
            // The host has just made it. This has the kernel look the name up again.
            Err(Errno::EXIST) if !flags.contains(OFlags::EXCL) => return Err(Errno::STALE),
            file => self.nodes.insert(directory.export, parent, file?, true)?,
        };
        Ok(self.entry(made)?.longs([0, 0]))
    }

    fn set_attributes(&mut self, number: u64, fields: &mut Fields) -> Result<Reply> {
        let (valid, size) = (fields.u32()?, fields.skip(12)?.u64()?);
        let seconds = [fields.skip(8)?.u64()?, fields.u64()?];
        let nanoseconds = [fields.skip(8)?.u32()?, fields.u32()?];
        let mode = fields.skip(4)?.u32()?;
        if valid & set::SIZE != 0 {
            fs::ftruncate(self.nodes.for_writing(number)?, size)?;
        }
        let node = self.nodes.writable(number)?;
        if valid & set::MODE != 0 {
            if node.kind == FileType::Symlink {
                return Err(Errno::OPNOTSUPP);
            }
            fs::chmod(node.path(), permissions(mode))?;
        }
        if valid & (set::ACCESSED | set::MODIFIED) != 0 {
            let time = |index: usize, bit: u32| Timespec {
                tv_sec: seconds[index] as i64,
                tv_nsec: match (valid & bit, valid & bit << set::NOW_SHIFT) {
                    (0, _) => fs::UTIME_OMIT,
                    (_, 0) => nanoseconds[index].into(),
                    _ => fs::UTIME_NOW,
                },
            };
            let times = Timestamps {
                last_access: time(0, set::ACCESSED),
                last_modification: time(1, set::MODIFIED),
            };
            fs::utimensat(CWD, node.path(), &times, AtFlags::empty())?;
        }
        self.attributes(number)
    }
}
