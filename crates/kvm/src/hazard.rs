//! Finds the pages whose code must not run natively, because its result would depend on the host.
//!
//! Instruction borders are found by decoding from every offset at which one could lie: such streams fall
//! into step within a few instructions. Where the page before is there, they start in it, so that by the
//! border only the true stream is left.

use iced_x86::{
    Decoder, DecoderError, DecoderOptions, Instruction,
    Mnemonic::{self, *},
};
use rustc_hash::FxHashMap;
use std::ops::Range;
use tracefan_cpu::{Frame, Model, PAGE_SIZE, Ram, Virtual, is_hazard};

const MAX_INSTRUCTION: usize = 15;
/// How far before a border the streams start.
const RUN_UP: usize = 128;
/// Streams that start at a page's border are nearly all out of step up to here.
const UNSETTLED: usize = 32;

/// An instruction that keeps its page from running natively.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hazard {
    pub address: Virtual,
    mnemonic: Mnemonic,
}

impl Hazard {
    pub fn mnemonic(&self) -> String {
        format!("{:?}", self.mnemonic).to_lowercase()
    }
}

/// What lies next to a page in the address space.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Neighbour {
    /// Nothing is mapped there yet.
    Unknown,
    /// It is not executable, so no instruction crosses the border.
    Data,
    Code(Frame),
}

/// Hazards of one or two common bytes, which streams that are out of step find on every tenth page. 64-bit
/// programs have no use for them, and with Linux's own selectors they fault or do the same natively.
fn is_far_fetched(instruction: &Instruction) -> bool {
    matches!(
        instruction.mnemonic(),
        Int | Int1 | Iret | Iretd | Retf | Call | Jmp | Mov
    )
}

/// What decides which instructions are hazards.
#[derive(Clone, Copy)]
pub struct Rules {
    pub model: Model,
    /// `pause` then offers the turn to another, at a place that a consumer finds without a landmark.
    pub has_several_cpus: bool,
    pub traps_cpuid: bool,
}

impl Rules {
    fn forbid(self, instruction: &Instruction) -> bool {
        match instruction.mnemonic() {
            Cpuid if self.traps_cpuid => false,
            Pause if self.has_several_cpus => true,
            _ => is_hazard(instruction, self.model),
        }
    }
}

/// The first hazard overlapping `range` that a stream from one of `starts` meets. Far-fetched ones count only
/// from `settled` on.
fn sweep(
    code: &[u8],
    starts: Range<usize>,
    range: Range<usize>,
    settled: usize,
    rules: Rules,
) -> Option<Instruction> {
    let mut decoder = Decoder::new(64, code, DecoderOptions::NONE);
    let mut visited = [false; PAGE_SIZE];
    let mut instruction = Instruction::default();
    for start in starts {
        let mut offset = start;
        while offset < range.end && !std::mem::replace(&mut visited[offset], true) {
            decoder.set_position(offset).expect("within the code");
            decoder.set_ip(offset as u64);
            decoder.decode_out(&mut instruction);
            match decoder.last_error() {
                DecoderError::None => offset += instruction.len(),
                DecoderError::NoMoreBytes => break,
                // Data among the code. Whatever follows could start at the next byte.
                _ => offset += 1,
            }
            if offset > range.start
                && rules.forbid(&instruction)
                && (offset > settled || !is_far_fetched(&instruction))
            {
                return Some(instruction);
            }
        }
    }
    None
}

#[derive(Clone, Copy)]
enum Verdict {
    /// There is a hazard beyond the first [`RUN_UP`] bytes, whatever the neighbours.
    Hazard { offset: u16, mnemonic: Mnemonic },
    /// There is none there. With these neighbours, if any, there was one at a border.
    Clean { but_between: Option<[Neighbour; 2]> },
}

pub struct Scanner {
    rules: Rules,
    verdicts: FxHashMap<Frame, Verdict>,
}

impl Scanner {
    pub fn new(rules: Rules) -> Self {
        Self {
            rules,
            verdicts: FxHashMap::default(),
        }
    }

    /// The frame's code has changed.
    pub fn forget(&mut self, frame: Frame) {
        self.verdicts.remove(&frame);
    }

    pub fn is_known_hazard(&self, frame: Frame) -> bool {
        self.known_hazard(frame, Virtual(0)).is_some()
    }

    /// The hazard in `frame`, which is mapped at `page`, unless it is one at a border.
    pub fn known_hazard(&self, frame: Frame, page: Virtual) -> Option<Hazard> {
        match *self.verdicts.get(&frame)? {
            Verdict::Hazard { offset, mnemonic } => Some(Hazard {
                address: page.wrapping_add(offset.into()),
                mnemonic,
            }),
            Verdict::Clean { .. } => None,
        }
    }

    /// An instruction across a border runs natively only if both its pages do, and whichever of them is
    /// scanned later has the other as a neighbour.
    pub fn has_hazard(&mut self, ram: &Ram, frame: Frame, neighbours: [Neighbour; 2]) -> bool {
        let model = self.rules;
        let any = 0..MAX_INSTRUCTION;
        let verdict = self.verdicts.entry(frame).or_insert_with(|| {
            let found = sweep(&ram.page(frame), any.clone(), RUN_UP..PAGE_SIZE, 0, model);
            match found {
                Some(hazard) => Verdict::Hazard {
                    offset: hazard.ip() as u16,
                    mnemonic: hazard.mnemonic(),
                },
                None => Verdict::Clean { but_between: None },
            }
        });
        let Verdict::Clean { but_between } = verdict else {
            return true;
        };
        if *but_between == Some(neighbours) {
            return true;
        }
        let border = |first: Frame, second: Frame| {
            let mut code = [0; 3 * RUN_UP];
            ram.read(first.at(PAGE_SIZE - RUN_UP), &mut code[..RUN_UP]);
            ram.read(second.start(), &mut code[RUN_UP..]);
            code
        };
        let at_start = match neighbours[0] {
            Neighbour::Unknown => sweep(
                &border(frame, frame)[RUN_UP..],
                any.clone(),
                0..RUN_UP,
                UNSETTLED,
                model,
            ),
            Neighbour::Data => sweep(&border(frame, frame)[RUN_UP..], 0..1, 0..RUN_UP, 0, model),
            Neighbour::Code(before) => sweep(
                &border(before, frame),
                any.clone(),
                RUN_UP..2 * RUN_UP,
                0,
                model,
            ),
        };
        let found = at_start.is_some()
            || match neighbours[1] {
                Neighbour::Code(after) => {
                    sweep(&border(frame, after), any, RUN_UP..RUN_UP, 0, model).is_some()
                }
                _ => false,
            };
        *but_between = found.then_some(neighbours);
        found
    }
}

#[cfg(test)]
mod tests {
    use super::{Neighbour::*, *};
    use tracefan_cpu::{Layout, Physical};

    const NOP: u8 = 0x90;
    const CPUID: [u8; 2] = [0x0f, 0xa2];
    const BETWEEN_CODE: [Neighbour; 2] = [Code(Frame(0)), Code(Frame(2))];

    /// Three pages of `nop`, with `bytes` at `offset` from the start of the middle one.
    fn pages_with(offset: isize, bytes: &[u8]) -> Ram {
        let ram = Ram::new(Layout::new(3 * PAGE_SIZE as u64).unwrap()).unwrap();
        ram.write(Physical(0), &[NOP; 3 * PAGE_SIZE]);
        ram.write(Physical((PAGE_SIZE as isize + offset) as u64), bytes);
        ram
    }

    fn scanner_for(model: Model) -> Scanner {
        Scanner::new(Rules {
            model,
            has_several_cpus: false,
            traps_cpuid: false,
        })
    }

    #[test]
    fn pause_is_a_hazard_only_among_several_cpus() {
        let pause = pages_with(500, &[0xf3, 0x90]);
        let mut among_several = Scanner::new(Rules {
            model: Model::V2,
            has_several_cpus: true,
            traps_cpuid: false,
        });
        assert!(among_several.has_hazard(&pause, Frame(1), [Unknown; 2]));
        assert!(!scan(&pause, [Unknown; 2]));
    }

    #[test]
    fn cpuid_is_no_hazard_where_it_faults() {
        let mut scanner = Scanner::new(Rules {
            model: Model::V2,
            has_several_cpus: false,
            traps_cpuid: true,
        });
        assert!(!scanner.has_hazard(&pages_with(500, &CPUID), Frame(1), [Unknown; 2]));
        let before_xgetbv = pages_with(500, &[0x0f, 0xa2, 0x0f, 0x01, 0xd0]);
        scanner.forget(Frame(1));
        assert!(scanner.has_hazard(&before_xgetbv, Frame(1), [Unknown; 2]));
    }

    fn scan(ram: &Ram, neighbours: [Neighbour; 2]) -> bool {
        scanner_for(Model::V2).has_hazard(ram, Frame(1), neighbours)
    }

    #[test]
    fn a_hazard_is_found_at_every_offset() {
        for neighbours in [[Unknown; 2], [Data; 2], BETWEEN_CODE] {
            assert!(!scan(&pages_with(0, &[]), neighbours));
            for offset in (0..200).chain(4000..4095) {
                assert!(scan(&pages_with(offset, &CPUID), neighbours), "{offset}");
            }
        }
    }

    #[test]
    fn the_bytes_of_a_hazard_in_an_immediate_are_none() {
        assert!(!scan(
            &pages_with(1000, &[0xb8, 0x0f, 0xa2, 0, 0]),
            [Unknown; 2]
        ));
    }

    #[test]
    fn the_page_before_settles_where_the_first_instruction_starts() {
        let mut scanner = scanner_for(Model::V2);
        let ram = pages_with(-1, &[0xb8, 0x0f, 0xa2, 0, 0]);
        assert!(scanner.has_hazard(&ram, Frame(1), [Unknown; 2]));
        assert!(!scanner.has_hazard(&ram, Frame(1), BETWEEN_CODE));
        assert!(!scan(&pages_with(0, &[0xb8, 0x0f, 0xa2, 0, 0]), [Data; 2]));
    }

    #[test]
    fn a_far_fetched_hazard_counts_wherever_the_streams_are_in_step() {
        let far_return = [0xcb];
        assert!(!scan(&pages_with(5, &far_return), [Unknown; 2]));
        assert!(
            scan(&pages_with(5, &far_return), BETWEEN_CODE)
                && scan(&pages_with(40, &far_return), [Unknown; 2])
        );
    }

    #[test]
    fn a_hazard_across_a_border_is_seen_from_both_sides() {
        assert!(
            scan(&pages_with(-1, &CPUID), BETWEEN_CODE)
                && scan(&pages_with(4095, &CPUID), BETWEEN_CODE)
        );
    }

    #[test]
    fn an_instruction_beyond_the_model_is_a_hazard() {
        let vzeroupper = pages_with(500, &[0xc5, 0xf8, 0x77]);
        assert!(scan(&vzeroupper, [Unknown; 2]));
        assert!(!scanner_for(Model::V3).has_hazard(&vzeroupper, Frame(1), [Unknown; 2]));
    }
}
