//! Finds the pages whose code must not run natively, because its result would depend on the host.
//!
//! Instruction borders are found by decoding from every offset at which one could lie: such streams fall
//! into step within a few instructions. Where the page before is there, they start in it, so that by the
//! border only the true stream is left. Data within code can put that stream out of step, so further ones start
//! at the target of each branch.

use iced_x86::{
    Decoder, DecoderError, Instruction,
    Mnemonic::{self, *},
};
use rustc_hash::FxHashMap;
use std::{collections::BTreeSet, ops::Range};
use tracefan_cpu::{
    Dialect, Frame, Model, PAGE_SIZE, Ram, Virtual, decoder_options, is_hazard, logs_flags,
};
use xxhash_rust::xxh3::xxh3_128;

pub const MAX_INSTRUCTION: usize = 15;
/// A guest could make any number of branches to pages that it never runs.
const MAX_AWAITED_PAGES: usize = 1 << 16;
const MAX_BORDERS: usize = 1 << 18;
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
pub struct Rules {
    pub model: Model,
    pub dialect: Dialect,
    /// `pause` then offers the turn to another, at a place that a consumer finds without a landmark.
    pub has_several_cpus: bool,
    pub traps_cpuid: bool,
    pub traps_transactions: bool,
}

impl Rules {
    #[cfg(test)]
    pub fn plain(model: Model) -> Self {
        Self {
            model,
            dialect: Dialect::default(),
            has_several_cpus: false,
            traps_cpuid: false,
            traps_transactions: false,
        }
    }

    pub fn decoder_options(&self) -> u32 {
        decoder_options(&self.dialect)
    }

    /// With its `page`, the instruction's IP is its offset there.
    pub fn forbid(&self, instruction: &Instruction, page: Option<&[u8]>) -> bool {
        match instruction.mnemonic() {
            Cpuid if self.traps_cpuid => false,
            Xbegin | Xend | Xabort if self.traps_transactions => false,
            Pause if self.has_several_cpus => true,
            _ => is_hazard(instruction, self.model) || logs_flags(instruction, page, &self.dialect),
        }
    }
}

/// The offsets in a page at which a stream has had an instruction.
#[derive(Clone)]
struct Visited([u64; PAGE_SIZE / 64]);

impl Visited {
    const NONE: Self = Self([0; PAGE_SIZE / 64]);

    fn contains(&self, offset: usize) -> bool {
        self.0[offset / 64] >> (offset % 64) & 1 != 0
    }

    /// Says whether it is new.
    fn insert(&mut self, offset: usize) -> bool {
        let is_new = !self.contains(offset);
        self.0[offset / 64] |= 1 << (offset % 64);
        is_new
    }
}

/// A search for hazards in a whole page, or in the bytes around a border.
struct Sweep<'a> {
    code: &'a [u8],
    rules: &'a Rules,
    /// A hazard must overlap this.
    range: Range<usize>,
    /// Far-fetched ones count only from here on.
    settled: usize,
}

impl Sweep<'_> {
    /// The first hazard that a stream from one of `starts` meets.
    fn find(&self, starts: Range<usize>) -> Option<Instruction> {
        self.follow(starts, &mut Visited::NONE.clone(), |_, _| {})
    }

    /// Also tells of the end and the target of each branch, counted from the start of the code.
    fn follow(
        &self,
        starts: impl IntoIterator<Item = usize>,
        visited: &mut Visited,
        mut branches_to: impl FnMut(usize, i64),
    ) -> Option<Instruction> {
        let page = (self.code.len() == PAGE_SIZE).then_some(self.code);
        let mut decoder = Decoder::new(64, self.code, self.rules.decoder_options());
        let mut instruction = Instruction::default();
        for mut offset in starts {
            while offset < self.range.end && visited.insert(offset) {
                decoder.set_position(offset).expect("within the code");
                decoder.set_ip(offset as u64);
                decoder.decode_out(&mut instruction);
                match decoder.last_error() {
                    DecoderError::None => offset += instruction.len(),
                    DecoderError::NoMoreBytes => break,
                    // Data among the code. Whatever follows could start at the next byte.
                    _ => offset += 1,
                }
                if offset > self.range.start
                    && self.rules.forbid(&instruction, page)
                    && (offset > self.settled || !is_far_fetched(&instruction))
                {
                    return Some(instruction);
                }
                if instruction.op0_kind() == iced_x86::OpKind::NearBranch64 {
                    branches_to(offset, instruction.near_branch64() as i64);
                }
            }
        }
        None
    }
}

enum Verdict {
    /// There is a hazard beyond the first [`RUN_UP`] bytes or behind a branch, whatever the neighbours.
    Hazard { offset: u16, mnemonic: Mnemonic },
    /// There is none there.
    Clean { visited: Box<Visited> },
}

/// A page that a branch leads to: its frame, or its address while it has none.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Target {
    Frame(Frame),
    Page(Virtual),
}

pub struct Scanner {
    pub rules: Rules,
    verdicts: FxHashMap<Frame, Verdict>,
    /// What the searches at borders have found, by the digest of the bytes and the ends of the search. Each process
    /// that maps a library asks again.
    borders: FxHashMap<(u128, usize, usize), bool>,
    /// Where branches enter pages that have not been scanned yet.
    awaited: FxHashMap<Target, Visited>,
    /// The targets in other pages of the branches that were scanned since this was last emptied.
    pub far_targets: Vec<Virtual>,
}

fn border(ram: &Ram, first: Frame, second: Frame) -> [u8; 3 * RUN_UP] {
    let mut code = [0; 3 * RUN_UP];
    ram.read(first.at(PAGE_SIZE - RUN_UP), &mut code[..RUN_UP]);
    ram.read(second.start(), &mut code[RUN_UP..]);
    code
}

impl Scanner {
    pub fn new(rules: Rules) -> Self {
        Self {
            rules,
            verdicts: FxHashMap::default(),
            borders: FxHashMap::default(),
            awaited: FxHashMap::default(),
            far_targets: Vec::new(),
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

    /// Scans from `entries`, and from wherever branches lead within the page. Says whether that finds a hazard.
    fn scan_from(
        &mut self,
        ram: &Ram,
        frame: Frame,
        page: Virtual,
        mut entries: Vec<usize>,
    ) -> bool {
        let code = ram.page(frame);
        let sweep = |first| Sweep {
            code: &code,
            rules: &self.rules,
            range: first..PAGE_SIZE,
            settled: 0,
        };
        let is_new = !self.verdicts.contains_key(&frame);
        let verdict = self
            .verdicts
            .entry(frame)
            .or_insert_with(|| Verdict::Clean {
                visited: Box::new(Visited::NONE),
            });
        let Verdict::Clean { visited } = verdict else {
            return false;
        };
        let mut follow =
            |starts: Vec<usize>, are_guesses, visited: &mut _, entries: &mut Vec<usize>| {
                let first = if are_guesses { RUN_UP } else { 0 };
                sweep(first).follow(starts, visited, |end, target| {
                    match usize::try_from(target) {
                        _ if are_guesses && end <= UNSETTLED => {}
                        Ok(offset @ ..PAGE_SIZE) => entries.push(offset),
                        _ => self.far_targets.push(page.wrapping_add(target)),
                    }
                })
            };
        let mut found = None;
        if is_new {
            found = follow(
                (0..MAX_INSTRUCTION).collect(),
                true,
                &mut **visited,
                &mut entries,
            );
            // Streams that are known to be in step are to pass there again.
            visited.0[0] = 0;
        }
        while found.is_none() && !entries.is_empty() {
            found = follow(
                std::mem::take(&mut entries),
                false,
                &mut **visited,
                &mut entries,
            );
        }
        if let Some(hazard) = found {
            *verdict = Verdict::Hazard {
                offset: hazard.ip() as u16,
                mnemonic: hazard.mnemonic(),
            };
        }
        found.is_some()
    }

    /// A branch leads to `address`, which lies in `target`. Says whether a frame that seemed clean has a hazard there.
    pub fn enter(&mut self, ram: &Ram, target: Target, address: Virtual) -> bool {
        if let Target::Frame(frame) = target
            && let Some(verdict) = self.verdicts.get(&frame)
        {
            let offset = address.offset();
            return matches!(verdict, Verdict::Clean { visited } if !visited.contains(offset))
                && self.scan_from(ram, frame, address.page(), vec![offset]);
        }
        if self.awaited.len() == MAX_AWAITED_PAGES {
            self.awaited.clear();
        }
        let entries = self.awaited.entry(target).or_insert(Visited::NONE);
        entries.insert(address.offset());
        false
    }

    /// An instruction across a border runs natively only if both its pages do, and whichever of them is
    /// scanned later has the other as a neighbour.
    pub fn has_hazard(
        &mut self,
        ram: &Ram,
        frame: Frame,
        page: Virtual,
        neighbours: [Neighbour; 2],
    ) -> bool {
        if !self.verdicts.contains_key(&frame) {
            let awaited =
                [Target::Frame(frame), Target::Page(page)].map(|it| self.awaited.remove(&it));
            let is_entry = |&offset: &usize| awaited.iter().flatten().any(|it| it.contains(offset));
            let offsets = 0..if awaited.iter().any(Option::is_some) {
                PAGE_SIZE
            } else {
                0
            };
            let first = self.first_instruction(ram, frame, neighbours[0]);
            self.scan_from(
                ram,
                frame,
                page,
                offsets.filter(is_entry).chain(first).collect(),
            );
        }
        if self.is_known_hazard(frame) {
            return true;
        }
        if self.borders.len() >= MAX_BORDERS {
            self.borders.clear();
        }
        let mut finds = |code: &[u8], starts: Range<usize>, range: Range<usize>, settled| {
            let search = (xxh3_128(code), starts.end, range.end);
            let sweep = Sweep {
                code,
                rules: &self.rules,
                range,
                settled,
            };
            *(self.borders.entry(search)).or_insert_with(|| sweep.find(starts).is_some())
        };
        let any = 0..MAX_INSTRUCTION;
        let own_start = || border(ram, frame, frame);
        let at_start = match neighbours[0] {
            Neighbour::Unknown => finds(&own_start()[RUN_UP..], any.clone(), 0..RUN_UP, UNSETTLED),
            Neighbour::Data => finds(&own_start()[RUN_UP..], 0..1, 0..RUN_UP, 0),
            Neighbour::Code(before) => finds(
                &border(ram, before, frame),
                any.clone(),
                RUN_UP..2 * RUN_UP,
                0,
            ),
        };
        at_start
            || matches!(neighbours[1], Neighbour::Code(after)
                if finds(&border(ram, frame, after), any, RUN_UP..RUN_UP, 0))
    }

    /// Follows the streams from `start` bytes into the `code` around a border until they are in step, but at least to
    /// `least_end`. Gives that place, and whether one of them has had a hazard that reaches beyond the border.
    fn converge(&self, code: &[u8], start: usize, least_end: usize) -> Option<(usize, bool)> {
        let mut decoder = Decoder::new(64, code, self.rules.decoder_options());
        let mut streams: BTreeSet<_> = (start..start + MAX_INSTRUCTION).collect();
        let mut has_hazard = false;
        loop {
            let offset = streams.pop_first()?;
            if streams.is_empty() && offset >= least_end {
                return Some((offset, has_hazard));
            }
            decoder.set_position(offset).ok()?;
            let instruction = decoder.decode();
            let end = offset
                + if instruction.is_invalid() {
                    1
                } else {
                    instruction.len()
                };
            has_hazard |= end > RUN_UP
                && self.rules.forbid(&instruction, None)
                && !is_far_fetched(&instruction);
            streams.insert(end);
        }
    }

    /// Where the first instruction of `frame` most likely starts.
    fn first_instruction(&self, ram: &Ram, frame: Frame, before: Neighbour) -> Option<usize> {
        match before {
            Neighbour::Unknown => None,
            Neighbour::Data => Some(0),
            Neighbour::Code(before) => {
                Some(self.converge(&border(ram, before, frame), 0, RUN_UP)?.0 - RUN_UP)
            }
        }
    }

    /// How many bytes a patch of `frame` must keep, for whatever instruction reaches in from the page before and
    /// those that follow it. `None` if there seems to be a hazard among them.
    pub fn head(&self, ram: &Ram, frame: Frame, before: Neighbour) -> Option<usize> {
        let (end, has_hazard) = self.converge(&border(ram, frame, frame), RUN_UP, RUN_UP)?;
        let has_hazard = match before {
            Neighbour::Code(before) => self.converge(&border(ram, before, frame), 0, end)?.1,
            _ => has_hazard,
        };
        (!has_hazard).then_some(end - RUN_UP)
    }
}

#[cfg(test)]
mod tests {
    use super::{Neighbour::*, *};
    use tracefan_cpu::{Layout, Physical};

    const PAGE: Virtual = Virtual(0x1000);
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
        Scanner::new(Rules::plain(model))
    }

    #[test]
    fn pause_is_a_hazard_only_among_several_cpus() {
        let pause = pages_with(500, &[0xf3, 0x90]);
        let mut among_several = Scanner::new(Rules {
            has_several_cpus: true,
            ..Rules::plain(Model::V2)
        });
        assert!(among_several.has_hazard(&pause, Frame(1), PAGE, [Unknown; 2]));
        assert!(!scan(&pause, [Unknown; 2]));
    }

    #[test]
    fn cpuid_is_no_hazard_where_it_faults() {
        let mut scanner = Scanner::new(Rules {
            traps_cpuid: true,
            ..Rules::plain(Model::V2)
        });
        assert!(!scanner.has_hazard(&pages_with(500, &CPUID), Frame(1), PAGE, [Unknown; 2]));
        let before_xgetbv = pages_with(500, &[0x0f, 0xa2, 0x0f, 0x01, 0xd0]);
        scanner.forget(Frame(1));
        assert!(scanner.has_hazard(&before_xgetbv, Frame(1), PAGE, [Unknown; 2]));
    }

    #[test]
    fn a_transaction_is_no_hazard_where_it_faults() {
        let xbegin = pages_with(500, &[0xc7, 0xf8, 0, 0, 0, 0]);
        let mut scanner = Scanner::new(Rules {
            traps_transactions: true,
            ..Rules::plain(Model::V2)
        });
        assert!(!scanner.has_hazard(&xbegin, Frame(1), PAGE, [Unknown; 2]));
        assert!(scan(&xbegin, [Unknown; 2]));
    }

    fn scan(ram: &Ram, neighbours: [Neighbour; 2]) -> bool {
        scanner_for(Model::V2).has_hazard(ram, Frame(1), PAGE, neighbours)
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
        assert!(scanner.has_hazard(&ram, Frame(1), PAGE, [Unknown; 2]));
        assert!(!scanner.has_hazard(&ram, Frame(1), PAGE, BETWEEN_CODE));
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
        assert!(!scanner_for(Model::V3).has_hazard(&vzeroupper, Frame(1), PAGE, [Unknown; 2]));
    }

    /// Two bytes of data make one instruction of the `cpuid` behind them.
    const HIDDEN: [u8; 4] = [0x48, 0xb8, 0x0f, 0xa2];

    #[test]
    fn a_hazard_behind_data_is_found_from_the_branch_to_it() {
        assert!(!scan(&pages_with(500, &HIDDEN), BETWEEN_CODE));
        let with_jump = [&[0xeb, 2], &HIDDEN[..]].concat();
        assert!(scan(&pages_with(500, &with_jump), BETWEEN_CODE));
        let from_the_start = [&[0xe9, 200, 0, 0, 0], &[NOP; 198][..], &HIDDEN].concat();
        assert!(scan(&pages_with(0, &from_the_start), BETWEEN_CODE));
    }

    #[test]
    fn a_branch_from_another_page_counts_before_and_after_the_scan() {
        let ram = pages_with(500, &HIDDEN);
        let entry = PAGE.wrapping_add(502);
        for target in [Target::Page(PAGE), Target::Frame(Frame(1))] {
            let mut scanner = scanner_for(Model::V2);
            assert!(!scanner.enter(&ram, target, entry));
            assert!(scanner.has_hazard(&ram, Frame(1), PAGE, BETWEEN_CODE));
        }
        let mut scanner = scanner_for(Model::V2);
        assert!(!scanner.has_hazard(&ram, Frame(1), PAGE, BETWEEN_CODE));
        assert!(scanner.enter(&ram, Target::Frame(Frame(1)), entry));
        assert!(scanner.is_known_hazard(Frame(1)));
    }

    #[test]
    fn the_head_of_a_page_has_room_for_any_instruction_from_before() {
        let head = |ram: &Ram, before| scanner_for(Model::V2).head(ram, Frame(1), before);
        assert_eq!(head(&pages_with(0, &[]), Code(Frame(0))), Some(14));
        assert_eq!(
            head(&pages_with(13, &[0xb8, 1, 2, 3, 4]), Unknown),
            Some(19)
        );
        for offset in [-1, 5] {
            assert_eq!(head(&pages_with(offset, &CPUID), Code(Frame(0))), None);
        }
        let in_a_constant = pages_with(-1, &[0xb8, 0x0f, 0xa2, 0, 0]);
        assert!(
            head(&in_a_constant, Unknown).is_none()
                && head(&in_a_constant, Code(Frame(0))).is_some()
        );
    }
}
