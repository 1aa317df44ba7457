//! Keeps the translations of the last few address spaces over a switch.
//!
//! Two processes that hand a pipe back and forth switch every few thousand instructions, and would spend much of
//! their time walking the same tables again. Whatever could make a parked translation wrong drops them all.

use super::tlb::Parked;
use crate::{Cpu, Frame, Physical};

const MAX_SPACES: usize = 8;
/// A space that has used more has run for so long that a switch is rare.
const MAX_ENTRIES: usize = 256;

#[derive(Default)]
struct Space {
    root: Frame,
    translations: Vec<Parked>,
    code_pages: Vec<(u16, u64)>,
}

#[derive(Default)]
pub(super) struct Parking {
    /// The first `parked` are valid. The others are kept for their buffers.
    spaces: [Space; MAX_SPACES],
    parked: usize,
}

impl Parking {
    #[inline]
    pub fn clear(&mut self) {
        self.parked = 0;
    }
}

impl Cpu {
    /// Call it when code pages die or get other numbers.
    pub(crate) fn forget_parked_code(&mut self) {
        self.mmu.parking.clear();
    }

    /// Call it before the lower half of the space `root` is flushed.
    pub(super) fn park(&mut self, root: Frame) {
        let parking = &mut self.mmu.parking;
        if parking.parked == MAX_SPACES {
            parking.spaces.rotate_left(1);
            parking.parked -= 1;
        }
        let space = &mut parking.spaces[parking.parked];
        parking.parked += 1;
        space.root = root;
        space.translations.clear();
        space
            .translations
            .extend(self.tables.tlb.lower_half().take(MAX_ENTRIES));
        space.code_pages.clear();
        // Nothing would drop a parked page of the upper half.
        if !self.mmu.watch.crossed {
            let open = self.opened.user_pages(&self.tables.gates);
            space.code_pages.extend(open.take(MAX_ENTRIES));
        }
    }

    /// Call it once the lower half has been flushed for the space `root`.
    pub(super) fn unpark(&mut self, root: Frame) {
        let parking = &mut self.mmu.parking;
        let valid = &mut parking.spaces[..parking.parked];
        let Some(found) = valid.iter().position(|space| space.root == root) else {
            return;
        };
        valid[found..].rotate_left(1);
        parking.parked -= 1;
        let place = parking.parked;
        let space = std::mem::take(&mut parking.spaces[place]);
        for translation in &space.translations {
            let frame = Physical(translation.host() - self.context.ram).frame();
            if translation.allows_writes() {
                self.make_writer(frame, translation.place());
            }
            self.tracer.note_translation(translation.place(), frame);
            self.tables.tlb.restore(translation);
        }
        for &(page, base) in &space.code_pages {
            self.open_gate(page, base, true);
        }
        self.mmu.parking.spaces[place] = space;
    }
}
