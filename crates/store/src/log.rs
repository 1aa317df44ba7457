//! The coding of the event log.
//!
//! A guest can read the clock or enter its kernel millions of times in a second. Those two events have a short
//! form of fixed layout, and all others are bincode.
//!
//! The log is one event after another, the last of them `End`. Each starts with a byte:
//!
//! | Byte | Event | Then |
//! |---|---|---|
//! | 0 | any | an `Event` |
//! | 1 | a read of the time | u32 steps since the last event, u64 RIP, 17 bytes of register digests, u64 time |
//! | 2 | an entry into the kernel | the same without the time |
//! | 3 | a landmark | u64 nanoseconds of work since the last event, and an `Event` |

use crate::{Distance, Event, EventKind, Fingerprint, file};
use tracefan_arch::{Input, Virtual};

// The first byte of an event.
const GENERAL: u8 = 0;
const TIME: u8 = 1;
const KERNEL_ENTRY: u8 = 2;
const LANDMARK: u8 = 3;

/// In bytes: about that of an entry into the kernel.
pub(crate) const SHORTEST_EVENT: u64 = 30;

/// The log of the open interval.
#[derive(Default)]
pub struct LogWriter {
    pub(crate) bytes: Vec<u8>,
    pub(crate) events: u64,
}

impl LogWriter {
    /// An interval is cut early rather than let its log grow beyond this.
    const FULL: usize = 32 << 20;

    #[inline]
    pub fn push(&mut self, event: &Event) {
        self.events += 1;
        let short_steps = match event.distance {
            Distance::Steps(steps) => u32::try_from(steps).ok(),
            Distance::Native { .. } => None,
        };
        match (&event.kind, short_steps) {
            (
                &EventKind::Input {
                    input: Input::Time,
                    value,
                },
                Some(steps),
            ) => {
                self.push_short(TIME, steps, &event.fingerprint);
                self.bytes.extend_from_slice(&value.to_le_bytes());
            }
            (
                EventKind::Input {
                    input: Input::KernelEntry,
                    value: 0,
                },
                Some(steps),
            ) => {
                self.push_short(KERNEL_ENTRY, steps, &event.fingerprint);
            }
            (EventKind::Landmark(landmark), _) => {
                self.bytes.push(LANDMARK);
                self.bytes.extend_from_slice(&landmark.work.to_le_bytes());
                file::encode_into(event, &mut self.bytes);
            }
            _ => {
                self.bytes.push(GENERAL);
                file::encode_into(event, &mut self.bytes);
            }
        }
    }

    #[inline]
    fn push_short(&mut self, form: u8, steps: u32, fingerprint: &Fingerprint) {
        self.bytes.push(form);
        self.bytes.extend_from_slice(&steps.to_le_bytes());
        self.bytes
            .extend_from_slice(&fingerprint.rip.0.to_le_bytes());
        self.bytes.extend_from_slice(&fingerprint.gpr);
        self.bytes.push(fingerprint.fpu);
    }

    /// Adds the events of `later`.
    pub fn append(&mut self, later: &LogWriter) {
        self.bytes.extend(&later.bytes);
        self.events += later.events;
    }

    /// Keeps its memory.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.events = 0;
    }

    pub fn is_full(&self) -> bool {
        self.bytes.len() >= Self::FULL
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

fn take<const N: usize>(log: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = log.split_first_chunk()?;
    *log = rest;
    Some(*first)
}

fn read_landmark(log: &mut &[u8]) -> Option<Event> {
    let work = u64::from_le_bytes(take(log)?);
    let mut event: Event = file::decode(log).ok()?;
    let EventKind::Landmark(landmark) = &mut event.kind else {
        return None;
    };
    landmark.work = work;
    Some(event)
}

/// Takes one event from the front of a log. `None` if there is none, or it is invalid.
#[inline]
pub fn read_event(log: &mut &[u8]) -> Option<Event> {
    let [form] = take(log)?;
    if form == GENERAL {
        return file::decode(log).ok();
    } else if form == LANDMARK {
        return read_landmark(log);
    }
    let steps = u32::from_le_bytes(take(log)?);
    let fingerprint = Fingerprint {
        rip: Virtual(u64::from_le_bytes(take(log)?)),
        gpr: take(log)?,
        fpu: u8::from_le_bytes(take(log)?),
    };
    let (input, value) = match form {
        TIME => (Input::Time, u64::from_le_bytes(take(log)?)),
        KERNEL_ENTRY => (Input::KernelEntry, 0),
        _ => return None,
    };
    Some(Event {
        distance: Distance::Steps(steps.into()),
        fingerprint,
        kind: EventKind::Input { input, value },
    })
}
