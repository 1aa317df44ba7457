//! The compact trace of host code: only what cannot be derived.
//!
//! Most addresses follow from a constant, from the stack pointer, or from an address just before them. So compiled
//! code notes only which way it took through each *fragment* (a *passage*), and an *anchor* for each address that is
//! new: its distance from the last one at the same *site*. Physical addresses follow from a copy of the TLB.
//! An [`Expander`] makes ordinary records and accesses of this.

use super::{Access, Buffer, Record, Shape};
use crate::{Frame, Virtual};

/// Sites are numbered modulo this. Two anchors that share one only predict each other badly.
pub const SITES: usize = 1 << 17;
/// The entries of the TLB: the kernel's, then as many for user mode.
pub const TLB_ENTRIES: usize = 2 << 14;

/// The last address of each site.
pub type Sites = [u64; SITES];
/// The frame that each entry of the TLB was last filled with.
pub type Frames = Box<[Frame]>;

/// The sizes of the two tables, as powers of two. A stored trace has its own, so the CPU's may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    site_bits: u8,
    /// For each privilege.
    tlb_bits: u8,
}

impl Geometry {
    pub const OF_THE_CPU: Self = Self {
        site_bits: SITES.ilog2() as u8,
        tlb_bits: TLB_ENTRIES.ilog2() as u8 - 1,
    };

    /// `None` for tables that would be too large.
    pub fn from_bytes([site_bits, tlb_bits]: [u8; 2]) -> Option<Self> {
        (site_bits.max(tlb_bits) <= 22).then_some(Self {
            site_bits,
            tlb_bits,
        })
    }

    pub fn to_bytes(self) -> [u8; 2] {
        [self.site_bits, self.tlb_bits]
    }

    pub fn frames(self) -> Frames {
        vec![Frame(0); 2 << self.tlb_bits].into()
    }
}

/// What an address is counted from: an index into the values that a passage knows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Origin(pub u8);

impl Origin {
    pub const ZERO: Self = Self(0);
    /// The stack pointer at the start of the fragment.
    pub const STACK: Self = Self(1);

    /// The address of the fragment's anchor with this index.
    pub fn anchor(index: u8) -> Self {
        Self(index + 2)
    }
}

/// No fragment has more anchors: two for each instruction.
pub const MAX_ANCHORS: u8 = 2 * super::MAX_BLOCK_STEPS as u8;

/// An address, as far as it is known when code is compiled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Derived {
    pub origin: Origin,
    pub offset: i64,
}

impl Derived {
    pub fn at(origin: Origin) -> Self {
        Self { origin, offset: 0 }
    }

    pub fn plus(self, bytes: i64) -> Self {
        Self {
            offset: self.offset.wrapping_add(bytes),
            ..self
        }
    }
}

/// Compiled operations that follow one another in a block.
#[derive(Clone, Debug, Default)]
pub struct Fragment {
    pub block: u32,
    pub user: bool,
    /// That of its first anchor. The others have the next ones.
    pub first_site: u32,
    pub accesses: Vec<(Shape, Derived)>,
}

/// One way from the start of a fragment out of it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Passage {
    pub fragment: u32,
    /// How many of the fragment's first anchors and accesses it makes.
    pub anchors: u8,
    pub accesses: u8,
    /// Those of the run that it ends, or 0 if the interpreter goes on with the run.
    pub instructions: u8,
    /// The stack pointer at its end.
    pub stack: Derived,
}

/// An entry of the TLB has got another frame.
#[derive(Clone, Copy, Debug)]
pub struct Remap {
    pub entry: u16,
    pub old: Frame,
    pub new: Frame,
}

/// One stay in host code. The counts are those of the whole batch so far.
#[derive(Clone, Copy, Debug)]
pub struct Visit {
    /// The interpreter's records and the remaps that come before it.
    pub records: usize,
    pub remaps: usize,
    /// How far the interpreter has moved the stack pointer since the visit before.
    pub stack_moved: i64,
    /// The passages that are taken by its end.
    pub taken: usize,
}

/// The part of a [`Buffer`] that host code has written.
///
/// Where the interpreter has made accesses in a run that host code goes on with, a [`Record::Run`] of no instructions
/// owns them.
#[derive(Clone, Debug, Default)]
pub struct Compact {
    /// These two last as long as the blocks.
    pub fragments: Vec<Fragment>,
    pub passages: Vec<Passage>,

    pub visits: Vec<Visit>,
    /// Numbers of passages.
    pub taken: Vec<u32>,
    pub distances: Vec<u64>,
    pub remaps: Vec<Remap>,
    /// How many of the records and of the passages taken leave their run open.
    pub open_runs: usize,
}

impl Compact {
    /// How many of the remaps a visit has followed.
    pub fn told_remaps(&self) -> usize {
        self.visits.last().map_or(0, |visit| visit.remaps)
    }

    /// Keeps the remaps that no visit has followed yet.
    pub fn clear(&mut self) {
        self.remaps.drain(..self.told_remaps());
        self.visits.clear();
        self.taken.clear();
        self.distances.clear();
        self.open_runs = 0;
    }

    /// Each visit, with its remaps and the passages that it took.
    pub fn visits(&self) -> impl Iterator<Item = (Visit, &[Remap], &[u32])> {
        let mut remapped = 0;
        let mut taken = 0;
        self.visits.iter().map(move |&visit| {
            let remaps = &self.remaps[remapped..visit.remaps];
            let passages = &self.taken[taken..visit.taken];
            remapped = visit.remaps;
            taken = visit.taken;
            (visit, remaps, passages)
        })
    }
}

/// Follows passages, and keeps what host code kept while it took them.
pub struct Expander {
    pub sites: Box<[u64]>,
    pub frames: Frames,
    pub stack: u64,
    /// By [`Origin`].
    values: [u64; 256],
    /// The accesses of a run that is not closed yet.
    open_accesses: usize,
}

/// A table that would not fit on every stack.
pub fn table<T: Clone + Default, const LEN: usize>() -> Box<[T; LEN]> {
    let elements = vec![T::default(); LEN].into_boxed_slice();
    elements
        .try_into()
        .unwrap_or_else(|_| unreachable!("the length is right"))
}

impl Expander {
    pub fn new(geometry: Geometry) -> Self {
        Self {
            sites: vec![0; 1 << geometry.site_bits].into(),
            frames: geometry.frames(),
            stack: 0,
            values: [0; 256],
            open_accesses: 0,
        }
    }

    /// Whether the last accesses that were added belong to no record yet.
    pub fn has_open_run(&self) -> bool {
        self.open_accesses > 0
    }

    /// The ordinary form of a whole batch. `None` if it is not whole.
    pub fn expand(&mut self, buffer: &Buffer) -> Option<Buffer> {
        let compact = &buffer.compact;
        let mut expanded = Buffer::default();
        let mut distances = compact.distances.as_slice();
        let mut accesses = buffer.accesses.as_slice();
        let mut done = 0;
        for (visit, remaps, taken) in compact.visits() {
            self.add_records(
                &buffer.records[done..visit.records],
                &mut accesses,
                &mut expanded,
            )?;
            done = visit.records;
            self.remap(remaps);
            self.stack = self.stack.wrapping_add_signed(visit.stack_moved);
            for &number in taken {
                let passage = &compact.passages[number as usize];
                let fragment = &compact.fragments[passage.fragment as usize];
                let own = distances.split_off(..passage.anchors.into())?;
                self.add_passage(passage, fragment, own, &mut expanded)?;
            }
        }
        self.add_records(&buffer.records[done..], &mut accesses, &mut expanded)?;
        self.remap(&compact.remaps[compact.told_remaps()..]);
        Some(expanded)
    }

    fn remap(&mut self, remaps: &[Remap]) {
        for remap in remaps {
            self.frames[usize::from(remap.entry)] = remap.new;
        }
    }

    fn add_records(
        &mut self,
        records: &[Record],
        accesses: &mut &[Access],
        to: &mut Buffer,
    ) -> Option<()> {
        for &record in records {
            to.accesses.extend(accesses.split_off(..record.accesses())?);
            self.add_record(record, to)?;
        }
        Some(())
    }

    /// Adds a record of the interpreter, whose accesses are in `to` already. `None` if its run is too long.
    #[inline(always)]
    pub fn add_record(&mut self, record: Record, to: &mut Buffer) -> Option<()> {
        match record {
            Record::Run {
                block,
                instructions,
                accesses,
            } => self.add_run(block, instructions, accesses.into(), to),
            _ => {
                to.records.push(record);
                (!self.has_open_run()).then_some(())
            }
        }
    }

    #[inline(always)]
    fn add_run(&mut self, block: u32, instructions: u8, new: usize, to: &mut Buffer) -> Option<()> {
        self.open_accesses += new;
        let accesses = u16::try_from(self.open_accesses).ok()?;
        if instructions > 0 {
            self.open_accesses = 0;
            to.records.push(Record::Run {
                block,
                instructions,
                accesses,
            });
        }
        Some(())
    }

    /// Adds what `passage` did. `distances` are those of its anchors. `None` if its run is too long.
    #[inline(always)]
    pub fn add_passage(
        &mut self,
        passage: &Passage,
        fragment: &Fragment,
        distances: &[u64],
        to: &mut Buffer,
    ) -> Option<()> {
        self.values[usize::from(Origin::STACK.0)] = self.stack;
        for (index, &distance) in (0..MAX_ANCHORS).zip(distances) {
            let site = &mut self.sites[fragment.site(index, self.sites.len())];
            *site = site.wrapping_add(distance);
            self.values[usize::from(Origin::anchor(index).0)] = *site;
        }
        let value_of = |derived: Derived| {
            self.values[usize::from(derived.origin.0)].wrapping_add_signed(derived.offset)
        };
        let accesses = &fragment.accesses[..passage.accesses.into()];
        let slots = self.frames.len() / 2;
        let frames = &self.frames[usize::from(fragment.user) * slots..][..slots];
        // `extend` would be a call for each passage.
        to.accesses.reserve(accesses.len());
        let room = &mut to.accesses.spare_capacity_mut()[..accesses.len()];
        for (place, &(shape, derived)) in room.iter_mut().zip(accesses) {
            let address = Virtual(value_of(derived));
            let frame = frames[(address.0 >> 12) as usize & (slots - 1)];
            place.write(Access {
                address,
                physical: frame.at(address.offset()),
                shape,
            });
        }
        // SAFETY: so many more were just written.
        unsafe { to.accesses.set_len(to.accesses.len() + accesses.len()) };
        self.stack = value_of(passage.stack);
        self.add_run(fragment.block, passage.instructions, accesses.len(), to)
    }
}

impl Fragment {
    /// The site of the anchor with this index, among so many `sites`.
    #[inline(always)]
    pub fn site(&self, anchor: u8, sites: usize) -> usize {
        (self.first_site as usize + usize::from(anchor)) & (sites - 1)
    }
}
