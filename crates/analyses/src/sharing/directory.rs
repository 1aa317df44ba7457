//! Which CPUs have a copy of each line, in caches that never run out of room.
//!
//! A line *moves* when a CPU uses it again after another has written it. The move is true sharing if that CPU
//! uses a byte that was written meanwhile, before it loses the line again. Otherwise it is false sharing.

use super::{PAGE_LINES, grown};
use serde::{Deserialize, Serialize};

/// One CPU's use of a line. Bytes are bits of a word.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Use {
    pub cpu: u8,
    /// Whether it passes the filter.
    pub is_counted: bool,
    /// The physical address divided by the size of a line.
    pub line: u64,
    pub bytes: u64,
    pub written: u64,
}

/// What a use adds to the counts.
#[derive(Clone, Copy, Default)]
pub struct Effect {
    pub moves: bool,
    /// This move or the last one has turned out to be true sharing.
    pub is_true: bool,
}

#[derive(Clone, Copy, Default)]
struct Held {
    /// What others have written since this CPU's last use.
    stale: u64,
    /// What was stale at the last move, if that was counted, until it has turned out to be true sharing.
    fetched: u64,
}

struct Page {
    /// A bit for each line that the CPU has used.
    used: u64,
    lines: [Held; PAGE_LINES],
}

/// It takes a quarter of the memory that each CPU has used.
#[derive(Default)]
pub struct Directory {
    /// By CPU, and then by frame.
    cpus: Vec<Vec<Option<Box<Page>>>>,
}

impl Directory {
    /// The line must be in RAM.
    pub fn note(&mut self, used: Use) -> Effect {
        let (frame, index) = (
            used.line as usize / PAGE_LINES,
            used.line as usize % PAGE_LINES,
        );
        let page = grown(grown(&mut self.cpus, used.cpu.into()), frame).get_or_insert_with(|| {
            let lines = [Held::default(); PAGE_LINES];
            Box::new(Page { used: 0, lines })
        });
        page.used |= 1 << index;
        let held = &mut page.lines[index];
        let mut effect = Effect::default();
        let stale = std::mem::take(&mut held.stale);
        if stale != 0 {
            effect.moves = used.is_counted;
            held.fetched = if used.is_counted { stale } else { 0 };
        }
        if held.fetched & used.bytes != 0 {
            held.fetched = 0;
            effect.is_true = true;
        }
        for (cpu, pages) in self.cpus.iter_mut().enumerate() {
            if cpu != usize::from(used.cpu)
                && let Some(Some(page)) = pages.get_mut(frame)
                && page.used >> index & 1 != 0
            {
                page.lines[index].stale |= used.written;
            }
        }
        effect
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// All moves and the true ones, of uses that are a CPU, its bytes, and whether it writes them.
    fn moves(uses: &[(u8, u64, bool)]) -> (u64, u64) {
        let mut directory = Directory::default();
        let (mut all, mut true_sharing) = (0, 0);
        for &(cpu, bytes, writes) in uses {
            let effect = directory.note(Use {
                cpu,
                is_counted: true,
                line: 7,
                bytes,
                written: if writes { bytes } else { 0 },
            });
            all += u64::from(effect.moves);
            true_sharing += u64::from(effect.is_true);
        }
        (all, true_sharing)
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
