//! Finds the frames of the kernel's slab allocator, which hold its tasks, areas, files and names.

use crate::{Memory, btf::Btf};
use rustc_hash::FxHashSet;
use tracefan_arch::Frame;

/// Where the `struct page`s are if the kernel cannot move them (`Documentation/arch/x86/x86_64/mm.rst`).
const FIXED_PAGES: u64 = 0xffff_ea00_0000_0000;
const MAX_CACHES: usize = 1 << 16;

pub(crate) struct HeapLayout {
    /// The head of the list of caches, and the offset of a cache's link.
    caches: u64,
    link: u64,
    /// The variable that has the address of the `struct page`s.
    pages: Option<u64>,
    page_bytes: u64,
    head: u64,
    cache: u64,
}

impl HeapLayout {
    pub fn new(btf: &Btf, address_of: impl Fn(&str) -> Option<u64>) -> Option<Self> {
        Some(Self {
            caches: address_of("slab_caches")?,
            link: btf.offset("kmem_cache", "list")?,
            pages: address_of("vmemmap_base"),
            page_bytes: btf.size("page")?,
            head: btf.offset("page", "compound_head")?,
            // Since Linux 5.17 a slab's `struct page` has a type of its own.
            cache: btf
                .offset("slab", "slab_cache")
                .or_else(|| btf.offset("page", "slab_cache"))?,
        })
    }

    /// A frame counts if it points to a cache, because the flag for slabs differs between versions. `None`
    /// if none does, as early in the boot.
    pub fn frames(&self, memory: &dyn Memory, frame_limit: usize) -> Option<Vec<Frame>> {
        let links =
            std::iter::successors(memory.word(self.caches, 0), |&link| memory.word(link, 0));
        let links = links
            .take_while(|&link| link != self.caches)
            .take(MAX_CACHES);
        let caches: FxHashSet<_> = links.map(|link| link.wrapping_sub(self.link)).collect();
        let pages = self
            .pages
            .map_or(Some(FIXED_PAGES), |variable| memory.word(variable, 0))?;
        let cache_of = |frame: u32| {
            let page = pages.wrapping_add(u64::from(frame) * self.page_bytes);
            // The later pages of a slab point to its first, with the lowest bit set.
            let head = memory.word(page, self.head)?;
            memory.word(if head & 1 == 1 { head - 1 } else { page }, self.cache)
        };
        let slabs = (0..frame_limit as u32)
            .filter(|&frame| cache_of(frame).is_some_and(|it| caches.contains(&it)));
        Some(slabs.map(Frame).collect::<Vec<_>>()).filter(|slabs| !slabs.is_empty())
    }
}
