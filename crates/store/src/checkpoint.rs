//! A checkpoint's file, and reading its memory.

use crate::{
    Error, FileKind, WorkingSet,
    file::{self, Sections, encode},
    pages::{LEAF_FRAMES, PageReader, PageRef},
    registers::Registers,
};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, path::Path, sync::Arc};
use tracefan_arch::{Cpus, Frame, FrameSet, Layout, Page, Ram, State, Waiting};

/// A huge page costs the host less than this many small ones.
pub(crate) const DENSE_LEAF: usize = LEAF_FRAMES / 2;

#[derive(Clone)]
pub struct Checkpoint {
    pub state: State,
    pub(crate) root: Vec<PageRef>,
    pub(crate) pages: Arc<PageReader>,
    pub(crate) layout: Layout,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredCpu {
    registers: Registers,
    /// Room for further state, each part under its number.
    extensions: Vec<(u32, Vec<u8>)>,
}

impl From<Registers> for StoredCpu {
    fn from(registers: Registers) -> Self {
        Self {
            registers,
            extensions: Vec::new(),
        }
    }
}

/// An extension without bytes, for the CPU whose turn it is. If none has it, that is the first.
const RUNS: u32 = 1;

pub(crate) fn write(
    path: &Path,
    seed: u64,
    state: &State,
    root: &[PageRef],
    durable: bool,
) -> Result<(), Error> {
    let registers = state.each_cpu().into_iter().map(Registers::from);
    let mut cpus: Vec<_> = registers.map(StoredCpu::from).collect();
    if state.cpus.running != 0 {
        let running = &mut cpus[usize::from(state.cpus.running)];
        running.extensions.push((RUNS, Vec::new()));
    }
    let sections = [&encode(&cpus)[..], &encode(&root)];
    file::write(path, FileKind::Checkpoint, seed, &sections, durable).map(drop)
}

/// Gives the state of a guest with `count` CPUs, and the root of the page map.
pub(crate) fn read(file: &mut Sections, count: u32) -> Result<(State, Vec<PageRef>), Error> {
    let (cpus, root) = file.checkpoint()?;
    let state = state_of(cpus, count).map_err(|reason| file.damaged(reason))?;
    Ok((state, root))
}

fn state_of(stored: Vec<StoredCpu>, count: u32) -> Result<State, &'static str> {
    const WRONG_COUNT: &str = "it is for another number of CPUs";
    if stored.len() != count as usize {
        return Err(WRONG_COUNT);
    }
    let mut running = 0;
    let mut waiting = BTreeMap::new();
    for (number, cpu) in (0..).zip(stored) {
        match &cpu.extensions[..] {
            [] => {}
            [(RUNS, bytes)] if bytes.is_empty() && running == 0 => running = number,
            _ => return Err("its CPU has state of an unknown kind"),
        }
        waiting.insert(number, Waiting::from(cpu.registers));
    }
    let Waiting { user, system } = waiting.remove(&running).ok_or(WRONG_COUNT)?;
    Ok(State {
        user,
        system,
        cpus: Cpus { running, waiting },
    })
}

fn frames_of(leaf: usize) -> std::ops::Range<u32> {
    (leaf * LEAF_FRAMES) as u32..((leaf + 1) * LEAF_FRAMES) as u32
}

impl Checkpoint {
    /// Where the frames of `set`, or else all frames, are stored. Leaves without such a frame are not read.
    fn visit(
        &self,
        set: Option<&WorkingSet>,
        mut found: impl FnMut(PageRef, Frame),
    ) -> Result<(), Error> {
        let mut frames = Vec::new();
        for (index, &stored) in self.root.iter().enumerate() {
            frames.clear();
            match set {
                Some(set) => frames.extend(set.within(frames_of(index))),
                None if stored == PageRef::ZERO => {}
                None => frames.extend(frames_of(index).map(Frame)),
            }
            frames.retain(|&frame| self.layout.contains(frame));
            if !frames.is_empty() {
                let leaf = self.pages.leaf(stored)?;
                for &frame in &frames {
                    found(leaf[frame.index() % LEAF_FRAMES], frame);
                }
            }
        }
        Ok(())
    }

    /// The same as a list. It is an error if a bundle lacks one of the frames.
    pub(crate) fn locate(&self, set: Option<&WorkingSet>) -> Result<Vec<(PageRef, Frame)>, Error> {
        let mut found = Vec::new();
        self.visit(set, |stored, frame| found.push((stored, frame)))?;
        match found.iter().find(|&&(stored, _)| stored == PageRef::ABSENT) {
            Some((_, frame)) => Err(Error::Absent {
                path: self.pages.path.clone(),
                address: frame.start().0,
            }),
            None => Ok(found),
        }
    }

    /// Fails if a bundle lacks one of these frames.
    pub fn check_presence(&self, set: &WorkingSet) -> Result<(), Error> {
        self.locate(Some(set)).map(drop)
    }

    /// Fills empty memory with the frames of `set`, or else with all. Gives the frames that are not zero,
    /// and the bytes read.
    pub fn load(&self, ram: &Ram, set: Option<&WorkingSet>) -> Result<(FrameSet, u64), Error> {
        let mut wanted = self.locate(set)?;
        let is_stored = |&(stored, _): &(PageRef, Frame)| stored != PageRef::ZERO;
        // The frames of a working set are going to be used, even those that are zero now.
        wanted.retain(|frame| set.is_some() || is_stored(frame));
        for leaf in
            wanted.chunk_by(|(_, a), (_, b)| a.index() / LEAF_FRAMES == b.index() / LEAF_FRAMES)
        {
            if leaf.len() >= DENSE_LEAF {
                let first = leaf[0].1.index() / LEAF_FRAMES * LEAF_FRAMES;
                ram.use_huge_pages(first..first + LEAF_FRAMES, true);
            }
        }
        wanted.retain(is_stored);
        let mut loaded = FrameSet::new(self.layout.frame_limit());
        let bytes = self.pages.read_all(&mut wanted, |frame, page| {
            loaded.insert(frame);
            ram.write(frame.start(), page);
        })?;
        Ok((loaded, bytes))
    }

    /// Hands over the contents of each frame of `set`, in no particular order.
    pub fn read(&self, set: &WorkingSet, take: impl FnMut(Frame, &Page)) -> Result<(), Error> {
        self.pages
            .read_all(&mut self.locate(Some(set))?, take)
            .map(drop)
    }

    /// Tests the checksums of all pages, or of those that `previous` does not have.
    pub fn check_pages(&self, previous: Option<&Checkpoint>) -> Result<(), Error> {
        let mut wanted = Vec::new();
        match previous {
            Some(previous) => {
                wanted = self.locate(Some(&previous.changes_to(self)?.into_iter().collect()))?
            }
            None => self.visit(None, |stored, frame| {
                wanted.extend((stored != PageRef::ABSENT).then_some((stored, frame)))
            })?,
        }
        self.pages.read_all(&mut wanted, |_, _| {}).map(drop)
    }

    /// The frames that are stored differently in `other`. Their contents may still be equal.
    pub fn changes_to(&self, other: &Checkpoint) -> Result<Vec<Frame>, Error> {
        let mut changed = Vec::new();
        for (index, (&ours, &theirs)) in self.root.iter().zip(&other.root).enumerate() {
            if ours != theirs {
                let entries = self
                    .pages
                    .leaf(ours)?
                    .into_iter()
                    .zip(other.pages.leaf(theirs)?);
                changed.extend(
                    frames_of(index)
                        .zip(entries)
                        .filter(|(_, (a, b))| a != b)
                        .map(|(frame, _)| Frame(frame)),
                );
            }
        }
        changed.retain(|&frame| self.layout.contains(frame));
        Ok(changed)
    }
}
