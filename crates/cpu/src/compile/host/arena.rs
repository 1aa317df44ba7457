//! Memory for host code. It is written through one mapping and run through another, so no page is ever
//! both writable and executable. Places in it are offsets.

use super::assembler::{Assembler, RAX, RCX};
use crate::room::HUGE_PAGE;
use memmap2::{Mmap, MmapMut, MmapOptions};
use std::{
    fs::File,
    os::fd::{AsRawFd, FromRawFd},
};

const BYTES: usize = 128 << 20;
/// Code that seldom runs lies *aside*, from here on, so that it takes no room in the host's caches.
const ASIDE: usize = 72 << 20;
/// The stubs of side exits lie from here on.
const STUBS: usize = 100 << 20;
const STUB_BYTES: usize = 10;
/// More than the code of any one fragment, or its stubs, or what all code pages need to be armed.
const RESERVE: usize = 1 << 20;

/// Less code has few enough pages for the host's TLB.
const WORTH_A_HUGE_PAGE: usize = 256 << 10;

#[derive(Default)]
pub(crate) struct Arena {
    /// `None` until it is opened, and on a host that allows no such memory.
    maps: Option<(MmapMut, Executable)>,
    used: usize,
    used_aside: usize,
    stubs: usize,
    /// How much of the code has been moved into huge pages.
    in_huge_pages: usize,
}

/// The mapping that is run. It starts at a huge page, as the file does.
struct Executable {
    /// Holds the addresses.
    _reserved: Mmap,
    start: usize,
}

impl Executable {
    fn map(file: &File) -> Option<Self> {
        let reserved = MmapOptions::new()
            .len(BYTES + HUGE_PAGE)
            .no_reserve_swap()
            .map_anon()
            .ok()?;
        let reserved = reserved.make_read_only().ok()?;
        let start = reserved
            .as_ptr()
            .wrapping_add(reserved.as_ptr().align_offset(HUGE_PAGE));
        // SAFETY: this replaces a part of `reserved`, which nothing reads, and which unmaps all of its addresses.
        let mapped = unsafe {
            libc::mmap(
                start.cast_mut().cast(),
                BYTES,
                libc::PROT_READ | libc::PROT_EXEC,
                libc::MAP_SHARED | libc::MAP_FIXED,
                file.as_raw_fd(),
                0,
            )
        };
        (mapped != libc::MAP_FAILED).then(|| Self {
            _reserved: reserved,
            start: mapped.expose_provenance(),
        })
    }
}

fn map() -> Option<(MmapMut, Executable)> {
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
    // SAFETY: nobody else has the file, and Rust never reads the executable mapping.
    let writable = unsafe { MmapMut::map_mut(&file) }.ok()?;
    Some((writable, Executable::map(&file)?))
}

/// Where the code lies that takes the side exit number `index`.
pub(crate) fn stub(index: usize) -> usize {
    STUBS + index * STUB_BYTES
}

impl Arena {
    pub(crate) fn open(&mut self) -> Option<()> {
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
        let place = BYTES - STUB_BYTES;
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

    /// The code so far, and that which lies aside.
    pub(crate) fn contents(&self) -> [&[u8]; 2] {
        let (writable, _) = self.maps.as_ref().expect("there is code");
        [&writable[..self.used], &writable[ASIDE..self.aside()]]
    }

    /// The place of the next code that lies aside.
    pub(crate) fn aside(&self) -> usize {
        ASIDE + self.used_aside
    }

    pub(crate) fn append_aside(&mut self, code: &[u8]) {
        self.patch(self.aside(), code);
        self.used_aside += code.len();
    }

    pub fn is_full(&self) -> bool {
        self.used + RESERVE > ASIDE
            || self.aside() + RESERVE > STUBS
            || stub(self.stubs) + RESERVE > BYTES
    }

    pub(crate) fn patch(&mut self, place: usize, bytes: &[u8]) {
        let (writable, _) = self.maps.as_mut().expect("there is code");
        writable[place..place + bytes.len()].copy_from_slice(bytes);
    }

    /// Adds `code`, and the stubs that are missing of `exits`. The arena must not be full.
    pub(crate) fn append(&mut self, code: &[u8], exits: usize) {
        self.patch(self.used, code);
        self.used += code.len();
        while self.used > self.in_huge_pages.max(WORTH_A_HUGE_PAGE) {
            self.use_huge_page();
        }
        let mut stubs = Assembler::new(stub(self.stubs));
        for index in self.stubs..exits {
            stubs.constant(RCX, index as u64);
            stubs.jump_to(0);
        }
        self.patch(stub(self.stubs), &stubs.bytes);
        self.stubs = exits;
    }

    /// A kernel's code is spread over megabytes. A host that cannot do this loses only speed.
    fn use_huge_page(&mut self) {
        /// Linux has it from 6.1 on, whatever it is set to do with shared memory otherwise.
        const MADV_COLLAPSE: libc::c_int = 25;
        let start = self.address(self.in_huge_pages).cast_mut();
        // SAFETY: the page lies in the mapping, and keeps its contents.
        unsafe { libc::madvise(start.cast(), HUGE_PAGE, MADV_COLLAPSE) };
        self.in_huge_pages += HUGE_PAGE;
    }

    #[inline(always)]
    pub(crate) fn address(&self, place: usize) -> *const u8 {
        let (_, executable) = self.maps.as_ref().expect("there is code");
        std::ptr::with_exposed_provenance(executable.start + place)
    }
}
