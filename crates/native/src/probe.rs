//! Finds out, by running a few instructions, whether a back end does all that the engine relies on.

use crate::{Backend, Burst, Error, PATCHED, REGION_PAGES, Stop, shadow::Shadow};
use std::time::{Duration, Instant};
use tracefan_cpu::{Frame, PAGE_SIZE, Physical, Ram, UserState, Virtual, gpr, pte};

/// All is mapped from here on, because a host process cannot map the lowest addresses.
const REGION: u64 = 2;
const START: u64 = REGION << 21;
const PAGES: u64 = 250;
const CODE: u64 = START + 0x1000;
const DATA: u64 = START + 0x2000;
const RDTSC: u64 = CODE;
const SYSCALL: u64 = CODE + 0x10;
const BREAKPOINT: u64 = CODE + 0x20;
const SPIN: u64 = CODE + 0x30;
const TOUCH: u64 = CODE + 0x40;
const CPUID: u64 = CODE + 0x50;
const READ: u64 = CODE + 0x60;
const TRANSACTION: u64 = CODE + 0x70;
const PROGRAMS: [(u64, &[u8]); 8] = [
    // xbegin to the next instruction; ud2
    (TRANSACTION, &[0xc7, 0xf8, 0, 0, 0, 0, 0x0f, 0x0b]),
    // mov al, [rip]; ud2
    (READ, &[0x8a, 0x05, 0, 0, 0, 0, 0x0f, 0x0b]),
    (CPUID, &[0x0f, 0xa2, 0x0f, 0x0b]),
    (RDTSC, &[0x0f, 0x31, 0x0f, 0x0b]),
    (SYSCALL, &[0x0f, 0x05, 0x0f, 0x0b]),
    (BREAKPOINT, &[0xcc, 0x0f, 0x0b]),
    (SPIN, &[0xeb, 0xfe]),
    // inc byte [rdi]; add rdi, 4096; loop; ud2
    (
        TOUCH,
        &[
            0xfe, 0x07, 0x48, 0x81, 0xc7, 0x00, 0x10, 0x00, 0x00, 0xe2, 0xf5, 0x0f, 0x0b,
        ],
    ),
];

const PATIENCE: Duration = Duration::from_secs(5);

/// How a usable back end behaves, and what it charges.
#[derive(Clone, Debug)]
pub struct Capabilities {
    /// `cpuid` faults, and so is no hazard.
    pub traps_cpuid: bool,
    /// The same for the transactions of TSX, which lie beside the C library's locks.
    pub traps_transactions: bool,
    /// Otherwise a page counts as used once it is mapped, and as written once it is mapped writable.
    pub has_dirty_bits: bool,
    /// A hazard then costs an instruction, not a page.
    pub has_execute_only_pages: bool,
    /// From user mode to the interpreter and back.
    pub crossing_time: Duration,
    /// For a page that has just got its entry.
    pub first_touch_time: Duration,
    /// For dropping all private tables.
    pub reset_time: Duration,
}

impl Capabilities {
    /// About what the pages cost that a process needs before it runs natively for long. Without dirty bits, their
    /// neighbours have a price too.
    pub fn start_time(&self) -> Duration {
        self.first_touch_time * if self.has_dirty_bits { 300 } else { 1500 }
    }

    /// So many pages on either side of one that has faulted get entries. Without dirty bits, each of them has a price.
    pub(crate) fn fault_reach(&self) -> usize {
        if self.has_dirty_bits {
            REGION_PAGES
        } else {
            64
        }
    }
}

/// A back end with a few small programs.
pub struct Bench(Shadow);

/// The frames lie in no row, as those of a guest seldom do.
fn entry(address: u64, rights: u64) -> (usize, u64) {
    let index = (address - START) >> 12;
    (
        index as usize,
        (2 * index) << 12 | pte::PRESENT | pte::USER | rights,
    )
}

fn require(holds: bool, otherwise: &str) -> Result<(), Error> {
    holds
        .then_some(())
        .ok_or_else(|| Error::Unfit(otherwise.into()))
}

fn code() -> [u8; PAGE_SIZE] {
    let mut page = [0; PAGE_SIZE];
    for (address, code) in PROGRAMS {
        page[(address - CODE) as usize..][..code.len()].copy_from_slice(code);
    }
    page
}

impl Bench {
    /// The memory that it needs.
    pub const BYTES: u64 = 2 << 20;

    /// `backend` runs on `ram`.
    pub fn new(backend: Box<dyn Backend>, ram: &Ram) -> Self {
        ram.write(Physical(0), &vec![0; Self::BYTES as usize]);
        ram.write(Physical(entry(CODE, 0).1 & pte::ADDRESS), &code());
        let mut bench = Self(Shadow::new(backend, Self::BYTES as usize / PAGE_SIZE));
        bench.map([entry(CODE, 0), entry(DATA, pte::NO_EXECUTE)]);
        bench
    }

    fn map(&mut self, entries: impl IntoIterator<Item = (usize, u64)>) {
        let entries: Vec<_> = entries.into_iter().collect();
        self.0.set([Frame(0); 4], REGION, &entries);
    }

    /// Gives where and why the program stopped, and how long all of that took.
    fn run(
        &mut self,
        rip: u64,
        pages: u64,
        limit: Duration,
    ) -> Result<(u64, Stop, Duration), Error> {
        let mut state = UserState {
            rip,
            ..UserState::default()
        };
        state.gpr[gpr::RDI] = DATA;
        state.gpr[gpr::RCX] = pages;
        let start = Instant::now();
        let burst = self.0.backend.run(Frame(0), &mut state, start + limit)?;
        let Burst { stop, .. } =
            burst.ok_or_else(|| Error::Unfit("limits allow no further process".into()))?;
        Ok((state.rip, stop, start.elapsed()))
    }

    fn stops_at_once(&mut self, rip: u64) -> Result<bool, Error> {
        Ok(matches!(self.run(rip, 0, PATIENCE)?, (at, Stop::Exception, _) if at == rip))
    }

    pub fn traps_rdtsc(&mut self) -> Result<bool, Error> {
        self.stops_at_once(RDTSC)
    }

    fn has_execute_only_pages(&mut self) -> Result<bool, Error> {
        let (index, patched) = entry(CODE, PATCHED);
        if !self
            .0
            .backend
            .set_patch(crate::frame_of(patched), &code())?
        {
            return Ok(false);
        }
        self.map([(index, patched)]);
        let (at, stop, _) = self.run(READ, 0, PATIENCE)?;
        let runs = self.stops_at_once(SYSCALL)?;
        Ok(runs && at == READ && matches!(stop, Stop::PageFault(_)))
    }

    /// Fails, with the cause, unless the back end can run user mode exactly. `name` is what the cause calls it.
    pub fn probe(&mut self, name: &str) -> Result<Capabilities, Error> {
        let counts_bits = is_x86_feature_detected!("bmi1") && is_x86_feature_detected!("lzcnt");
        require(
            counts_bits,
            "CPU is older than Haswell, and runs `tzcnt` as `bsf`",
        )?;
        let require = |holds, otherwise| require(holds, &format!("{name} {otherwise}"));
        require(self.traps_rdtsc()?, "does not trap `rdtsc`")?;
        require(
            self.stops_at_once(SYSCALL)? && self.stops_at_once(BREAKPOINT)?,
            "does not hand back `syscall` and `int3`",
        )?;
        require(
            self.run(SPIN, 0, Duration::from_micros(200))?.1 == Stop::Timeout,
            "cannot be interrupted",
        )?;
        require(
            self.run(DATA, 0, PATIENCE)?.1 == Stop::PageFault(Virtual(DATA)),
            "runs pages that are not executable",
        )?;
        let traps_cpuid = self.stops_at_once(CPUID)?;
        let traps_transactions = self.stops_at_once(TRANSACTION)?;
        let mut crossing_time = Duration::MAX;
        for _ in 0..16 {
            crossing_time = crossing_time.min(self.run(SYSCALL, 0, PATIENCE)?.2);
        }

        let data = (DATA..).step_by(PAGE_SIZE).take(PAGES as usize);
        self.map(data.map(|address| entry(address, pte::WRITABLE | pte::NO_EXECUTE)));
        let touched = PAGES - 1;
        let first_touch_time = self.run(TOUCH, touched, PATIENCE)?.2 / touched as u32;
        let written = self.0.take_usage().written.count() as u64;
        require(written >= touched, "loses dirty bits")?;
        self.map([entry(DATA, pte::NO_EXECUTE)]);
        require(
            self.run(TOUCH, 1, PATIENCE)?.1 == Stop::PageFault(Virtual(DATA)),
            "does not notice a changed page table",
        )?;
        let has_execute_only_pages = self.has_execute_only_pages()?;

        self.0.clear(false);
        self.map([entry(CODE, 0)]);
        Ok(Capabilities {
            traps_cpuid,
            traps_transactions,
            has_dirty_bits: written == touched,
            has_execute_only_pages,
            crossing_time,
            first_touch_time,
            reset_time: self.run(SYSCALL, 0, PATIENCE)?.2,
        })
    }

    /// Lets deadlines come at all moments of a crossing, and gives the number of stops at a wrong place.
    pub fn count_torn_stops(&mut self, crossing: Duration, rounds: u32) -> Result<u32, Error> {
        let mut torn = 0;
        for rip in [BREAKPOINT, SYSCALL, RDTSC] {
            for round in 0..rounds {
                torn += u32::from(self.run(rip, 0, crossing * (round % 100) / 100)?.0 != rip);
            }
            // The last exception is not taken for one that is still under way.
            torn += u32::from(!self.stops_at_once(rip)?);
            torn += u32::from(self.run(SPIN, 0, Duration::from_micros(200))?.1 != Stop::Timeout);
        }
        Ok(torn)
    }
}
