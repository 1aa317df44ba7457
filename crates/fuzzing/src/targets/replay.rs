//! The log's reader, and the consumer that acts on what it reads.

use crate::{
    Sample,
    choices::Choices,
    forge::{decode, encode},
    guest::RAM_BYTES,
    read,
};
use tracefan_cpu::{Frame, Physical};
use tracefan_replay::{Interval, Load};
use tracefan_store::{Cover, Distance, Event, EventKind, IntervalStats, LogWriter, read_event};

fn address(choices: &mut Choices) -> Physical {
    Physical(if choices.one_in(2) {
        choices.number()
    } else {
        choices.below(RAM_BYTES as usize + 1) as u64
    })
}

fn kind(events: &[Event], choices: &mut Choices) -> EventKind {
    let mut kind = events[choices.below(events.len())].kind.clone();
    match &mut kind {
        EventKind::Input { value, .. } => *value = choices.number(),
        EventKind::Interrupt { vector } => *vector = choices.any(),
        EventKind::DeviceRead {
            address: at, len, ..
        } => (*at, *len) = (address(choices), choices.number() as u32),
        EventKind::DeviceWrite { address: at, bytes } => {
            (*at, *bytes) = (address(choices), choices.bytes(32))
        }
        EventKind::Landmark(landmark) => match choices.below(4) {
            3 => landmark.cover = choices.pick(&[Cover::Stack, Cover::Seen, Cover::Checkpoint]),
            0 => (landmark.witnesses, landmark.pages) = Default::default(),
            1 => landmark.witnesses.push((address(choices), 0)),
            _ => landmark.pages.push((Frame(choices.number() as u32), 0)),
        },
        EventKind::Switch(switch) => switch.to = choices.any(),
        EventKind::Output(_) | EventKind::Pause | EventKind::End => {}
    }
    kind
}

fn change_event(events: &mut Vec<Event>, choices: &mut Choices) {
    let place = choices.below(events.len());
    let other = choices.below(events.len());
    match choices.below(7) {
        0 => events[place].kind = kind(events, choices),
        1 => events[place].distance = Distance::Steps(choices.number()),
        2 => {
            events[place].distance = Distance::Native {
                counted_steps: choices.number(),
                interpreted_steps: choices.number(),
                nanoseconds: choices.below(1000) as u64,
                arithmetic_flags: choices.any(),
            }
        }
        3 => events.swap(place, other),
        4 => drop(events.remove(place)),
        // At the place of its neighbour, so that it passes the check of the registers.
        _ => {
            let kind = kind(events, choices);
            let fingerprint = events[place].fingerprint;
            events.insert(
                place + 1,
                Event {
                    distance: Distance::Steps(0),
                    fingerprint,
                    kind,
                },
            );
        }
    }
}

fn change_interval(sections: &mut [Vec<u8>], choices: &mut Choices) {
    let [stats, working_set, log] = sections else {
        panic!("an interval has three sections")
    };
    // The duration stays: an interval that claims hours may take hours.
    *stats = encode(&IntervalStats {
        native: choices.number(),
        crossings: choices.number(),
        interpreted_steps: choices.number(),
        working_set_frames: choices.number(),
        changed_frames: choices.number(),
        ..decode(&mut &stats[..]).unwrap()
    });
    let mut rest = &log[..];
    let mut events = std::iter::from_fn(|| read_event(&mut rest)).collect();
    for _ in 0..choices.below(4) {
        change_event(&mut events, choices);
    }
    let mut writer = LogWriter::default();
    for event in &events {
        writer.push(event);
    }
    *log = writer.bytes().to_vec();
    for section in [working_set, log] {
        if choices.one_in(8) {
            choices.edit(section);
        }
    }
}

/// Forges an interval and its checkpoints under valid checksums. Its replay must end with a verdict.
pub fn replay(data: &[u8]) -> bool {
    let mut sample = Sample::intact();
    let choices = &mut Choices::new(data);
    let load = choices.pick(&[Load::Sparse, Load::Full]);
    for name in ["checkpoints/00000000", "checkpoints/00000001"] {
        if choices.one_in(3) {
            sample.change_checkpoint(name, choices);
        }
    }
    sample.change_sections("intervals/00000000", choices, change_interval);
    read::replay(sample.write().path(), Interval(0), load).is_ok()
}
