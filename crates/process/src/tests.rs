//! Hostile guest code, which knows where the stub is.

use crate::{backend::Runners, control, filter::MAP_FLAGS, stub::Place};
use std::{
    fs,
    sync::Arc,
    time::{Duration, Instant},
};
use tracefan_cpu::{Frame, Layout, Model, Physical, Ram, UserState, gpr::*, pte};
use tracefan_native::{Backend, Bench, Burst, Error, Stop};

const CODE: u64 = 0x40_0000;
const DATA: u64 = CODE + 0x1000;
const UD2: [u8; 2] = [0x0f, 0x0b];

struct Guest {
    runners: Runners,
    ram: Arc<Ram>,
    place: Place,
}

fn shared_ram() -> Arc<Ram> {
    Arc::new(Ram::shared(Layout::new(Bench::BYTES).unwrap()).unwrap())
}

impl Guest {
    fn new(code: &[u8]) -> Self {
        let ram = shared_ram();
        ram.write(Physical(0), code);
        let mut runners =
            Runners::new(ram.clone(), Model::V2, crate::Cores::of_this_thread()).unwrap();
        let table = runners.add_table(Frame(0), CODE >> 21);
        runners.replace(table, 0, pte::PRESENT);
        runners.replace(
            table,
            1,
            0x1000 | pte::PRESENT | pte::WRITABLE | pte::NO_EXECUTE,
        );
        let place = runners.inside().0;
        Self {
            runners,
            ram,
            place,
        }
    }

    fn run(&mut self, state: &mut UserState) -> Result<Stop, Error> {
        let deadline = Instant::now() + Duration::from_millis(500);
        let burst = self.runners.run(Frame(0), state, deadline)?;
        Ok(burst.map(|Burst { stop, .. }| stop).expect("it can run"))
    }

    /// The address of the stub's `syscall; ret` that makes any call.
    fn gadget(&self) -> u64 {
        let program = self.place.program();
        self.place.0
            + program
                .windows(3)
                .position(|it| it == [0x0f, 0x05, 0xc3])
                .unwrap() as u64
    }

    /// Jumps to the stub's `syscall`. Gives the call's result if it was made.
    fn call(&mut self, number: i64, arguments: [u64; 6]) -> Option<i64> {
        let mut state = at(self.gadget());
        self.ram.write(Physical(0x1800), &CODE.to_le_bytes());
        state.gpr[RSP] = DATA + 0x800;
        state.gpr[RAX] = number as u64;
        for (register, value) in [RDI, RSI, RDX, 10, 8, 9].into_iter().zip(arguments) {
            state.gpr[register] = value;
        }
        assert_eq!(self.run(&mut state).unwrap(), Stop::Exception);
        (state.rip != self.gadget()).then_some(state.gpr[RAX] as i64)
    }

    fn runner(&self) -> u32 {
        self.runners.inside().1[0]
    }
}

fn at(rip: u64) -> UserState {
    UserState {
        rip,
        ..UserState::default()
    }
}

#[test]
fn a_deadline_never_falls_between_an_instruction_and_its_exception() {
    let ram = shared_ram();
    let mut bench = Bench::new(
        crate::start(ram.clone(), Model::V2, crate::Cores::of_this_thread()).unwrap(),
        &ram,
    );
    let crossing = bench.probe("kernel").unwrap().crossing_time;
    assert_eq!(bench.count_torn_stops(crossing, 3000).unwrap(), 0);
}

#[test]
fn a_timer_that_fires_within_the_stub_changes_no_register() {
    // A loop of nothing.
    let mut guest = Guest::new(&[0xeb, 0xfe]);
    let mut state = at(CODE);
    state.gpr = std::array::from_fn(|number| 0x0101_0101_0101_0101 * (number as u64 + 1));
    state.rflags |= tracefan_native::USER_FLAGS;
    for (vector, byte) in state.fpu.vectors.iter_mut().zip(1..) {
        vector[..16].fill(byte);
    }
    let before = state.clone();
    for round in 0..10_000 {
        let deadline = Instant::now() + Duration::from_micros(round % 20);
        let burst = guest.runners.run(Frame(0), &mut state, deadline).unwrap();
        assert_eq!(burst.unwrap().stop, Stop::Timeout);
        assert_eq!(state, before);
    }
}

#[test]
fn the_stub_makes_no_call_but_the_harmless_ones() {
    let mut guest = Guest::new(&UD2);
    // The last two bypass every filter, and are refused by the kernel itself outside its own probes.
    let tried_elsewhere = [libc::SYS_rt_sigreturn, 335, 336];
    let numbers = (0..600).chain(0x4000_0000..0x4000_0240);
    let made: Vec<_> = numbers
        .filter(|number| !tried_elsewhere.contains(number))
        .filter(|&number| {
            guest
                .call(number, [DATA + 0x10_0000, 0, 0, 0, 0, 0])
                .is_some()
        })
        .collect();
    assert_eq!(
        made,
        [libc::SYS_mprotect, libc::SYS_munmap, libc::SYS_sched_yield]
    );
}

#[test]
fn the_stub_maps_only_the_guests_memory() {
    let mut guest = Guest::new(&UD2);
    let free = DATA + 0x10_0000;
    let mut map = |len, flags, file| guest.call(libc::SYS_mmap, [free, len, 3, flags, file, 0]);
    assert_eq!(map(4096, MAP_FLAGS, 0), Some(free as i64));
    assert_eq!(map(1 << 30, MAP_FLAGS, 0), None);
    assert_eq!(map(4096, MAP_FLAGS | libc::MAP_ANONYMOUS as u64, 0), None);
    for file in [1, 3, 4, 1 << 32 | 1] {
        assert_eq!(map(4096, MAP_FLAGS, file), None);
    }
    let wake = libc::FUTEX_WAKE as u64;
    assert_eq!(guest.call(libc::SYS_futex, [DATA, wake, 1, 0, 0, 0]), None);
    let state = guest.place.control(control::STATE);
    // The producer may be waiting there.
    let woken = guest.call(libc::SYS_futex, [state, wake, 0, 0, 0, 0]);
    assert!(matches!(woken, Some(0 | 1)), "{woken:?}");
    let lock = libc::FUTEX_LOCK_PI as u64;
    assert_eq!(guest.call(libc::SYS_futex, [state, lock, 0, 0, 0, 0]), None);
}

#[test]
fn the_guests_own_calls_are_never_made() {
    let mut guest = Guest::new(&[0x0f, 0x05]);
    for number in [
        libc::SYS_rt_sigreturn,
        libc::SYS_munmap,
        libc::SYS_sched_yield,
    ] {
        let mut state = at(CODE);
        state.gpr[RAX] = number as u64;
        assert_eq!(guest.run(&mut state).unwrap(), Stop::Exception);
        assert_eq!((state.rip, state.gpr[RAX]), (CODE, number as u64));
    }
}

#[test]
fn a_runner_holds_nothing_of_the_host() {
    let mut guest = Guest::new(&UD2);
    guest.run(&mut at(CODE)).unwrap();
    // Only root may look into a process that cannot be dumped.
    let Ok(maps) = fs::read_to_string(format!("/proc/{}/maps", guest.runner())) else {
        return eprintln!("skipped: only root can read a runner's mappings");
    };
    let is_its_own = |line: &str| line.contains("/memfd:") || line.ends_with("[vsyscall]");
    assert!(maps.lines().all(is_its_own), "{maps}");
    let descriptors = fs::read_dir(format!("/proc/{}/fd", guest.runner())).unwrap();
    let targets = descriptors.map(|entry| fs::read_link(entry.unwrap().path()).unwrap());
    let names = [
        "/memfd:guest memory (deleted)",
        "/memfd:guest patches (deleted)",
    ];
    assert_eq!(
        targets.collect::<Vec<_>>(),
        names.map(std::path::PathBuf::from)
    );
}

#[test]
fn a_guest_that_ruins_its_runner_gets_an_error() {
    // `rep stosb`, then a loop.
    let fills = [0xf3, 0xaa, 0xeb, 0xfe];
    for byte in [0, 0xff] {
        let mut guest = Guest::new(&fills);
        let mut state = at(CODE);
        state.gpr[RAX] = byte;
        state.gpr[RDI] = guest.place.control(0);
        state.gpr[RCX] = control::BYTES as u64;
        // It may pass for a stop, but nothing that it claims is taken on trust.
        let outcomes = [(); 3].map(|()| guest.run(&mut state.clone()));
        assert!(outcomes.iter().any(Result::is_err), "{outcomes:?}");
    }
    let mut guest = Guest::new(&UD2);
    let mut state = at(guest.gadget());
    state.gpr[RAX] = libc::SYS_munmap as u64;
    state.gpr[RDI] = guest.place.0;
    state.gpr[RSI] = 1 << 20;
    let error = guest.run(&mut state).unwrap_err().to_string();
    assert!(error.contains("its process has ended"), "{error}");
}

#[test]
fn a_runner_ends_with_the_thread_that_started_it() {
    let spawn = || {
        let mut guest = Guest::new(&UD2);
        guest.run(&mut at(CODE)).unwrap();
        let runner = guest.runner();
        std::mem::forget(guest);
        runner
    };
    let runner = nix::unistd::Pid::from_raw(std::thread::spawn(spawn).join().unwrap() as i32);
    let status = nix::sys::wait::waitpid(runner, None).unwrap();
    assert!(
        matches!(status, nix::sys::wait::WaitStatus::Signaled(..)),
        "{status:?}"
    );
}
