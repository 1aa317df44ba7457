//! `record` and `run`.

mod guest;
mod interval;
mod slowness;

use crate::{
    RECORDING_FAILED, info,
    output::{Outcome, complain, tell},
    progress::Progress,
    replay, units,
};
use anyhow::Context;
use clap::ValueEnum;
use std::{
    ffi::OsString,
    io,
    path::{Path, PathBuf},
    sync::atomic::Ordering,
    thread,
};
use tracefan_cpu::{MAX_CPUS, Model};
use tracefan_record::{
    CheckpointMode, DirtyTracking, EngineChoice, Notice, Options, Quantum, Recorder, Streams,
    Waker, terminal,
};
use tracefan_store::Recording;

/// What a shell reports for a command that Ctrl-C ended.
const INTERRUPTED: u8 = 130;

#[derive(Clone, Copy, ValueEnum)]
enum Engine {
    /// The faster of the two native engines, else the interpreter
    Auto,
    Kvm,
    /// Host processes under seccomp, which need no privilege
    Process,
    Interpreter,
}

#[derive(Clone, Copy, ValueEnum)]
enum Clock {
    /// The host's with a terminal or --forward, else the virtual one
    Auto,
    /// It counts the guest's own work and waits, so the guest does not feel the recording
    Virtual,
    /// It keeps up with the world outside, and so shows what the recording costs
    Host,
}

#[derive(Clone, Copy, ValueEnum)]
enum Cpu {
    #[value(name = "x86-64-v2")]
    V2,
    #[value(name = "x86-64-v3")]
    V3,
}

#[derive(Clone, Copy, ValueEnum)]
enum Checkpoints {
    CopyOnWrite,
    StopAndCopy,
}

#[derive(Clone, Copy, ValueEnum)]
enum Dirty {
    /// Read the dirty bits of the page tables at each checkpoint
    Scan,
    /// Take a fault at each page's first write in an interval
    WriteProtect,
}

#[derive(clap::Args)]
#[group(id = "recording")]
pub struct Arguments {
    /// A bzImage or ELF vmlinux [default: the host's, else the distribution's, fetched once]
    #[arg(long, value_name = "FILE", help_heading = "Guest")]
    kernel: Option<PathBuf>,
    /// The guest's memory
    #[arg(long, default_value = "2G", value_name = "SIZE", value_parser = units::bytes, help_heading = "Guest")]
    memory: u64,
    /// How many CPUs the guest has; they take turns on one thread of the host
    #[arg(long, default_value = "1", value_name = "N", value_parser = cpu_count, help_heading = "Guest")]
    cpus: u8,
    /// How long a CPU runs while another waits: a time, or a number of instructions, such as 5k, which leaves the native engines out
    #[arg(
        long,
        default_value = "4ms",
        value_name = "LENGTH",
        help_heading = "Guest"
    )]
    quantum: Quantum,
    #[command(flatten)]
    guest: guest::Arguments,
    /// What runs the guest's user mode
    #[arg(long, value_enum, default_value = "auto", help_heading = "Guest")]
    engine: Engine,
    /// What the guest's clock counts
    #[arg(long, value_enum, default_value = "auto", help_heading = "Guest")]
    clock: Clock,
    /// The CPU that the guest sees [default: the best that this host can run]
    #[arg(long, value_enum, value_name = "MODEL", help_heading = "Guest")]
    cpu: Option<Cpu>,
    #[command(flatten)]
    interval: interval::Arguments,
    /// How dirty pages are saved at a checkpoint
    #[arg(
        long,
        value_enum,
        default_value = "copy-on-write",
        value_name = "MODE",
        help_heading = "Recording"
    )]
    checkpoints: Checkpoints,
    /// How the pages that native code writes are found
    #[arg(
        long,
        value_enum,
        default_value = "scan",
        value_name = "MODE",
        help_heading = "Recording"
    )]
    dirty_tracking: Dirty,
    /// Record the kernel's boot too
    #[arg(long, help_heading = "Recording")]
    from_boot: bool,
    /// The directory to record into
    #[arg(
        long,
        default_value = "tracefan-out",
        value_name = "DIR",
        help_heading = "Recording"
    )]
    pub out: PathBuf,
    /// Replace a recording that is in DIR already
    #[arg(long, help_heading = "Recording")]
    force: bool,
    /// A program of this host, and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

fn cpu_count(text: &str) -> Result<u8, String> {
    let count = text
        .parse()
        .ok()
        .filter(|count| (1..=MAX_CPUS).contains(count));
    count.ok_or_else(|| format!("a guest has from 1 to {MAX_CPUS} CPUs"))
}

impl Arguments {
    fn into_options(self, jobs: usize) -> anyhow::Result<Options> {
        Ok(Options {
            setup: self.guest.into_setup(self.command)?,
            kernel: self.kernel,
            memory_bytes: self.memory,
            cpus: self.cpus,
            quantum: self.quantum,
            model: self.cpu.map(|cpu| match cpu {
                Cpu::V2 => Model::V2,
                Cpu::V3 => Model::V3,
            }),
            engine: match self.engine {
                Engine::Auto => EngineChoice::Auto,
                Engine::Kvm => EngineChoice::Kvm,
                Engine::Process => EngineChoice::Process,
                Engine::Interpreter => EngineChoice::Interpreter,
            },
            clock: match self.clock {
                Clock::Auto => None,
                Clock::Virtual => Some(tracefan_store::Clock::Virtual),
                Clock::Host => Some(tracefan_store::Clock::Host),
            },
            interval: self.interval.length(jobs)?,
            checkpoint_mode: match self.checkpoints {
                Checkpoints::CopyOnWrite => CheckpointMode::CopyOnWrite,
                Checkpoints::StopAndCopy => CheckpointMode::StopAndCopy,
            },
            dirty_tracking: match self.dirty_tracking {
                Dirty::Scan => DirtyTracking::Scan,
                Dirty::WriteProtect => DirtyTracking::WriteProtect,
            },
            from_boot: self.from_boot,
            out: self.out,
            other_outputs: Vec::new(),
            force: self.force,
        })
    }
}

fn announce(notice: Notice) {
    match notice {
        Notice::NoNativeEngine { process, kvm } => tell(format_args!(
            "neither host processes ({process}) nor KVM ({kvm}) are usable, so this recording runs in the interpreter, up to ten times slower; see `tracefan doctor`"
        )),
        Notice::NoProcesses(error) => tell(format_args!(
            "host processes are not usable ({error}), so this recording runs on KVM; see `tracefan doctor`"
        )),
        Notice::TooManyMappings { moves_to_kvm } => tell(format_args!(
            "the command uses more scattered pages than the host's vm.max_map_count lets a process map, so {}",
            match moves_to_kvm {
                true => "it goes on in KVM",
                false => "it is mostly interpreted; a higher limit, or KVM, would help",
            }
        )),
        Notice::FetchingKernel => tell("fetching the distribution's kernel package, once"),
        Notice::Refused(what) => tell(format_args!(
            "a process tried {what}, which the guest's CPU does not support, and got SIGSEGV; the recording goes on"
        )),
        Notice::Booting => tell("booting the guest; later runs start from the cached state"),
        Notice::NoHostFiles => tell(
            "this kernel has no usable virtiofs, overlay and virtio_mmio or virtio_pci modules, so the guest sees only COMMAND and --copy, as with --isolated",
        ),
    }
}

pub fn run(
    arguments: Arguments,
    replay: Option<replay::Arguments>,
    json: Option<&Path>,
) -> anyhow::Result<Outcome> {
    let jobs = replay
        .as_ref()
        .and_then(|it| it.replayer.jobs())
        .unwrap_or_else(tracefan_replay::default_jobs);
    let replay = replay.map(replay::Arguments::tracing_by_default);
    if let Some(replay) = &replay {
        replay.check()?;
    }
    let on_slurm = replay.as_ref().is_some_and(|it| it.replayer.on_slurm());
    let is_auto = arguments.interval.is_auto();
    let mut options = arguments.into_options(jobs)?;
    if is_auto {
        tell(format_args!(
            "taking intervals of {:.2} s",
            options.interval.nominal().as_secs_f64()
        ));
    }
    options.other_outputs.extend(json.map(PathBuf::from));
    let (directory, terminal) = (options.out.clone(), options.setup.terminal.clone());
    let descriptors = options.setup.descriptors.clone();
    let progress = Progress::new("starting the guest");
    let started = Recorder::start(options, &mut |notice| progress.around(|| announce(notice)));
    let recorder = started.inspect_err(|_| progress.finish())?;
    let recording = Recording::open(&directory)?;
    let replay = replay
        .map(|arguments| anyhow::Ok(arguments.job(&recording)?.prepare()?))
        .transpose()?;
    let stop = terminal::stop_on_signals().context("cannot handle signals")?;
    let (stdout, stderr) = (
        progress.passthrough(io::stdout())?,
        progress.passthrough(io::stderr())?,
    );
    progress.recording(replay.is_some());
    let waker = Waker::for_this_thread();
    let raw = terminal.map(|terminal| terminal::Raw::enter(terminal.window, waker.clone()));
    let raw = raw.transpose().context("cannot set the terminal up")?;
    let stdin = if raw.is_some() {
        terminal::keyboard(stop.clone())
    } else {
        terminal::stdin()
    };
    let streams = Streams::new(&descriptors, stdin, stdout, stderr, waker)?;

    let (recorded, replayed) = thread::scope(|scope| {
        let replaying = replay.map(|job| scope.spawn(|| replay::run_job(job, &progress)));
        let recorded = recorder.record(streams, &stop, &mut |notice| {
            progress.around(|| announce(notice))
        });
        drop(raw);
        // From here on a signal ends the process, unless there are Slurm jobs to cancel first.
        stop.fetch_or(!on_slurm, Ordering::Relaxed);
        let replayed = replaying.map(|thread| {
            progress.replaying();
            thread
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        });
        (recorded, replayed.transpose())
    });
    progress.finish();

    let overview = info::Overview::of(&recording)?;
    let mut summary = overview.to_json();
    if let Ok(outcome) = &recorded {
        outcome.remarks.iter().for_each(tell);
        overview.lines().into_iter().for_each(tell);
        let explanation = slowness::explain(&outcome.spending, &recording);
        explanation
            .into_iter()
            .chain(overview.clock_warning())
            .for_each(tell);
        summary.insert(
            "producer_seconds".into(),
            slowness::to_json(&outcome.spending),
        );
    }
    let mut failed = false;
    if let Some(mut replayed) = replayed? {
        failed = !replayed.present(&recording);
        // The recording's count of intervals stands, even if only some were replayed.
        replayed.json.append(&mut summary);
        summary = replayed.json;
    }
    let code = match recorded {
        Err(error) => {
            complain(error);
            RECORDING_FAILED
        }
        Ok(tracefan_record::Outcome {
            out_of_memory: Some(words),
            exit_code: Some(1..),
            ..
        }) => {
            complain(format_args!(
                "too little guest memory: the kernel says \"{words}\"; raise --memory"
            ));
            RECORDING_FAILED
        }
        Ok(_) if failed => RECORDING_FAILED,
        Ok(outcome) => outcome.exit_code.unwrap_or(INTERRUPTED),
    };
    Ok(Outcome {
        summary: summary.into(),
        code,
    })
}
