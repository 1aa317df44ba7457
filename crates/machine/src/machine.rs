//! Routes the CPU's inputs and outputs to the devices.

use crate::{
    Dma, Error, Launch, Peripherals, Remark, Streams,
    boot::{Stall, start_up},
    devices::{
        Activity, Channel, Console, ConsoleState, IoApic, Processors, apic, console, io_apic,
    },
    virtio::{self, pci},
};
use serde::{Deserialize, Serialize};
use std::{io::Write, path::Path, time::SystemTime};
use tracefan_cpu::{ARCH_CAPABILITIES, Cpu, Exit, Input, Output, Physical, Switch};
use tracefan_guest_images::protocol;

const MSR_ARCH_CAPABILITIES: u32 = 0x10a;
const MSR_MISC_ENABLE: u32 = 0x1a0;
const FAST_STRINGS: u64 = 1;

/// How far the guest has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Milestone {
    /// Init waits for its job.
    Ready,
    /// The command is about to be executed.
    Started,
    Exited(u8),
}

/// The devices of a machine that has no job yet.
#[derive(Default, Serialize, Deserialize)]
pub struct MachineState {
    processors: Processors,
    io_apic: IoApic,
    console: ConsoleState,
    time: u64,
    /// For [`crate::Setup::adapt_to`].
    pub drivers: u8,
    /// What the kernel was started with.
    pub command_line: String,
}

pub struct Machine {
    pub processors: Processors,
    io_apic: IoApic,
    console: Console,
    channel: Channel,
    peripherals: Peripherals,
    /// In nanoseconds, as the time-stamp counter shows it.
    time: u64,
    /// The date that the guest got with its job, and the time here when it did.
    dated: Option<(SystemTime, u64)>,
    command_line: String,
    /// The first of which a process died.
    foreign_instruction: Option<Remark>,
}

fn offset_in(address: Physical, base: u64) -> Option<u32> {
    address
        .0
        .checked_sub(base)
        .filter(|&offset| offset < 4096)
        .map(|offset| offset as u32)
}

impl MachineState {
    pub(crate) fn at_power_on(command_line: String, cpus: u8) -> Self {
        Self {
            processors: Processors::new(cpus),
            command_line,
            ..Self::default()
        }
    }
}

impl Machine {
    pub fn new(state: MachineState) -> Self {
        let MachineState {
            processors,
            io_apic,
            console,
            time,
            drivers,
            command_line,
        } = state;
        let channel = Channel::new(drivers);
        let peripherals = Peripherals::default();
        Self {
            processors,
            io_apic,
            console: Console::new(console),
            channel,
            peripherals,
            time,
            command_line,
            dated: None,
            foreign_instruction: None,
        }
    }

    pub fn state(&self) -> MachineState {
        MachineState {
            processors: self.processors.clone(),
            io_apic: self.io_apic.clone(),
            console: self.console.state(),
            time: self.time,
            drivers: self.channel.drivers,
            command_line: self.command_line.clone(),
        }
    }

    /// Sends the kernel's messages to `log`, starting with those so far.
    pub fn log_to(&mut self, log: Box<dyn Write>) {
        self.console.log_to(log);
    }

    pub fn give_job(&mut self, mut job: Launch, peripherals: Peripherals) {
        job.announce_devices(peripherals.count());
        self.channel.window = job.window.clone();
        self.channel.job = Some(job);
        self.peripherals = peripherals;
    }

    /// Keeps the guest from seeing `path` of the host, and from changing where it leads.
    pub fn reserve(&self, path: &Path) {
        self.peripherals.reserve(path);
    }

    pub fn connect(&mut self, streams: Streams) {
        self.channel.streams = Some(streams);
    }

    /// Waits until the host has taken all of the command's output.
    pub fn disconnect(&mut self) -> Result<(), Error> {
        let flushed = self.peripherals.flush();
        std::mem::take(&mut self.peripherals).close();
        flushed.and(self.channel.streams.take().map_or(Ok(()), Streams::finish))
    }

    pub fn time(&self) -> u64 {
        self.time
    }

    /// Moves the clock forward, and raises the interrupts that are due.
    pub fn advance(&mut self, time: u64) {
        self.time = self.time.max(time);
        self.processors.advance(self.time);
        if self.channel.has_news() {
            self.console.ring();
        }
        if self.console.take_interrupt() {
            self.io_apic.pulse(console::IRQ, &mut self.processors);
        }
        for (line, slot) in (virtio::FIRST_IRQ..).zip(&mut self.peripherals.slots) {
            if slot.is_empty() {
                break;
            } else if slot.take_interrupt() {
                self.io_apic.pulse(line, &mut self.processors);
            }
        }
    }

    /// Gives the turn to the next CPU that has work, if there is one. The caller must make the same switch.
    pub fn pass_turn(&mut self, dma: &mut Dma) -> Result<Option<Switch>, Error> {
        let switch = self.next_in_line(dma)?;
        if let Some(switch) = &switch {
            self.processors.give_turn(switch.to);
        }
        Ok(switch)
    }

    fn next_in_line(&self, dma: &mut Dma) -> Result<Option<Switch>, Error> {
        for (to, activity) in self.processors.line() {
            let start = match activity {
                Activity::Starts { frame } => match start_up(frame, dma) {
                    Ok(start) => Some(start.into()),
                    Err(Stall::Waits) => continue,
                    Err(Stall::Fails(reason)) => return Err(Error::StartUp { cpu: to, reason }),
                },
                _ => None,
            };
            return Ok(Some(Switch { to, start }));
        }
        Ok(None)
    }

    /// What is not there reads as all ones, except that unknown MSRs read as zero.
    pub fn input(&mut self, cpu: &Cpu, input: Input) -> u64 {
        match input {
            Input::Time => self.time,
            Input::Port {
                port: protocol::PORT,
                ..
            } => self.channel.result.into(),
            Input::Port { port, .. } if console::PORTS.contains(&port) => {
                self.console.read(port).into()
            }
            Input::Port { port, .. } if pci::PORTS.contains(&port) => {
                self.peripherals.read_pci_port(port).into()
            }
            Input::Port { .. } => u32::MAX.into(),
            Input::Mmio { address, .. } => (offset_in(address, apic::BASE)
                .map(|offset| self.processors.apic().read(offset)))
            .or_else(|| offset_in(address, io_apic::BASE).map(|offset| self.io_apic.read(offset)))
            .or_else(|| self.peripherals.read(address))
            .map_or(u64::MAX, u64::from),
            Input::Msr(MSR_ARCH_CAPABILITIES) => ARCH_CAPABILITIES,
            Input::Msr(MSR_MISC_ENABLE) => FAST_STRINGS,
            Input::Msr(index) => self.processors.apic().read_msr(index),
            Input::KernelEntry | Input::Flags => 0,
            Input::HostResult => cpu.host_result(),
        }
    }

    pub fn output(&mut self, output: Output, dma: &mut Dma) -> Result<Option<Milestone>, Error> {
        match output {
            Output::Port {
                port: protocol::PORT,
                value,
                ..
            } => {
                if let (protocol::call::READ_JOB, None, Some(job)) =
                    (value, self.dated, &mut self.channel.job)
                {
                    self.dated = Some((job.date(), self.time));
                }
                return self.channel.call(value, dma);
            }
            Output::Port { port, value, .. } if console::PORTS.contains(&port) => {
                if let Some(line) = self.console.write(port, value as u8)
                    && self.foreign_instruction.is_none()
                {
                    self.foreign_instruction = Remark::foreign_instruction(line, dma);
                }
            }
            Output::Port { port, value, .. } if pci::PORTS.contains(&port) => {
                self.peripherals.write_pci_port(port, value);
            }
            Output::Port { .. } => {}
            Output::Mmio { address, value, .. } => {
                if let Some(offset) = offset_in(address, apic::BASE) {
                    self.processors.write_apic(offset, value as u32);
                    if offset == apic::END_OF_INTERRUPT_OFFSET {
                        self.peripherals.end_of_interrupt(dma);
                    }
                } else if let Some(offset) = offset_in(address, io_apic::BASE) {
                    self.io_apic
                        .write(offset, value as u32, &mut self.processors);
                } else {
                    if let Some((date, time)) = self.dated {
                        self.peripherals.set_date(date, self.time - time);
                    }
                    self.peripherals.write(address, value as u32, dma);
                }
            }
            Output::Msr { index, value } => self.processors.write_msr(index, value),
        }
        Ok(None)
    }

    /// Notes a halt. Fails if `exit` is one from which the guest never returns.
    pub fn note_exit(&mut self, cpu: &Cpu, exit: &Exit) -> Result<(), Error> {
        if matches!(exit, Exit::Halt) {
            self.processors.halt(cpu.interrupts_enabled());
        }
        match exit {
            Exit::Shutdown => Err(self.console.explain("reset itself")),
            Exit::Halt if self.processors.alive() == 0 => {
                Err(self.console.explain("halted for good"))
            }
            Exit::Unsupported(what) => Err(Error::Unsupported {
                what: what.clone(),
                rip: cpu.rip().0,
            }),
            _ => Ok(()),
        }
    }

    pub(crate) fn explain(&self, how: &'static str) -> Error {
        self.console.explain(how)
    }

    /// What the user should hear of a command that ended with `exit_code`.
    pub fn take_remarks(&mut self, exit_code: Option<u8>) -> Vec<Remark> {
        // A program that succeeds may well have looked for a library that it can do without.
        let has_failed = exit_code.is_some_and(|code| code != 0);
        let remarks = [
            self.foreign_instruction.take(),
            self.channel.missing_library.take().filter(|_| has_failed),
            self.channel.left_behind.take(),
            self.channel.unsaved.take(),
        ];
        remarks.into_iter().flatten().collect()
    }

    /// The kernel's words, if it killed a process for want of memory.
    pub fn out_of_memory_kill(&self) -> Option<String> {
        self.console.last_line_with("Out of memory: ")
    }
}
