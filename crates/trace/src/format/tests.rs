use super::*;
use crate::Event;
use tracefan_arch::{
    Frame, Physical, Virtual,
    trace::{Access, Batch, Buffer, Code, InterruptKind},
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
        let (block, count) = (random.below(20) as u32, random.below(3) as u8);
        let (record, count) = match random.below(8) {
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
                    finished: block % 2 == 0,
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

fn describe(batch: Batch, into: &mut Vec<String>) {
    crate::Batch::from(batch).for_each(|event: Event| into.push(format!("{event:?}")));
}

fn encoded(random: &mut Random) -> ([Vec<u8>; STREAMS], Vec<String>) {
    let (mut encoder, code, mut events) = (Encoder::new(), code(), Vec::new());
    for generation in [0, 0, 1, 1] {
        let batch = Batch {
            buffer: &buffer(random),
            code: &code,
            generation,
        };
        describe(batch, &mut events);
        encoder.encode(batch);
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
        Decoder::new().decode(&streams, None, &mut take),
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
        Decoder::new()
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
            crate::Batch::from(batch).for_each(|event| _ = std::hint::black_box(event));
            Ok::<(), ()>(())
        };
        Decoder::new().decode(&forged, None, &mut take).is_none()
    });
    assert!((1..2000).contains(&refused.count()));
}
