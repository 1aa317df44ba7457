//! The superblocks among the blocks of the cache, and the kernel's code pages.

use super::{Blocks, Key, UNCHECKED, Way};
use crate::{
    Frame, Virtual,
    compile::Place,
    op::{Header, Op},
    trace::Code,
};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub(crate) struct Superblock {
    pub way: Way,
    /// Those of its fragments, if they were compiled before it was decoded.
    pub places: Vec<Place>,
}

impl Blocks {
    pub fn add_kernel_page(&mut self, address: Virtual, frame: Frame) {
        self.page_for(Key {
            rip: address.0,
            physical: frame.start(),
            user: false,
            is_movable: false,
        });
    }

    pub fn latest_kernel_page(&self, address: Virtual) -> Option<u16> {
        (*self.kernel_pages.get(&address)?).try_into().ok()
    }

    /// That page and its frame, if its code is known to be there.
    pub fn kernel_page_at(&self, address: Virtual) -> Option<(u16, Frame)> {
        let page = self.latest_kernel_page(address)?;
        let (_, frame) = self.place_of(page);
        (self.is_live(page) && !self.unchecked_frames.contains_key(&frame)).then_some((page, frame))
    }

    /// Makes all that leads to a block go through the dispatcher, which finds another in its place.
    pub fn retire(&mut self, header: Header) {
        header.set_slot(UNCHECKED);
        self.forget_found(self.code[header.block_id() as usize].physical);
    }

    /// Gives the number of the new block, which is yet to be decoded.
    pub fn add_superblock(&mut self, way: Way, places: Vec<Place>) -> u32 {
        for part in way.parts.iter().filter(|part| part.steps > 0) {
            let start = Virtual(part.address).offset();
            self.depend_on(
                self.place_of(part.page).1,
                start..start + usize::from(part.bytes),
            );
        }
        let first = way.parts[0];
        let offset = Virtual(first.address).offset();
        let code = Code {
            address: Virtual(first.address),
            physical: self.place_of(first.page).1.at(offset),
            user: false,
            bytes: Box::default(),
            ends: Box::default(),
        };
        let id = self.number(code, first.page.into(), Some(first.page.into()));
        self.superblocks[id as usize] = Some(Box::new(Superblock { way, places }));
        id
    }

    pub fn superblock(&self, id: u32) -> &Superblock {
        self.superblocks[id as usize]
            .as_ref()
            .expect("it is a superblock")
    }

    /// Stores the operations of a superblock. `ends` are those of its instructions.
    pub fn fill_superblock(&mut self, id: u32, ops: &mut Vec<Op>, ends: Box<[u16]>) -> Header {
        let bytes = self.superblock(id).way.bytes.as_slice().into();
        let code = &mut self.code[id as usize];
        code.bytes = bytes;
        code.ends = ends;
        self.store(id, ops)
    }

    /// The ways of the superblocks whose frames still hold their code, as far as is known, the oldest first.
    pub fn live_ways(&self) -> impl Iterator<Item = &Way> {
        let ways = self
            .superblocks
            .iter()
            .flatten()
            .map(|superblock| &superblock.way);
        ways.filter(|way| way.parts.iter().all(|part| self.is_live(part.page)))
    }
}
