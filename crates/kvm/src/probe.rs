//! Finds out, by running a few instructions, whether this host's KVM does all that the engine relies on.

use crate::{Error, Stop, shadow::Shadow, supervisor::Supervisor, vcpu::Vcpu};
use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};
use tracefan_cpu::{Frame, Layout, Model, Ram, UserState, Virtual, gpr, pte};

const PAGES: u64 = 256;
const CODE: u64 = 0x1000;
const DATA: u64 = 0x2000;
const RDTSC: u64 = CODE;
const SYSCALL: u64 = CODE + 0x10;
const BREAKPOINT: u64 = CODE + 0x20;
const SPIN: u64 = CODE + 0x30;
const TOUCH: u64 = CODE + 0x40;
const CPUID: u64 = CODE + 0x50;
const PROGRAMS: [(u64, &[u8]); 6] = [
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

/// How a usable KVM behaves, and what it charges.
#[derive(Clone, Debug)]
pub struct Capabilities {
    pub(crate) device: PathBuf,
    pub(crate) thread_traps_rdtsc: bool,
    /// `cpuid` faults, and so is no hazard.
    pub(crate) traps_cpuid: bool,
    /// From ring 3 to the interpreter and back.
    pub crossing_time: Duration,
    /// For a page whose entry has neither its accessed nor its dirty bit yet.
    pub first_touch_time: Duration,
    /// For dropping all private tables.
    pub reset_time: Duration,
}

struct Bench {
    vcpu: Vcpu,
    shadow: Shadow,
}

fn entry(page: u64, rights: u64) -> (usize, u64) {
    let value = page << 12 | pte::PRESENT | pte::USER | rights;
    (page as usize, value)
}

impl Bench {
    fn new(device: &Path, model: Model) -> Result<Self, Error> {
        let layout = Layout::new(2 << 20).expect("a valid size");
        let ram = Arc::new(Ram::new(layout).map_err(Error::call("mmap"))?);
        ram.write(Frame(0).start(), &vec![0; layout.bytes() as usize]);
        for &(address, code) in &PROGRAMS {
            ram.write(tracefan_cpu::Physical(address), code);
        }
        let mut shadow = Shadow::new(Supervisor::new(layout)?, layout.frame_limit());
        let vcpu = Vcpu::new(device, ram, &shadow.supervisor, model)?;
        let data = (DATA >> 12..)
            .take(PAGES as usize)
            .map(|page| entry(page, pte::WRITABLE | pte::NO_EXECUTE));
        let entries: Vec<_> = data.chain([entry(CODE >> 12, 0)]).collect();
        shadow.set([Frame(0); 4], 0, &entries);
        Ok(Self { vcpu, shadow })
    }

    /// Gives where and why the program stopped, and how long it took.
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
        let (root, stale) = self.shadow.prepare(Frame(0));
        self.vcpu.rewrite(&self.shadow.supervisor, root, &stale)?;
        let start = Instant::now();
        let stop = self
            .vcpu
            .run(&self.shadow.supervisor, root, &mut state, start + limit)?;
        Ok((state.rip, stop, start.elapsed()))
    }

    fn stops_at_once(&mut self, rip: u64) -> Result<bool, Error> {
        Ok(matches!(self.run(rip, 0, PATIENCE)?, (at, Stop::Exception, _) if at == rip))
    }
}

const PATIENCE: Duration = Duration::from_secs(5);

fn require(holds: bool, otherwise: &str) -> Result<(), Error> {
    if holds {
        Ok(())
    } else {
        Err(Error::Unfit(otherwise.into()))
    }
}

/// Fails, with the cause, unless the KVM at `device` can run `model`'s user mode exactly.
pub fn probe(device: &Path, model: Model) -> Result<Capabilities, Error> {
    let mut bench = Bench::new(device, model)?;
    let counts_bits = is_x86_feature_detected!("bmi1") && is_x86_feature_detected!("lzcnt");
    require(
        counts_bits,
        "CPU is older than Haswell, and runs `tzcnt` as `bsf`",
    )?;

    bench.vcpu.thread_traps_rdtsc = !bench.stops_at_once(RDTSC)?;
    require(bench.stops_at_once(RDTSC)?, "KVM does not trap `rdtsc`")?;
    require(
        bench.stops_at_once(SYSCALL)? && bench.stops_at_once(BREAKPOINT)?,
        "KVM does not hand back `syscall` and `int3`",
    )?;
    require(
        bench.run(SPIN, 0, Duration::from_micros(200))?.1 == Stop::Timeout,
        "KVM cannot be interrupted",
    )?;
    require(
        bench.run(DATA, 0, PATIENCE)?.1 == Stop::PageFault(Virtual(DATA)),
        "KVM runs pages that are not executable",
    )?;
    let traps_cpuid = bench.stops_at_once(CPUID)?;
    let mut crossing_time = Duration::MAX;
    for _ in 0..8 {
        crossing_time = crossing_time.min(bench.run(SYSCALL, 0, PATIENCE)?.2);
    }

    let touched = PAGES - 1;
    let first_touch_time = bench.run(TOUCH, touched, PATIENCE)?.2 / touched as u32;
    require(
        bench.shadow.take_usage().written.count() as u64 == touched,
        "KVM does not keep exact dirty bits",
    )?;
    bench
        .shadow
        .set([Frame(0); 4], 0, &[entry(DATA >> 12, pte::NO_EXECUTE)]);
    require(
        bench.run(TOUCH, 1, PATIENCE)?.1 == Stop::PageFault(Virtual(DATA)),
        "KVM does not notice a changed page table",
    )?;

    let start = Instant::now();
    bench.vcpu.forget_tables()?;
    let thread_traps_rdtsc = bench.vcpu.thread_traps_rdtsc;
    Ok(Capabilities {
        device: device.into(),
        thread_traps_rdtsc,
        traps_cpuid,
        crossing_time,
        first_touch_time,
        reset_time: start.elapsed(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_never_falls_between_an_instruction_and_its_exception() {
        let device = Path::new("/dev/kvm");
        let capabilities = match probe(device, Model::V2) {
            Err(error @ Error::Open { .. }) => return eprintln!("skipped: {error}"),
            probed => probed.unwrap(),
        };
        let mut bench = Bench::new(device, Model::V2).unwrap();
        bench.vcpu.thread_traps_rdtsc = capabilities.thread_traps_rdtsc;
        for rip in [BREAKPOINT, SYSCALL, RDTSC] {
            for round in 0..10_000 {
                let limit = capabilities.crossing_time * (round % 100) / 100;
                let (stopped_at, stop, _) = bench.run(rip, 0, limit).unwrap();
                assert_eq!(stopped_at, rip, "{stop:?} in round {round}");
            }
            // The last exception is not taken for one that is still under way.
            assert!(bench.stops_at_once(rip).unwrap());
            let (_, stop, _) = bench.run(SPIN, 0, Duration::from_micros(200)).unwrap();
            assert_eq!(stop, Stop::Timeout);
        }
    }
}
