//! From options to a guest that is about to run its command, and on to a finished recording.

use crate::{
    DirtyTracking, EngineChoice, Error, Notice, Options, Quantum, Spending,
    booted::{Booted, STATES, store_frames},
    checkpointer::Checkpointer,
    copy_on_write::CopyOnWrite,
    engines::Engines,
    host,
    kernel_code::KernelCode,
    originals::Originals,
    pace::Pace,
    producer::{Guest, Producer, ProducerPager},
    reserve::Reserve,
};
use std::{
    io::LineWriter,
    sync::{Arc, atomic::AtomicBool},
};
use tracefan_cpu::{Cpu, Layout, MAX_CPUS, host_behaviour};
use tracefan_machine::{
    Kernel, Launch, Machine, Milestone, Peripherals, Streams, VirtualTime, find_kernel,
};
use tracefan_process::Cores;
use tracefan_store::{
    ChangeFilter, Clock, Engine, Header, KERNEL_LOG, Writer, check_output, create_private,
};

/// How a recording ended.
#[derive(Debug)]
pub struct Outcome {
    /// `None` if it was stopped before the command ended.
    pub exit_code: Option<u8>,
    /// The kernel's words, if it killed a process for want of memory.
    pub out_of_memory: Option<String>,
    pub spending: Spending,
    pub remarks: Vec<tracefan_machine::Remark>,
}

/// A guest that stands just before its command, with the first checkpoint on disk.
pub struct Recorder {
    guest: Guest,
    checkpointer: Checkpointer,
    kernel_code: Option<KernelCode>,
    options: Options,
    header: Header,
}

/// Checks the CPUs and their quantum, and narrows the choice of the engine to fit.
fn engine_for_turns(options: &Options) -> Result<EngineChoice, Error> {
    if !(1..=MAX_CPUS).contains(&options.cpus) {
        return Err(Error::Host(format!(
            "a guest has from 1 to {MAX_CPUS} CPUs"
        )));
    }
    let is_counted = options.cpus > 1 && matches!(options.quantum, Quantum::Instructions(_));
    match options.engine {
        EngineChoice::Kvm | EngineChoice::Process if is_counted => Err(Error::Host(
            "a native engine cannot count instructions; give --quantum as a time, or leave out --engine"
                .into(),
        )),
        _ if is_counted => Ok(EngineChoice::Interpreter),
        choice => Ok(choice),
    }
}

fn too_small(job: &Launch, layout: Layout) -> Option<Error> {
    // The guest's root file system may take half of its memory.
    let reason = || {
        format!(
            "the command's files take {} MiB, and may use only half of it",
            job.bytes().div_ceil(1 << 20)
        )
    };
    (job.bytes() > layout.bytes() / 2).then(|| tracefan_machine::Error::Memory(reason()).into())
}

impl Recorder {
    /// Does all that can fail for want of something, and touches the output directory only after that.
    pub fn start(mut options: Options, notify: &mut dyn FnMut(Notice)) -> Result<Self, Error> {
        check_output(&options.out, options.force)?;
        let engine = engine_for_turns(&options)?;
        if matches!(engine, EngineChoice::Interpreter)
            && options.dirty_tracking == DirtyTracking::WriteProtect
        {
            return Err(Error::Host(
                "--dirty-tracking works only with a native engine, and this --engine or --quantum leaves them out".into(),
            ));
        }
        let mut job = Launch::new(&options.setup)?;
        let mut peripherals = Peripherals::open(&options.setup)?;
        let memory_bytes = options
            .memory_bytes
            .max(1)
            .checked_next_multiple_of(2 << 20)
            .unwrap_or(0);
        let layout = Layout::new(memory_bytes).ok_or_else(|| {
            Error::Host(format!(
                "a guest can have at most {} GiB of memory",
                Layout::MAX_BYTES >> 30
            ))
        })?;
        let model = options.model.unwrap_or_else(host::host_model);
        if !model.runs_on_this_host() {
            return Err(Error::Host(format!(
                "this host's CPU cannot run an {} guest",
                model.name()
            )));
        }
        let cache = host::cache_directory()
            .ok_or_else(|| Error::Host("no home directory; set TRACEFAN_CACHE".into()))?;
        let kernel_path = options.kernel.clone().map_or_else(
            || {
                find_kernel(&cache, || {
                    notify(Notice::FetchingKernel);
                    true
                })
            },
            Ok,
        )?;
        let kernel = Kernel::open(&kernel_path, &options.setup.kernel_arguments)?;
        too_small(&job, layout).map_or(Ok(()), Err)?;
        let (cores, tracking) = (Cores::of_this_thread(), options.dirty_tracking);
        let engines = Engines::choose(engine, (model, layout), tracking, cores.clone(), notify)?;
        let is_interactive = options.setup.terminal.is_some() || !options.setup.forwards.is_empty();
        let mut header = Header {
            model,
            behaviour: host_behaviour().clone(),
            cpus: options.cpus.into(),
            memory_bytes,
            engine: engines.as_ref().map_or(Engine::Interpreter, Engines::usual),
            interval: options.interval.nominal().as_nanos() as u64,
            command: options
                .setup
                .command
                .iter()
                .map(|word| word.display().to_string())
                .collect(),
            kernel: kernel_path
                .file_name()
                .unwrap_or_default()
                .display()
                .to_string(),
            kernel_command_line: String::new(),
            host_cpu: host::host_cpu(),
            clock: (options.clock).unwrap_or(if is_interactive {
                Clock::Host
            } else {
                Clock::Virtual
            }),
            cycle_picoseconds: Pace::of_this_host().cycle_picoseconds,
        };

        // Even a recording from boot needs this, to learn which drivers the kernel has.
        let mut booted = Booted::get(&kernel, &header, layout, &cache, notify)?;
        header.kernel_command_line = booted.devices.command_line.clone();
        if options.setup.adapt_to(booted.devices.drivers)? {
            notify(Notice::NoHostFiles);
            peripherals.close();
            job = Launch::new(&options.setup)?;
            peripherals = Peripherals::open(&options.setup)?;
            too_small(&job, layout).map_or(Ok(()), Err)?;
        }
        if options.from_boot {
            booted = Booted::not_yet(&kernel, &header, layout)?;
        }
        let Booted {
            ram,
            state,
            devices,
            mut used,
        } = booted;
        ram.use_huge_pages(0..layout.frame_limit(), true);
        let copy_on_write = Arc::new(CopyOnWrite::new(ram.clone()));
        let originals = Originals::default();
        let pager = ProducerPager {
            copy_on_write: copy_on_write.clone(),
            originals: originals.clone(),
            reserve: Reserve::new(ram.clone(), cores.helper()),
        };
        let mut cpu = Cpu::new(model, ram.clone(), Box::new(pager), &state);
        cpu.set_behaviour(&header.behaviour);
        // A kernel that is yet to boot patches its code.
        let kernel_code = (!options.from_boot)
            .then(|| {
                KernelCode::load(
                    Booted::directory(&kernel, &header, &cache),
                    &header,
                    &mut cpu,
                )
            })
            .flatten();
        let mut machine = Machine::new(devices);
        let unpacking = VirtualTime {
            max_steps: 10_000_000_000 + 100 * job.bytes(),
        };
        machine.give_job(job, peripherals);
        if !options.from_boot {
            unpacking.run_until(Milestone::Started, &mut cpu, &mut machine)?;
        }
        let native = engines.as_ref().map(|it| it.start(&mut cpu)).transpose()?;
        used.union_with(&cpu.take_usage().written);

        let mut writer = Writer::create(&options.out, options.force, &header)?;
        for path in options
            .other_outputs
            .iter()
            .chain([&options.out, &cache.join(STATES)])
        {
            machine.reserve(path);
        }
        machine.log_to(Box::new(LineWriter::new(create_private(
            &options.out.join(KERNEL_LOG),
        )?)));
        let mut filter = ChangeFilter::new(layout);
        store_frames(&ram, used.iter(), &mut filter, &mut writer)?;
        writer.start(&cpu.state())?;
        let checkpointer = Checkpointer::new(copy_on_write, filter, writer, &cores);
        Ok(Self {
            guest: Guest {
                cpu,
                machine,
                native,
                engines,
                originals,
            },
            checkpointer,
            kernel_code,
            options,
            header,
        })
    }

    /// Runs the command until it ends or `stop` is set. The intervals closed so far survive any error.
    pub fn record(
        mut self,
        streams: Streams,
        stop: &AtomicBool,
        notify: &mut dyn FnMut(Notice),
    ) -> Result<Outcome, Error> {
        self.guest.machine.connect(streams);
        host::wake_punctually();
        let mut producer = Producer::new(
            &mut self.guest,
            &mut self.checkpointer,
            &self.options,
            &self.header,
            notify,
        );
        let ran = producer.run(stop);
        let spending = producer.spending;
        let stored = self.checkpointer.finish(*ran.as_ref().unwrap_or(&None));
        let delivered = self.guest.machine.disconnect();
        let exit_code = ran?;
        stored?;
        delivered?;
        if let Some(kernel_code) = self.kernel_code.filter(|_| exit_code.is_some()) {
            kernel_code.update(self.guest.cpu);
        }
        Ok(Outcome {
            exit_code,
            spending,
            out_of_memory: self.guest.machine.out_of_memory_kill(),
            remarks: self.guest.machine.take_remarks(exit_code),
        })
    }
}
