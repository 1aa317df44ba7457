use super::*;
use crate::Event;
use tracefan_arch::{
    Frame, Physical, Virtual,
    trace::{
        Access, Batch, Buffer, Code, InterruptKind,
        compact::{
            Compact, Derived, Expander, Fragment, Geometry, Origin, Passage, Remap, TLB_ENTRIES,
            Visit,
        },
    },
};

struct Random(u64);

impl Random {
    fn below(&mut self, limit: u64) -> u64 {
        self.0 = self
            .0
            .wrapping_mul(6364136223846793005)
            .wrapping_add(1442695040888963407);
        (self.0 ^ self.0 >> 32) % limit
    }
}

fn code() -> Vec<Code> {
    let block = |number: u64| Code {
        address: Virtual((number % 2).wrapping_neg() << 40 | number << 8),
        physical: Physical((number << 20) + (number << 8) % 4096),
        user: number.is_multiple_of(2),
        bytes: [number as u8; 9].into(),
        ends: [1, 4, 9].into(),
    };
    (0..20).map(block).collect()
}

/// Records of every kind, with distances of every length and shapes that change.
fn buffer(random: &mut Random) -> Buffer {
    let mut buffer = Buffer::default();
    for _ in 0..500 {
        let block = random.below(20) as u32;
        let count = random.below(3) as u8;
        let (record, count) = match random.below(9) {
            8 => (Record::Cpu { number: count }, 0),
            0 => (Record::AddressSpace { root: Frame(block) }, 0),
            1 => (
                Record::Interrupt {
                    vector: block as u8,
                    kind: InterruptKind::Exception,
                    accesses: count,
                },
                count,
            ),
            2 => (
                Record::Repeat {
                    block,
                    iterations: block as u16,
                    backward: block < 9,
                    finished: block.is_multiple_of(2),
                    accesses: count,
                },
                count,
            ),
            _ => (
                Record::Run {
                    block,
                    instructions: 1 + block as u8 % 3,
                    accesses: 9 * u16::from(count),
                },
                9 * count,
            ),
        };
        buffer.records.push(record);
        for _ in 0..count {
            let address = Virtual(random.below(u64::MAX) >> random.below(64));
            let shape = Shape {
                size: 1 << random.below(2),
                kind: AccessKind::Modify,
                instruction: 1,
            };
            buffer.accesses.push(Access {
                address,
                physical: Physical(random.below(3) << 12 | address.offset() as u64),
                shape,
            });
        }
    }
    buffer
}

fn derived(random: &mut Random, anchors: u8) -> Derived {
    Derived {
        origin: Origin(random.below(2 + u64::from(anchors)) as u8),
        offset: (random.below(u64::MAX) as i64) >> random.below(64),
    }
}

/// A fragment in each block, with passages that leave it at each instruction. The first leaves the run open.
fn compiled() -> Compact {
    let random = &mut Random(3);
    let mut compact = Compact {
        passages: vec![Passage::default()],
        ..Compact::default()
    };
    for (code, block) in code().iter().zip(0..) {
        let shape = |instruction| Shape {
            size: 4,
            kind: AccessKind::Write,
            instruction,
        };
        compact.fragments.push(Fragment {
            block,
            user: code.user,
            first_site: 2 * block,
            accesses: (1..=3)
                .map(|step| (shape(step), derived(random, step)))
                .collect(),
        });
        compact.passages.extend((0..=3).map(|instructions| Passage {
            fragment: block,
            anchors: instructions.max(1),
            accesses: instructions,
            instructions,
            stack: derived(random, 1),
        }));
    }
    compact
}

/// Puts stays in host code between the records.
fn add_visits(buffer: &mut Buffer, random: &mut Random) {
    let mut compact = compiled();
    for records in (0..buffer.records.len()).step_by(7) {
        let entry = random.below(TLB_ENTRIES as u64) as u16;
        compact.remaps.push(Remap {
            entry,
            old: Frame(0),
            new: Frame(entry.into()),
        });
        for _ in 0..=random.below(20) {
            let number = 1 + random.below(compact.passages.len() as u64 - 1);
            let anchors = compact.passages[number as usize].anchors;
            compact.taken.push(number as u32);
            compact
                .distances
                .extend((0..anchors).map(|_| derived(random, 0).offset as u64));
        }
        compact.visits.push(Visit {
            records,
            remaps: compact.remaps.len(),
            stack_moved: random.below(3) as i64 - 1,
            taken: compact.taken.len(),
        });
    }
    buffer.compact = compact;
}

fn describe(batch: Batch, into: &mut Vec<String>) {
    crate::Batch::new(batch, &[], None).for_each(|event: Event| into.push(format!("{event:?}")));
}

fn encoded(random: &mut Random) -> ([Vec<u8>; STREAMS], Vec<String>) {
    let mut encoder = Encoder::new();
    let mut expander = Expander::new(Geometry::OF_THE_CPU);
    let code = code();
    let mut events = Vec::new();
    for generation in [0, 0, 1, 1] {
        let mut buffer = buffer(random);
        add_visits(&mut buffer, random);
        let batch = Batch {
            buffer: &buffer,
            code: &code,
            generation,
        };
        encoder.encode(batch);
        let expanded = expander.expand(&buffer).unwrap();
        describe(
            Batch {
                buffer: &expanded,
                ..batch
            },
            &mut events,
        );
    }
    (encoder.streams, events)
}

#[test]
fn what_is_encoded_is_decoded() {
    let (streams, expected) = encoded(&mut Random(1));
    let mut events = Vec::new();
    let mut take = |batch: Batch| {
        describe(batch, &mut events);
        Ok::<(), ()>(())
    };
    assert_eq!(
        Decoder::new(Geometry::OF_THE_CPU).decode(&streams, None, &mut take),
        Some(Ok(()))
    );
    assert!(events == expected);
}

#[test]
fn a_block_of_too_many_instructions_is_refused() {
    let accepted = [48, 49].map(|count| {
        let mut streams: [Vec<u8>; STREAMS] = Default::default();
        streams[FLOW] = vec![NEW_BLOCK];
        streams[DEFINITIONS] = [vec![0, 0, 0, count], vec![1; 2 * usize::from(count)]].concat();
        Decoder::new(Geometry::OF_THE_CPU)
            .decode(&streams, None, &mut |_| Ok::<(), ()>(()))
            .is_some()
    });
    assert_eq!(accepted, [true, false]);
}

#[test]
fn forged_streams_are_refused_or_read_without_a_panic() {
    let mut random = Random(2);
    let (streams, _) = encoded(&mut random);
    let refused = (0..2000).filter(|_| {
        let mut forged = streams.clone();
        let stream = &mut forged[random.below(STREAMS as u64) as usize];
        let at = random.below(stream.len() as u64) as usize;
        stream[at] = random.below(256) as u8;
        let mut take = |batch: Batch| {
            crate::Batch::new(batch, &[], None).for_each(|event| _ = std::hint::black_box(event));
            Ok::<(), ()>(())
        };
        Decoder::new(Geometry::OF_THE_CPU)
            .decode(&forged, None, &mut take)
            .is_none()
    });
    assert!((1..2000).contains(&refused.count()));
}
