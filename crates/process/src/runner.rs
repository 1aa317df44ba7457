//! One runner: its start, a burst in it, and its end.

use crate::{
    control::{self, Call, Control, call, state},
    filter::{self, ARCH_SET_FS, ARCH_SET_GS},
    frame::SignalFrame,
    manner::{Binding, Manner},
    stopwatch::Stopwatch,
    stub::{self, Place},
};
use std::{
    fs::File,
    io::{self, Write},
    os::{fd::AsRawFd, unix::process::CommandExt},
    process::{Child, Command},
    sync::atomic::Ordering,
    time::{Duration, Instant},
};
use tracefan_arch::memory_file;
use tracefan_cpu::{Fpu, Model, Ram, UserState};
use tracefan_native::{Burst, Error, Stop};

/// The last ends a burst at its deadline.
const HANDLED: [i32; 7] = {
    use libc::*;
    [SIGSYS, SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGTRAP, SIGALRM]
};
/// What `top` shows.
const NAME: [u64; 2] = [
    u64::from_le_bytes(*b"tracefan"),
    u64::from_le_bytes(*b"-runner\0"),
];
const ARCH_SET_CPUID: u64 = 0x1012;
const SA_RESTORER: u64 = 0x0400_0000;
/// Linux maps nothing from here on.
const USER_END: u64 = (1 << 47) - 4096;
/// A runner that has not answered for so many waits of this length never will. They are counted, since the user may
/// stop and continue both processes.
const WATCHDOG: (u32, Duration) = (300, Duration::from_millis(100));
/// The producer spins through so many calls, to see when the guest starts.
const FEW_CALLS: usize = 8;
/// What a call takes at most, unless it waits for a core.
const CALL_TIME: Duration = Duration::from_micros(20);

/// What all runners of one guest have in common.
pub struct Template {
    pub place: Place,
    model: Model,
    program: File,
    memory: File,
    pub patches: File,
}

impl Template {
    pub fn new(ram: &Ram, model: Model) -> io::Result<Self> {
        let memory = ram.file().expect("the memory is shared").try_clone()?;
        let place = Place::random();
        let code = place.program();
        let mut program = memory_file(c"tracefan runner", code.len() as u64)?;
        program.write_all(&code)?;
        Ok(Self {
            place,
            model,
            // A file that is open for writing cannot be executed.
            program: File::open(path_of(&program))?,
            patches: memory_file(c"guest patches", memory.metadata()?.len())?,
            memory,
        })
    }

    /// The calls that leave a runner nothing but the stub and the control pages.
    pub fn unmap_all(&self) -> [Call; 2] {
        let end = self.place.control(control::BYTES);
        [
            call(libc::SYS_munmap, [0, self.place.0]),
            call(libc::SYS_munmap, [end, USER_END - end]),
        ]
    }

    /// The calls that a runner starts with. Their results do not count: the probe tries out what they should achieve.
    fn set_up(&self, control: &Control) -> Vec<Call> {
        let mut free = control::ARGUMENTS;
        let mut pointer_to = |words: &[u64]| {
            control.set_all(free, words);
            free += 8 * words.len();
            self.place.control(free - 8 * words.len())
        };
        let prctl = |option: i32, value: i32| call(libc::SYS_prctl, [option as u64, value as u64]);
        let stack = [
            self.place.control(control::STACK),
            0,
            (control::BYTES - control::STACK) as u64,
        ];
        let flags = (libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_NODEFER) as u64 | SA_RESTORER;
        let action = pointer_to(&[self.place.handler(), flags, 0, 0]);
        // Ctrl-C is for the producer, but Ctrl-Z stops both.
        let unblocked = HANDLED.iter().chain(&[libc::SIGTSTP]);
        let mask = unblocked.fold(u64::MAX, |mask, signal| mask & !(1 << (signal - 1)));
        let filter = filter::program(self.place);
        let filter = [filter.len() as u64, pointer_to(&filter)];

        let mut calls = vec![
            call(
                libc::SYS_prctl,
                [libc::PR_SET_NAME as u64, pointer_to(&NAME)],
            ),
            prctl(libc::PR_SET_DUMPABLE, 0),
            prctl(libc::PR_SET_TSC, libc::PR_TSC_SIGSEGV),
            call(libc::SYS_arch_prctl, [ARCH_SET_CPUID, 0]),
            call(libc::SYS_close, [stub::CONTROL]),
            call(
                libc::SYS_close_range,
                [stub::PATCHES + 1, u32::MAX.into(), 0],
            ),
            call(libc::SYS_sigaltstack, [pointer_to(&stack), 0]),
            call(
                libc::SYS_rt_sigprocmask,
                [libc::SIG_SETMASK as u64, pointer_to(&[mask]), 0, 8],
            ),
        ];
        calls.extend(
            HANDLED.map(|signal| call(libc::SYS_rt_sigaction, [signal as u64, action, 0, 8])),
        );
        calls.extend(self.unmap_all());
        calls.extend([
            prctl(libc::PR_SET_NO_NEW_PRIVS, 1),
            // The stub keeps the result of this last one.
            call(
                libc::SYS_seccomp,
                [
                    libc::SECCOMP_SET_MODE_FILTER.into(),
                    libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW,
                    pointer_to(&filter),
                ],
            ),
        ]);
        calls
    }
}

fn path_of(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

pub struct Runner {
    child: Child,
    control: Control,
    place: Place,
    model: Model,
    /// What it has in FS and GS.
    bases: [u64; 2],
    /// What its frame holds, if that is known.
    fpu: Option<Fpu>,
    /// About when its timer fires, if that is set.
    alarm: Option<Instant>,
    binding: Option<Binding>,
    stopwatch: Stopwatch,
}

/// Why a burst has not run.
pub enum Refusal {
    /// The host allows the runner no further mapping.
    Full,
    Error(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

fn broken(reason: &str, rip: u64) -> Error {
    let reason = format!("its process {reason}");
    Error::Exit { reason, rip }
}

impl Runner {
    pub fn spawn(template: &Template) -> Result<Self, Error> {
        let file = memory_file(c"runner control", control::BYTES as u64)
            .map_err(Error::call("memfd_create"))?;
        let control = Control::map(&file).map_err(Error::call("mmap"))?;
        control.set(control::PARENT, std::process::id().into());
        put_calls(&control, &template.set_up(&control));
        control.set(control::STATE, state::RUNNING);
        let duplicate = |file: &File| file.try_clone().map_err(Error::call("dup"));
        let child = Command::new(path_of(&template.program))
            .arg0("tracefan-runner")
            .env_clear()
            .stdin(duplicate(&template.memory)?)
            .stdout(file)
            .stderr(duplicate(&template.patches)?)
            .spawn()
            .map_err(Error::call("execve"))?;
        let mut runner = Self {
            child,
            control,
            place: template.place,
            model: template.model,
            bases: [0; 2],
            fpu: None,
            alarm: None,
            binding: None,
            stopwatch: Stopwatch::default(),
        };
        runner.await_answer(false, 0)?;
        runner.control.set(control::FAILURE, 0);
        runner.require_filter()?;
        Ok(runner)
    }

    /// No guest code runs in a process without it.
    fn require_filter(&self) -> Result<(), Error> {
        let has_filter = self.control.get(control::FILTER_RESULT) == 0;
        let refused = || Error::Unfit("kernel allows no seccomp filter".into());
        has_filter.then_some(()).ok_or_else(refused)
    }

    pub fn let_sleep(&self) {
        self.control.let_sleep();
    }

    #[cfg(test)]
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    fn await_answer(&mut self, spins: bool, rip: u64) -> Result<(), Error> {
        let (waits, length) = WATCHDOG;
        for wait in 0..if cfg!(test) { waits / 30 } else { waits } {
            if (self.control).await_turn(spins && wait == 0, Instant::now() + length) {
                return Ok(());
            } else if let Ok(Some(status)) = self.child.try_wait() {
                return Err(broken(&format!("has ended ({status})"), rip));
            }
        }
        Err(broken("does not answer", rip))
    }

    fn check_calls(&self) -> Result<(), Refusal> {
        let result = self.control.get(control::FAILURE) as i32;
        self.control.set(control::FAILURE, 0);
        match result.wrapping_neg() {
            0 => Ok(()),
            libc::ENOMEM => Err(Refusal::Full),
            code => Err(Error::call("a runner's mmap")(io::Error::from_raw_os_error(code)).into()),
        }
    }

    fn frame(&self, rip: u64) -> Result<SignalFrame<'_>, Error> {
        SignalFrame::find(&self.control, self.place)
            .ok_or_else(|| broken("has lost its registers", rip))
    }

    /// The call that sets the timer, unless that is going to fire in time. Setting it costs more than a stop too soon.
    ///
    /// The runner has the timer because the producer may not get a core at the deadline.
    fn ring_by(&mut self, deadline: Instant, now: Instant) -> Option<Call> {
        if self.control.word(control::RUNG).swap(0, Ordering::Relaxed) != 0 {
            self.alarm = None;
        }
        if self.alarm.is_some_and(|alarm| alarm <= deadline) {
            return None;
        }
        self.alarm = Some(deadline);
        let wait = deadline
            .saturating_duration_since(now)
            .max(Duration::from_micros(1));
        let timer = [0, 0, wait.as_secs(), wait.subsec_micros().into()];
        self.control.set_all(control::ARGUMENTS, &timer);
        Some(call(
            libc::SYS_setitimer,
            [
                libc::ITIMER_REAL as u64,
                self.place.control(control::ARGUMENTS),
                0,
            ],
        ))
    }

    /// Makes `calls`, and then runs the guest. The burst's work includes the way into the guest and out of it.
    pub fn run(
        &mut self,
        calls: &mut Vec<Call>,
        state: &mut UserState,
        deadline: Instant,
        manner: &mut Manner,
    ) -> Result<Burst, Refusal> {
        let bases = [state.fs_base, state.gs_base];
        let changes = [ARCH_SET_FS, ARCH_SET_GS]
            .into_iter()
            .zip(bases)
            .zip(self.bases);
        let changes = changes.filter(|((_, new), old)| new != old);
        calls.extend(
            changes.map(|((segment, base), _)| call(libc::SYS_arch_prctl, [segment, base])),
        );
        self.bases = [u64::MAX; 2];
        let now = Instant::now();
        let spins = manner.spins();
        let _stay = manner.place(self.child.id(), &mut self.binding);
        calls.extend(self.ring_by(deadline, now));
        let is_watched = spins && calls.len() <= FEW_CALLS;
        calls.extend(
            self.stopwatch
                .prepare(&self.control, self.place, is_watched, now),
        );
        let (earlier, last) = calls.split_at(calls.len() / control::MAX_CALLS * control::MAX_CALLS);
        for calls in earlier.chunks(control::MAX_CALLS) {
            put_calls(&self.control, calls);
            self.control.set(control::RESUMES, 0);
            self.control.give_turn(spins);
            self.await_answer(spins, state.rip)?;
            self.check_calls()?;
        }
        put_calls(&self.control, last);
        self.control.set(control::RESUMES, 1);
        let frame = self.frame(state.rip)?;
        frame.store_integers(state);
        if self.fpu.as_ref() != Some(&state.fpu) {
            frame.store_fpu(&state.fpu, self.model);
        }
        self.fpu = None;

        let start = Instant::now();
        self.stopwatch.start(&self.control);
        self.control.give_turn(spins);
        let resumed = match is_watched && !last.is_empty() {
            true => self.control.await_calls(start),
            false => start,
        };
        self.await_answer(spins, state.rip)?;
        let now = Instant::now();
        self.check_calls()?;
        let frame = self.frame(state.rip)?;
        let (stop, writes) = (frame.load(state, self.model), Some(frame.was_write()));
        self.fpu = Some(state.fpu.clone());
        self.bases = bases;
        self.alarm.take_if(|_| stop == Stop::Timeout);
        let time = now - start;
        let work = self.stopwatch.stop(&self.control, now - resumed, now);
        let lost = (time - work).saturating_sub(CALL_TIME * last.len() as u32);
        manner.learn(lost, now);
        Ok(Burst {
            stop,
            time,
            cold_work: work,
            work,
            writes,
        })
    }
}

fn put_calls(control: &Control, calls: &[Call]) {
    control.set(control::CALL_COUNT, calls.len() as u64);
    control.set_all(control::CALLS, calls.as_flattened());
}

impl Drop for Runner {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
