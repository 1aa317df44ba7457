//! Names the lines that move most between CPUs, and tells false sharing from true.
//!
//! Each interval starts with no copies, so a move counts only if the use before it lies in the same interval.

mod directory;
mod shown;

use crate::registry::register;
use directory::{Directory, LINE_BYTES, Moves, Use};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use std::{cmp::Reverse, collections::BTreeMap};
use tracefan_job::Portable;
use tracefan_trace::{
    Access, AnalysisError, Batch, Collector, Error, Interval, Observer, PartReader, PartWriter,
    Place, Recording, Resumable, are_possible,
    blocks::{Block, Record},
    guest::{Guest, Ram},
};

const PAGE_BYTES: u64 = 4096;
/// A thread that migrates moves each of its lines once. Those are only counted, as naming them would be dear.
const NAMED_MOVES: std::ops::RangeInclusive<u64> = 2..=64;
const MAX_SITES: usize = 8;
/// An interval keeps so many of the kernel's lines, and as many of user mode.
const LINES_PER_INTERVAL: usize = 512;

/// An access at which a line has moved.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Site {
    /// Of its block.
    place: Place,
    /// From the start of the block to the data.
    distance: u64,
    kernel_variable: Option<(String, u64)>,
}

/// A frame serves many purposes over time, so a line is known by more than its physical address.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Key {
    physical: u64,
    address: u64,
    /// `None` for the kernel's lines.
    process: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
struct Line {
    moves: Moves,
    sites: Vec<Site>,
}

impl Line {
    fn add_site(&mut self, site: Site) {
        if self.sites.len() < MAX_SITES && !self.sites.contains(&site) {
            self.sites.push(site);
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Findings {
    total: Moves,
    is_incomplete: bool,
    lines: BTreeMap<Key, Line>,
}

pub struct Sharing {
    ram: Ram,
    findings: Findings,
}

pub struct Follower {
    ram: Ram,
    cpu: Option<u8>,
    process: String,
    directory: Directory,
    named: FxHashMap<u64, (Key, Line)>,
}

impl Follower {
    /// An interrupt has no `block`.
    #[inline]
    fn note(&mut self, access: Access, block: Option<Block>, guest: Guest) {
        let Some(cpu) = self.cpu else { return };
        if !self.ram.contains((access.physical / PAGE_BYTES) as usize) {
            return;
        }
        // Where an access goes on in another page, its frame is not known.
        let size = u64::from(access.size).min(PAGE_BYTES - access.physical % PAGE_BYTES);
        let mut done = 0;
        while done < size {
            let physical = access.physical + done;
            let offset = physical % LINE_BYTES;
            let len = (size - done).min(LINE_BYTES - offset);
            let used = Use {
                cpu,
                line: physical / LINE_BYTES,
                bytes: u64::MAX >> (LINE_BYTES - len) << offset,
                writes: access.kind.writes(),
            };
            if let Some(moves) = self.directory.note(used)
                && NAMED_MOVES.contains(&moves)
            {
                self.name(physical, access.address.wrapping_add(done), block, guest);
            }
            done += len;
        }
    }

    #[cold]
    fn name(&mut self, physical: u64, address: u64, block: Option<Block>, guest: Guest) {
        let (_, line) = self.named.entry(physical / LINE_BYTES).or_insert_with(|| {
            let key = Key {
                physical: physical - physical % LINE_BYTES,
                address: address - address % LINE_BYTES,
                process: (address >> 63 == 0).then(|| self.process.clone()),
            };
            (key, Line::default())
        });
        if let Some(block) = block.filter(|_| line.sites.len() < MAX_SITES) {
            let variable = guest.kernel_variable(address);
            line.add_site(Site {
                place: guest.locate_block(block),
                distance: address.wrapping_sub(block.address()),
                kernel_variable: variable.map(|(name, offset)| (name.into(), offset)),
            });
        }
    }

    fn note_record(&mut self, record: Record, guest: Guest) {
        match record {
            Record::Run(run) => {
                for access in run.accesses() {
                    self.note(access, Some(run.block()), guest);
                }
            }
            Record::Repeat(repeat) => {
                for access in (0..repeat.iterations()).flat_map(|it| repeat.accesses(it)) {
                    self.note(access, Some(repeat.block()), guest);
                }
            }
            Record::Interrupt(interrupt) => {
                for access in interrupt.accesses() {
                    self.note(access, None, guest);
                }
            }
            Record::Cpu { number, .. } => self.cpu = Some(number),
            _ => {}
        }
    }
}

/// The lines that move most come first, and of those the busiest.
fn rank<'a>(key: &'a Key, line: &Line) -> impl Ord + use<'a> {
    (Reverse((line.moves.all, line.moves.accesses)), key)
}

impl Observer for Follower {
    type Part = Findings;

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        let guest = batch.guest().ok_or(crate::NEEDS_GUEST)?;
        for (task, records) in batch.stretches() {
            if let Some(task) = task {
                self.process.clone_from(&task.name);
            }
            records.for_each(|record| self.note_record(record, guest));
        }
        Ok(())
    }

    fn finish(self) -> Result<Findings, AnalysisError> {
        let Self {
            directory,
            mut named,
            ..
        } = self;
        let mut findings = Findings {
            is_incomplete: directory.has_overflowed,
            ..Findings::default()
        };
        let mut lines = Vec::new();
        for shared in directory.shared {
            findings.total += shared.moves;
            if let Some((key, mut line)) = named.remove(&shared.line) {
                line.moves = shared.moves;
                lines.push((key, line));
            }
        }
        lines.sort_by(|a, b| rank(&a.0, &a.1).cmp(&rank(&b.0, &b.1)));
        let (user, kernel): (Vec<_>, Vec<_>) = lines
            .into_iter()
            .partition(|(key, _)| key.process.is_some());
        for lines in [user, kernel] {
            findings
                .lines
                .extend(lines.into_iter().take(LINES_PER_INTERVAL));
        }
        Ok(findings)
    }
}

impl Collector for Sharing {
    type Observer = Follower;

    fn observer(&self, _: Interval) -> Result<Follower, AnalysisError> {
        Ok(Follower {
            ram: self.ram,
            cpu: None,
            process: "[unknown]".into(),
            directory: Directory::default(),
            named: FxHashMap::default(),
        })
    }

    fn add_part(&mut self, later: Findings) -> Result<(), AnalysisError> {
        self.findings.total += later.total;
        self.findings.is_incomplete |= later.is_incomplete;
        for (key, theirs) in later.lines {
            let ours = self.findings.lines.entry(key).or_default();
            ours.moves += theirs.moves;
            theirs
                .sites
                .into_iter()
                .for_each(|site| ours.add_site(site));
        }
        Ok(())
    }
}

impl Resumable for Sharing {
    fn write_part(findings: &mut Findings, file: &mut PartWriter) -> Result<(), Error> {
        file.put(findings)
    }

    fn read_part(&self, _: Interval, file: &mut PartReader) -> Result<Findings, Error> {
        let findings: Findings = file.get()?;
        let is_possible =
            |it: Moves| it.true_sharing <= it.all && are_possible([it.all, it.accesses]);
        let lines_are_possible = findings.lines.values().all(|line| is_possible(line.moves));
        file.require(lines_are_possible && is_possible(findings.total))?;
        Ok(findings)
    }
}

register!(
    Sharing,
    "Name the lines that move most between CPUs, and tell false sharing from true"
);

impl Portable for Sharing {
    const NAME: &str = "sharing";
    type Options = ();

    fn create((): (), recording: &Recording) -> Result<Self, AnalysisError> {
        Ok(Self {
            ram: Ram::of(recording),
            findings: Findings::default(),
        })
    }
}
