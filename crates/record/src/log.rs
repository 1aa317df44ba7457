//! Writes events into the open interval's log, each with its distance from the one before.

use std::time::{Duration, Instant};
use tracefan_cpu::{ARITHMETIC_FLAGS, Cpu};
use tracefan_machine::Transfer;
use tracefan_store::{Distance, Event, EventKind, Fingerprint, LogWriter};

pub(crate) struct Log {
    pub writer: LogWriter,
    /// The CPU's step count at the last event.
    steps: u64,
    /// If native code has run since: from when on, and for how long.
    native: Option<(Instant, Duration)>,
}

impl Log {
    pub fn new(cpu: &Cpu) -> Self {
        Self {
            writer: LogWriter::default(),
            steps: cpu.steps(),
            native: None,
        }
    }

    /// `None` while a step count still says where the CPU is.
    pub fn uncounted_since(&self) -> Option<Instant> {
        self.native.map(|(since, _)| since)
    }

    pub fn ran_natively(&mut self, start: Instant, time: Duration) {
        self.native.get_or_insert((start, Duration::ZERO)).1 += time;
    }

    /// Logs an event at the CPU's present place.
    pub fn push(&mut self, cpu: &Cpu, kind: EventKind) {
        let steps = cpu.steps() - std::mem::replace(&mut self.steps, cpu.steps());
        let distance = match self.native.take() {
            None => Distance::Steps(steps),
            Some((_, time)) => {
                let recognisable = matches!(
                    kind,
                    EventKind::Input { .. } | EventKind::Output(_) | EventKind::Landmark(_)
                );
                assert!(
                    recognisable,
                    "a consumer could not find {kind} after native execution"
                );
                let arithmetic_flags = (cpu.rflags() & ARITHMETIC_FLAGS) as u16;
                Distance::Native {
                    counted_steps: 0,
                    interpreted_steps: steps,
                    nanoseconds: time.as_nanos() as u64,
                    arithmetic_flags,
                }
            }
        };
        self.writer.push(&Event {
            distance,
            fingerprint: Fingerprint::of(cpu),
            kind,
        });
    }

    pub fn push_transfers(&mut self, cpu: &Cpu, transfers: impl Iterator<Item = Transfer>) {
        for transfer in transfers {
            let kind = match transfer {
                Transfer::Read {
                    address,
                    len,
                    digest,
                } => EventKind::DeviceRead {
                    address,
                    len,
                    digest,
                },
                Transfer::Write { address, bytes } => EventKind::DeviceWrite { address, bytes },
            };
            self.push(cpu, kind);
        }
    }
}
