//! Memory for host code. It is written through one mapping and run through another, so no page is ever
//! both writable and executable.

use crate::op::Handler;
use memmap2::{Mmap, MmapMut};
use std::{cell::OnceCell, fs::File, os::fd::FromRawFd};

const BYTES: usize = 128 << 20;
/// More than the code of any one block.
const RESERVE: usize = 64 << 10;

#[derive(Default)]
pub(crate) struct Arena {
    /// `None` inside on a host that allows no such memory.
    maps: OnceCell<Option<(MmapMut, Mmap)>>,
    pub(super) used: usize,
}

fn map() -> Option<(MmapMut, Mmap)> {
    // SAFETY: the name is a C string.
    let descriptor = unsafe { libc::memfd_create(c"tracefan-code".as_ptr(), libc::MFD_CLOEXEC) };
    // SAFETY: the descriptor is new.
    let file = (descriptor >= 0).then(|| unsafe { File::from_raw_fd(descriptor) })?;
    // Going beyond the limit on file sizes would end the process.
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: this writes `limit`.
    unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &mut limit) };
    (limit.rlim_cur >= BYTES as u64).then(|| file.set_len(BYTES as u64).ok())??;
    // SAFETY: nobody else has the file, and the executable mapping is never read as data.
    unsafe { Some((MmapMut::map_mut(&file).ok()?, memmap2::MmapOptions::new().map_exec(&file).ok()?)) }
}

impl Arena {
    pub fn is_full(&self) -> bool {
        self.used + RESERVE > BYTES
    }

    /// `code` must be a handler, and is valid for as long as the arena lives.
    pub(super) fn install(&mut self, code: &super::emitter::HandlerCode) -> Option<Handler> {
        self.maps.get_or_init(map);
        let (writable, executable) = self.maps.get_mut()?.as_mut()?;
        let start = self.used;
        writable.get_mut(start..start + code.bytes().len())?.copy_from_slice(code.bytes());
        self.used = (start + code.bytes().len()).next_multiple_of(16);
        // SAFETY: only the emitter makes a `HandlerCode`, and the blocks that get this pointer go with the arena.
        Some(unsafe { std::mem::transmute::<*const u8, Handler>(executable.as_ptr().wrapping_add(start)) })
    }
}
