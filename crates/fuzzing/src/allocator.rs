//! Makes a huge allocation a crash. The host would grant it, and fail only once the pages are touched.

use std::alloc::{GlobalAlloc, Layout, System};

/// The largest section that a recording may have.
const MAX_BYTES: usize = 256 << 20;

struct Bounded;

#[global_allocator]
static ALLOCATOR: Bounded = Bounded;

fn unless_huge(bytes: usize, allocate: impl FnOnce() -> *mut u8) -> *mut u8 {
    if bytes > MAX_BYTES {
        std::ptr::null_mut()
    } else {
        allocate()
    }
}

// SAFETY: each request is either refused or passed on to the system's allocator as it is.
unsafe impl GlobalAlloc for Bounded {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are the ones needed.
        unless_huge(layout.size(), || unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        unless_huge(layout.size(), || unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as in `alloc`.
        unless_huge(size, || unsafe { System.realloc(pointer, layout, size) })
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as in `alloc`.
        unsafe { System.dealloc(pointer, layout) }
    }
}
