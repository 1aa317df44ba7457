//! The pages that are to have private entries in the next burst.

use crate::{REGION_PAGES, backend::REGION_SHIFT, shadow::index_of};
use rustc_hash::FxHashMap;
use std::ops::Range;
use tracefan_cpu::{Frame, Virtual};

/// At most this many regions are filled before one burst.
const MAX_REGIONS: usize = 1024;

/// The pages of a region at which more may be allowed now.
pub struct Wish {
    pub pages: Range<usize>,
    /// A bit for each of them that lies around a write.
    around_writes: [u64; REGION_PAGES / 64],
}

impl Wish {
    pub fn is_near_write(&self, index: usize) -> bool {
        self.around_writes[index / 64] >> (index % 64) & 1 != 0
    }
}

/// How many pages on either side of one that has faulted are wished for. As in a kernel's read-ahead, that doubles while
/// each fault lies just beyond the pages of the last. It also doubles while the guest rewrites pages all over its memory.
#[derive(Default)]
pub struct Reach {
    last_page: u64,
    pages: usize,
}

impl Reach {
    /// `is_rewriting` if the page lacks only the right to write, and the guest has hardly run since its last stop.
    pub fn around(&mut self, address: Virtual, least: usize, is_rewriting: bool) -> usize {
        let page = address.0 >> 12;
        let distance = page.abs_diff(std::mem::replace(&mut self.last_page, page));
        let goes_on = is_rewriting || (1..=2 * self.pages as u64).contains(&distance);
        self.pages = if goes_on { 2 * self.pages } else { 0 }.clamp(least, REGION_PAGES);
        self.pages
    }
}

/// For one address space.
#[derive(Default)]
pub struct Wishes {
    space: Frame,
    /// With the number of the region.
    wishes: Vec<(u64, Wish)>,
    /// Their places in that list.
    by_region: FxHashMap<u64, usize>,
}

impl Wishes {
    pub fn regions(&self) -> usize {
        self.wishes.len()
    }

    pub fn pop(&mut self) -> Option<(u64, Wish)> {
        let (region, wish) = self.wishes.pop()?;
        self.by_region.remove(&region);
        Some((region, wish))
    }

    pub fn clear(&mut self) {
        while self.pop().is_some() {}
    }

    /// What another address space has used says nothing about `space`.
    pub fn make_for(&mut self, space: Frame) {
        if std::mem::replace(&mut self.space, space) != space {
            self.clear();
        }
    }

    /// Whether there is a wish for this use already, or no room for one.
    pub fn needs_none_for(&self, address: Virtual, writes: bool) -> bool {
        match self.by_region.get(&(address.0 >> REGION_SHIFT)) {
            Some(&place) if writes => self.wishes[place].1.is_near_write(index_of(address)),
            Some(&place) => self.wishes[place].1.pages.contains(&index_of(address)),
            None => self.regions() >= MAX_REGIONS,
        }
    }

    /// For up to `reach` pages on either side of `address`.
    pub fn add(&mut self, address: Virtual, reach: usize, writes: bool) {
        let (region, page) = (address.0 >> REGION_SHIFT, index_of(address));
        let near = page.saturating_sub(reach)..REGION_PAGES.min(page + reach + 1);
        let place = *self.by_region.entry(region).or_insert_with(|| {
            let wish = Wish {
                pages: page..page,
                around_writes: Default::default(),
            };
            self.wishes.push((region, wish));
            self.wishes.len() - 1
        });
        let wish = &mut self.wishes[place].1;
        wish.pages = wish.pages.start.min(near.start)..wish.pages.end.max(near.end);
        for index in near.filter(|_| writes) {
            wish.around_writes[index / 64] |= 1 << (index % 64);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(number: u64) -> Virtual {
        Virtual(number << 12)
    }

    #[test]
    fn the_reach_grows_only_while_faults_follow_each_other() {
        let mut reach = Reach::default();
        let reaches =
            [1000, 1065, 1194, 1451, 1536, 9000, 8935].map(|it| reach.around(page(it), 64, false));
        assert_eq!(reaches, [64, 128, 256, 512, 512, 64, 128]);
        let reaches = [70_000, 5, 30_000].map(|it| reach.around(page(it), 64, true));
        assert_eq!(reaches, [256, 512, 512]);
    }

    #[test]
    fn the_pages_between_two_writes_stay_read_only() {
        let mut wishes = Wishes::default();
        wishes.add(page(10), 4, true);
        wishes.add(page(300), 4, true);
        let (_, wish) = wishes.pop().unwrap();
        assert_eq!(wish.pages, 6..305);
        let writable = (0..REGION_PAGES).filter(|&index| wish.is_near_write(index));
        assert!(writable.eq((6..15).chain(296..305)));
    }
}
