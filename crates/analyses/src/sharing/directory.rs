//! Which CPUs have a copy of each line, in caches that never run out of room.
//!
//! A line *moves* when a CPU uses it again after another has written it. The move is true sharing if that CPU
//! uses a byte that was written meanwhile, before it loses the line again. Otherwise it is false sharing.

use serde::{Deserialize, Serialize};
use std::ops::AddAssign;

pub const LINE_BYTES: u64 = 64;
const PAGE_LINES: usize = 64;
/// Bounds the memory, at some hundred bytes for each.
const MAX_SHARED_LINES: usize = 1 << 21;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Moves {
    pub all: u64,
    pub true_sharing: u64,
    /// From the first move on. On CPUs that run at the same time, each of them may be a move.
    pub accesses: u64,
    /// A bit for each CPU that has used the line.
    pub cpus: u64,
}

impl Moves {
    pub fn false_sharing(self) -> u64 {
        self.all - self.true_sharing
    }
}

impl AddAssign for Moves {
    fn add_assign(&mut self, other: Self) {
        self.all += other.all;
        self.true_sharing += other.true_sharing;
        self.accesses += other.accesses;
        self.cpus |= other.cpus;
    }
}

/// One CPU's use of a line. Bytes are bits of a word.
#[derive(Clone, Copy)]
pub struct Use {
    pub cpu: u8,
    /// The physical address divided by [`LINE_BYTES`].
    pub line: u64,
    pub bytes: u64,
    pub writes: bool,
}

#[derive(Default)]
struct Held {
    cpu: u8,
    /// What others have written since this CPU's last use.
    stale: u64,
    /// What was stale at the last move, until that has turned out to be true sharing.
    fetched: u64,
}

/// A line that one CPU has written after another has used it.
pub struct Shared {
    pub line: u64,
    pub moves: Moves,
    copies: Vec<Held>,
}

#[derive(Clone, Copy, Default)]
struct Line {
    cpus: u64,
    /// One more than its index among the shared lines, or 0.
    shared: u32,
}

#[derive(Default)]
pub struct Directory {
    pages: Vec<Option<Box<[Line; PAGE_LINES]>>>,
    pub shared: Vec<Shared>,
    /// Some shared lines were not followed.
    pub has_overflowed: bool,
}

impl Shared {
    fn new(line: u64, cpus: u64) -> Self {
        let holders = (0..u64::BITS as u8).filter(|cpu| cpus >> cpu & 1 != 0);
        Self {
            line,
            moves: Moves {
                cpus,
                ..Moves::default()
            },
            copies: holders
                .map(|cpu| Held {
                    cpu,
                    ..Held::default()
                })
                .collect(),
        }
    }

    /// Says whether the line moves.
    fn note(
        &mut self,
        Use {
            cpu, bytes, writes, ..
        }: Use,
    ) -> bool {
        if self.moves.cpus >> cpu & 1 == 0 {
            self.moves.cpus |= 1 << cpu;
            self.copies.push(Held {
                cpu,
                ..Held::default()
            });
        }
        let mut moves = false;
        for copy in &mut self.copies {
            if copy.cpu != cpu {
                copy.stale |= if writes { bytes } else { 0 };
                continue;
            }
            if copy.stale != 0 {
                moves = true;
                self.moves.all += 1;
                copy.fetched = std::mem::take(&mut copy.stale);
            }
            if copy.fetched & bytes != 0 {
                copy.fetched = 0;
                self.moves.true_sharing += 1;
            }
        }
        self.moves.accesses += u64::from(self.moves.all > 0);
        moves
    }
}

impl Directory {
    /// The line must be in RAM. If it moves, gives how often it has.
    #[inline]
    pub fn note(&mut self, used: Use) -> Option<u64> {
        let frame = used.line as usize / PAGE_LINES;
        if frame >= self.pages.len() {
            self.pages.resize_with(frame + 1, || None);
        }
        let page = self.pages[frame].get_or_insert_with(|| Box::new([Line::default(); PAGE_LINES]));
        let line = &mut page[used.line as usize % PAGE_LINES];
        if line.shared == 0 {
            line.cpus |= 1 << used.cpu;
            if !used.writes || line.cpus == 1 << used.cpu {
                return None;
            }
            if self.shared.len() == MAX_SHARED_LINES {
                self.has_overflowed = true;
                return None;
            }
            self.shared.push(Shared::new(used.line, line.cpus));
            line.shared = self.shared.len() as u32;
        }
        let shared = &mut self.shared[line.shared as usize - 1];
        shared.note(used).then_some(shared.moves.all)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// All moves and the true ones, of uses that are a CPU, its bytes, and whether it writes them.
    fn moves(uses: &[(u8, u64, bool)]) -> (u64, u64) {
        let mut directory = Directory::default();
        for &(cpu, bytes, writes) in uses {
            directory.note(Use {
                cpu,
                line: 7,
                bytes,
                writes,
            });
        }
        let moves = directory
            .shared
            .first()
            .map(|it| it.moves)
            .unwrap_or_default();
        (moves.all, moves.true_sharing)
    }

    #[test]
    fn neighbours_that_are_written_in_turns_are_shared_falsely() {
        assert_eq!(moves(&[(0, 1, true), (1, 2, true)].repeat(3)), (4, 0));
    }

    #[test]
    fn a_later_use_of_what_another_wrote_makes_the_move_true() {
        let uses = [
            (0, 1, false),
            (1, 2, true),
            (0, 1, false),
            (0, 2, false),
            (0, 2, false),
        ];
        assert_eq!(moves(&uses[..3]), (1, 0));
        assert_eq!(moves(&uses), (1, 1));
    }

    #[test]
    fn a_line_that_is_only_read_or_only_handed_over_does_not_move() {
        assert_eq!(moves(&[(0, 1, false), (63, 1, false)].repeat(3)), (0, 0));
        assert_eq!(moves(&[(0, 1, true), (1, 1, true), (1, 1, false)]), (0, 0));
    }
}
