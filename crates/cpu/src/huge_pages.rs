//! Large tables that are used all over would each need hundreds of entries in the host's TLB.

/// Asks the host for huge pages behind those that lie within the `len` bytes of an allocation at `start`. It changes
/// no byte, and a host that cannot do it loses only speed.
pub(crate) fn wish_for_huge_pages(start: *const u8, len: usize) {
    let skipped = start.align_offset(HUGE_PAGE).min(len);
    let whole = (len - skipped) / HUGE_PAGE * HUGE_PAGE;
    let first = start.wrapping_add(skipped).cast_mut();
    // SAFETY: this advice is harmless at any address.
    unsafe { libc::madvise(first.cast(), whole, libc::MADV_HUGEPAGE) };
}

pub(crate) const HUGE_PAGE: usize = 2 << 20;
