//! Gathers the [compact](super::compact) trace of host code.

use super::{
    Buffer, Code, Tracer,
    compact::{
        Derived, Expander, Fragment, Frames, Geometry, MAX_ANCHORS, Origin, Passage, Remap, SITES,
        Visit,
    },
    lend_room, take_room,
};
use crate::{Frame, MAX_BLOCK_STEPS, context::TraceCursors};

/// A trace defines each fragment again after it has started afresh, so all of them must fit into what it may hold.
const MAX_WEIGHT: usize = 32 << 20;
/// Roughly what the definitions of a fragment take beside its code, and what that of an access or a passage does.
const FRAGMENT_WEIGHT: usize = 128;
const PART_WEIGHT: usize = 8;

/// So many remaps may wait for host code to run. On a host that compiles nothing they would wait for ever.
const MAX_WAITING_REMAPS: usize = 4096;

/// The number of no passage.
pub(crate) const NO_PASSAGE: u32 = 0;

/// What a CPU keeps for a compact trace, beside the batch and the sites.
pub(crate) struct Compaction {
    frames: Frames,
    /// The stack pointer when host code last left, and the same at the start of the batch.
    stack: u64,
    first_stack: u64,
    next_site: u32,
    /// Of all fragments.
    weight: usize,
    /// Kept for the sake of its tables.
    expander: Option<Box<Expander>>,
}

impl Compaction {
    pub fn new() -> Self {
        Self {
            frames: Geometry::OF_THE_CPU.frames(),
            stack: 0,
            first_stack: 0,
            next_site: 0,
            weight: 0,
            expander: None,
        }
    }

    pub fn start_batch(&mut self) {
        self.first_stack = self.stack;
    }
}

/// A fragment that is being compiled.
pub(crate) struct Draft {
    pub fragment: Fragment,
    number: u32,
    first_passage: u32,
    passages: Vec<Passage>,
}

impl Draft {
    /// Gives the number of the new passage.
    pub fn add_passage(&mut self, passage: Passage) -> u32 {
        self.passages.push(Passage {
            fragment: self.number,
            ..passage
        });
        self.first_passage + self.passages.len() as u32 - 1
    }
}

impl Tracer {
    #[inline(always)]
    pub fn is_compact(&self) -> bool {
        self.compaction.is_some()
    }

    /// Whether the blocks must be dropped before more are compiled.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.compaction
            .as_ref()
            .is_some_and(|compaction| compaction.weight > MAX_WEIGHT)
    }

    pub fn forget_fragments(&mut self) {
        if let Some(compaction) = &mut self.compaction {
            compaction.weight = 0;
            self.buffer.compact.fragments.clear();
            self.buffer.compact.passages = vec![Passage::default(); NO_PASSAGE as usize + 1];
        }
    }

    /// Starts a fragment of the block with this number, if the trace is compact.
    pub fn draft(&self, block: u32, code: &Code) -> Option<Draft> {
        let compaction = self.compaction.as_ref()?;
        let compact = &self.buffer.compact;
        Some(Draft {
            fragment: Fragment {
                block,
                user: code.user,
                first_site: compaction.next_site,
                accesses: Vec::new(),
            },
            number: compact.fragments.len() as u32,
            first_passage: compact.passages.len() as u32,
            passages: Vec::new(),
        })
    }

    /// Makes the new `draft` start with all that the open passage with this number has done, and gives that.
    pub fn continue_passage(&self, draft: &mut Draft, number: u32) -> Passage {
        if number == NO_PASSAGE {
            return Passage {
                stack: Derived::at(Origin::STACK),
                ..Passage::default()
            };
        }
        let compact = &self.buffer.compact;
        let passage = compact.passages[number as usize];
        draft.fragment = compact.fragments[passage.fragment as usize].clone();
        draft.fragment.accesses.truncate(passage.accesses.into());
        passage
    }

    pub fn add_fragment(&mut self, draft: Draft, code: &Code) {
        let compaction = self.compaction.as_mut().expect("there is a draft");
        let anchors = draft.passages.iter().map(|passage| passage.anchors).max();
        let anchors = anchors.unwrap_or(0);
        assert!(anchors <= MAX_ANCHORS);
        compaction.next_site = (compaction.next_site + u32::from(anchors)) % SITES as u32;
        let parts = draft.fragment.accesses.len() + draft.passages.len();
        compaction.weight += FRAGMENT_WEIGHT + code.bytes.len() + PART_WEIGHT * parts;
        self.buffer.compact.fragments.push(draft.fragment);
        self.buffer.compact.passages.extend(draft.passages);
    }

    /// Call it whenever an entry of the TLB is filled.
    #[inline]
    pub fn note_translation(&mut self, entry: u16, new: Frame) {
        if let Some(compaction) = &mut self.compaction {
            let old = std::mem::replace(&mut compaction.frames[usize::from(entry)], new);
            if old != new {
                self.buffer.compact.remaps.push(Remap { entry, old, new });
            }
        }
    }

    /// Call it before a batch is handed over.
    pub fn bound_remaps(&mut self) {
        let compact = &mut self.buffer.compact;
        if compact.remaps.len() - compact.told_remaps() > MAX_WAITING_REMAPS {
            compact.visits.push(Visit {
                records: self.buffer.records.len(),
                remaps: compact.remaps.len(),
                stack_moved: 0,
                taken: compact.taken.len(),
            });
        }
    }

    /// Makes room for all that host code can write within `budget`: a passage and two anchors in each step. Host
    /// code starts within `block`.
    #[inline(always)]
    pub fn lend_compactly(&mut self, budget: usize, block: u32) -> TraceCursors {
        if self.owned < self.buffer.accesses.len() {
            self.run(block, 0);
            self.buffer.compact.open_runs += 1;
        }
        let steps = budget + MAX_BLOCK_STEPS as usize;
        TraceCursors {
            records: lend_room(&mut self.buffer.compact.taken, steps),
            accesses: lend_room(&mut self.buffer.compact.distances, 2 * steps),
        }
    }

    /// Takes what host code has written. It has left in the middle of the passage `open`, if that is one, and the
    /// stack pointer has gone from the first of `stack` to the second.
    ///
    /// # Safety
    /// Since [`Self::lend_compactly`], all was written up to the `cursors`, and the distances of `open` beyond.
    #[inline(always)]
    pub unsafe fn take_back_compactly(
        &mut self,
        cursors: TraceCursors,
        open: u32,
        stack: [u64; 2],
    ) {
        let compact = &mut self.buffer.compact;
        let pending = usize::from(compact.passages[open as usize].anchors);
        let taken_before = compact.taken.len();
        // SAFETY: the caller's promise.
        unsafe {
            take_room(&mut compact.taken, cursors.records);
            take_room(
                &mut compact.distances,
                cursors.accesses + pending * size_of::<u64>(),
            );
        }
        if open != NO_PASSAGE {
            compact.taken.push(open);
            compact.open_runs += 1;
        }
        if compact.taken.len() > taken_before {
            let compaction = self.compaction.as_mut().expect("the trace is compact");
            let [entered, left] = stack;
            compact.visits.push(Visit {
                records: self.buffer.records.len(),
                remaps: compact.remaps.len(),
                stack_moved: entered.wrapping_sub(compaction.stack) as i64,
                taken: compact.taken.len(),
            });
            compaction.stack = left;
        }
    }

    /// The records and accesses of the batch so far, as if the trace were not compact.
    pub fn expanded(&mut self) -> Buffer {
        let buffer = &self.buffer;
        let Some(compaction) = &mut self.compaction else {
            return buffer.clone();
        };
        let expander = compaction
            .expander
            .get_or_insert_with(|| Expander::new(Geometry::OF_THE_CPU).into());
        std::mem::swap(&mut expander.frames, &mut compaction.frames);
        expander.stack = compaction.first_stack;
        rewind(expander, buffer, &self.sites);
        let expanded = expander
            .expand(buffer)
            .expect("the CPU's own trace is whole");
        std::mem::swap(&mut expander.frames, &mut compaction.frames);
        expanded
    }
}

/// Takes the frames, and the sites that the batch has used, from the end of the batch back to its start.
fn rewind(expander: &mut Expander, buffer: &Buffer, sites: &[u64; SITES]) {
    let compact = &buffer.compact;
    for remap in compact.remaps.iter().rev() {
        expander.frames[usize::from(remap.entry)] = remap.old;
    }
    let anchored_sites = || {
        compact.taken.iter().flat_map(|&number| {
            let passage = &compact.passages[number as usize];
            let fragment = &compact.fragments[passage.fragment as usize];
            (0..passage.anchors).map(|anchor| fragment.site(anchor, SITES))
        })
    };
    for site in anchored_sites() {
        expander.sites[site] = sites[site];
    }
    for (site, &distance) in anchored_sites().zip(&compact.distances) {
        expander.sites[site] = expander.sites[site].wrapping_sub(distance);
    }
}
