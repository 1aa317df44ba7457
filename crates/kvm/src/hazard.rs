//! Finds the pages whose code must not run natively, because its result would depend on the host.
//!
//! Instruction borders are found by decoding from every offset at which one could lie: such streams fall
//! into step within a few instructions. Where the page before is there, they start in it, so that by the
//! border only the true stream is left.

use iced_x86::{Decoder, DecoderError, DecoderOptions, Instruction};
use rustc_hash::FxHashMap;
use tracefan_cpu::{Frame, Model, PAGE_SIZE, Page, is_hazard};

const MAX_INSTRUCTION: usize = 15;
/// How far before a border the streams start.
const RUN_UP: usize = 128;

/// Whether a stream that starts in the first bytes of `code` meets a hazard that overlaps `range`.
fn sweep(code: &[u8], range: std::ops::Range<usize>, model: Model) -> bool {
    let mut decoder = Decoder::new(64, code, DecoderOptions::NONE);
    let mut visited = [false; PAGE_SIZE + RUN_UP];
    let mut instruction = Instruction::default();
    for start in 0..MAX_INSTRUCTION {
        let mut offset = start;
        while offset < range.end.min(code.len()) && !std::mem::replace(&mut visited[offset], true) {
            decoder.set_position(offset).expect("within the code");
            decoder.decode_out(&mut instruction);
            match decoder.last_error() {
                DecoderError::None => offset += instruction.len(),
                DecoderError::NoMoreBytes => break,
                // Data among the code. Whatever follows could start at the next byte.
                _ => offset += 1,
            }
            if offset > range.start && is_hazard(&instruction, model) {
                return true;
            }
        }
    }
    false
}

pub struct Scanner {
    model: Model,
    /// Whether a frame has a hazard beyond its first [`RUN_UP`] bytes, which does not depend on its neighbours.
    bodies: FxHashMap<Frame, bool>,
}

impl Scanner {
    pub fn new(model: Model) -> Self {
        Self { model, bodies: FxHashMap::default() }
    }

    /// The frame's code has changed.
    pub fn forget(&mut self, frame: Frame) {
        self.bodies.remove(&frame);
    }

    pub fn is_known_hazard(&self, frame: Frame) -> bool {
        self.bodies.get(&frame) == Some(&true)
    }

    /// An instruction across a border runs natively only if both its pages do, and whichever of them is
    /// scanned later has the other as a neighbour.
    pub fn has_hazard(
        &mut self,
        frame: Frame,
        page: &Page,
        before: Option<&Page>,
        after: Option<&Page>,
    ) -> bool {
        let model = self.model;
        let across = |first: &Page, second: &Page, range| {
            sweep(&[&first[PAGE_SIZE - RUN_UP..], &second[..2 * RUN_UP]].concat(), range, model)
        };
        *self.bodies.entry(frame).or_insert_with(|| sweep(page, RUN_UP..PAGE_SIZE, model))
            || before.map_or_else(
                || sweep(page, 0..RUN_UP, model),
                |before| across(before, page, RUN_UP..2 * RUN_UP),
            )
            || after.is_some_and(|after| across(page, after, RUN_UP..RUN_UP))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOP: u8 = 0x90;
    const CPUID: [u8; 2] = [0x0f, 0xa2];

    fn page_with(offset: usize, bytes: &[u8]) -> Page {
        let mut page = [NOP; PAGE_SIZE];
        page[offset..offset + bytes.len()].copy_from_slice(bytes);
        page
    }

    fn scan(page: &Page, before: Option<&Page>, after: Option<&Page>) -> bool {
        Scanner::new(Model::V2).has_hazard(Frame(0), page, before, after)
    }

    #[test]
    fn a_hazard_is_found_at_every_offset() {
        let plain = page_with(0, &[]);
        assert!(!scan(&plain, None, None));
        for offset in 0..PAGE_SIZE - 1 {
            assert!(scan(&page_with(offset, &CPUID), None, None), "{offset}");
            assert!(scan(&page_with(offset, &CPUID), Some(&plain), Some(&plain)), "{offset}");
        }
    }

    #[test]
    fn the_bytes_of_a_hazard_in_an_immediate_are_none() {
        assert!(!scan(&page_with(1000, &[0xb8, 0x0f, 0xa2, 0, 0]), None, None));
    }

    #[test]
    fn the_page_before_settles_where_the_first_instruction_starts() {
        let (before, page) = (page_with(PAGE_SIZE - 1, &[0xb8]), page_with(0, &[0x0f, 0xa2, 0, 0]));
        assert!(scan(&page, None, None));
        assert!(!scan(&page, Some(&before), None));
    }

    #[test]
    fn a_hazard_across_a_border_is_seen_from_both_sides() {
        let (first, second) = (page_with(PAGE_SIZE - 1, &CPUID[..1]), page_with(0, &CPUID[1..]));
        assert!(scan(&first, None, Some(&second)));
        assert!(scan(&second, Some(&first), None));
    }

    #[test]
    fn an_instruction_beyond_the_model_is_a_hazard() {
        let vzeroupper = page_with(500, &[0xc5, 0xf8, 0x77]);
        assert!(scan(&vzeroupper, None, None));
        assert!(!Scanner::new(Model::V3).has_hazard(Frame(0), &vzeroupper, None, None));
    }
}
