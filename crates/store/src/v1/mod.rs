//! The stored types of format version 1, and their way into today's.
//!
//! Bincode stores fields and variants by position, so nothing in this module may be added, removed or
//! reordered, and it must not name a type that can change. Only the conversions follow the rest of the code.

mod event;

pub(crate) use event::Event;

use crate::{pages::PageRef, registers::Registers};
use serde::Deserialize;
use tracefan_arch::{Behaviour, Revision};

/// Version 1 does not store it, since it was always this one.
const KERNEL_COMMAND_LINE: &str = "console=ttyS0 earlycon=uart8250,io,0x3f8 panic=-1 oops=panic reboot=t \
    mitigations=off tsc=reliable no_timer_check nowatchdog pci=off 8250.nr_uarts=1 cryptomgr.notests audit=0 nokaslr";

/// It has one CPU.
pub(crate) type Checkpoint = (Registers, Vec<PageRef>);

#[derive(Deserialize)]
enum Model {
    V2,
    V3,
}

#[derive(Deserialize)]
enum Engine {
    Kvm,
    Interpreter,
}

#[derive(Deserialize)]
pub(crate) struct Header {
    model: Model,
    memory_bytes: u64,
    engine: Engine,
    interval: u64,
    command: Vec<String>,
    kernel: String,
    host_cpu: String,
}

impl From<Header> for crate::Header {
    fn from(old: Header) -> Self {
        Self {
            model: match old.model {
                Model::V2 => tracefan_arch::Model::V2,
                Model::V3 => tracefan_arch::Model::V3,
            },
            behaviour: Behaviour {
                revision: Revision::First,
                ..Behaviour::default()
            },
            cpus: 1,
            memory_bytes: old.memory_bytes,
            engine: match old.engine {
                Engine::Kvm => crate::Engine::Kvm,
                Engine::Interpreter => crate::Engine::Interpreter,
            },
            interval: old.interval,
            command: old.command,
            kernel: old.kernel,
            kernel_command_line: KERNEL_COMMAND_LINE.into(),
            host_cpu: old.host_cpu,
            clock: crate::Clock::Host,
            cycle_picoseconds: 0,
        }
    }
}

#[derive(Deserialize)]
pub(crate) struct IntervalStats {
    start: u64,
    duration: u64,
    native: u64,
    idle: u64,
    pause: u64,
    copy: u64,
    interpreted_steps: u64,
    crossings: u64,
    events: u64,
    log_bytes: u64,
    working_set_frames: u64,
    changed_frames: u64,
    page_bytes: u64,
}

impl From<IntervalStats> for crate::IntervalStats {
    fn from(old: IntervalStats) -> Self {
        Self {
            start: old.start,
            duration: old.duration,
            native: old.native,
            idle: old.idle,
            pause: old.pause,
            copy: old.copy,
            interpreted_steps: old.interpreted_steps,
            crossings: old.crossings,
            events: old.events,
            log_bytes: old.log_bytes,
            working_set_frames: old.working_set_frames,
            changed_frames: old.changed_frames,
            page_bytes: old.page_bytes,
            guest_time: old.duration,
            work: 0,
            // About 50 µs of each crossing counted as native time.
            native_work: (old
                .native
                .saturating_sub(old.crossings.saturating_mul(50_000)))
            .max(old.native / 4),
        }
    }
}

#[derive(Deserialize)]
pub(crate) struct Receipt {
    failure: Option<String>,
    instructions: u64,
    sparse_misses: u64,
    resolved_landmarks: u64,
    trace_bytes: Option<u64>,
}

impl From<Receipt> for crate::Receipt {
    fn from(old: Receipt) -> Self {
        Self {
            failure: old.failure,
            instructions: old.instructions,
            sparse_misses: old.sparse_misses,
            resolved_landmarks: old.resolved_landmarks,
            trace_bytes: old.trace_bytes,
            node: None,
        }
    }
}
