//! Memory for host code. It is written through one mapping and run through another, so no page is ever
//! both writable and executable. Places in it are offsets.

use super::{
    assembler::{Assembler, RAX},
    frame,
};
use memmap2::{Mmap, MmapMut};
use std::{fs::File, os::fd::FromRawFd};

const BYTES: usize = 128 << 20;
/// The stubs of departures lie from here on, out of the way of the code that runs.
const STUBS: usize = 100 << 20;
/// More than the code of any one stretch, or its stubs.
const RESERVE: usize = 64 << 10;

#[derive(Default)]
pub(crate) struct Arena {
    /// `None` until it is opened, and on a host that allows no such memory.
    maps: Option<(MmapMut, Mmap)>,
    used: usize,
    stubs: usize,
}

fn map() -> Option<(MmapMut, Mmap)> {
    // SAFETY: the name is a C string.
    let descriptor = unsafe { libc::memfd_create(c"tracefan-code".as_ptr(), libc::MFD_CLOEXEC) };
    // SAFETY: the descriptor is new.
    let file = (descriptor >= 0).then(|| unsafe { File::from_raw_fd(descriptor) })?;
    // Going beyond the limit on file sizes would end the process.
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: this writes `limit`.
    unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &mut limit) };
    (limit.rlim_cur >= BYTES as u64).then(|| file.set_len(BYTES as u64).ok())??;
    // SAFETY: nobody else has the file, and the executable mapping is never read as data.
    unsafe {
        Some((
            MmapMut::map_mut(&file).ok()?,
            memmap2::MmapOptions::new().map_exec(&file).ok()?,
        ))
    }
}

/// Where the code lies that makes departure number `index`.
pub(super) fn stub(index: usize) -> usize {
    STUBS + index * frame::STUB_BYTES
}

impl Arena {
    pub(super) fn open(&mut self) -> Option<()> {
        self.maps = Some(map()?);
        if !self.runs_what_is_written() {
            self.maps = None;
            return None;
        }
        Some(())
    }

    /// An emulator may go on running its translation of code that was changed through the other mapping.
    /// Links and breakpoints would then be lost.
    fn runs_what_is_written(&mut self) -> bool {
        let place = BYTES - frame::STUB_BYTES;
        [1, 2].into_iter().all(|value| {
            let mut code = Assembler::new(place);
            code.constant(RAX, value);
            code.ret();
            self.patch(place, &code.bytes);
            // SAFETY: the code there only sets RAX and returns.
            let run = unsafe {
                std::mem::transmute::<*const u8, extern "sysv64" fn() -> u64>(self.address(place))
            };
            run() == value
        })
    }

    pub fn used(&self) -> usize {
        self.used
    }

    pub fn is_full(&self) -> bool {
        self.used + RESERVE > STUBS || stub(self.stubs) + RESERVE > BYTES
    }

    pub(super) fn patch(&mut self, place: usize, bytes: &[u8]) {
        let (writable, _) = self.maps.as_mut().expect("there is code");
        writable[place..place + bytes.len()].copy_from_slice(bytes);
    }

    /// Adds `code`, and the stubs that are missing of `departures`. The arena must not be full.
    pub(super) fn append(&mut self, code: &[u8], departures: usize) {
        self.patch(self.used, code);
        self.used += code.len();
        let mut stubs = Assembler::new(stub(self.stubs));
        (self.stubs..departures).for_each(|index| frame::put_stub(&mut stubs, index));
        self.patch(stub(self.stubs), &stubs.bytes);
        self.stubs = departures;
    }

    #[inline(always)]
    pub(super) fn address(&self, place: usize) -> *const u8 {
        self.maps
            .as_ref()
            .expect("there is code")
            .1
            .as_ptr()
            .wrapping_add(place)
    }
}
