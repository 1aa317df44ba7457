//! Tests that verification notices a consumer whose memory has been spoiled.

use crate::{
    Failure, Interval, Load, Recording,
    consumer::{Consumer, Skips},
    interval::Plan,
};
use tracefan_cpu::{Cpu, Frame, PAGE_SIZE};

/// Why the intervals of a fixture fail on a CPU that `prepare` has broken.
fn differences(prepare: fn(&mut Cpu)) -> Vec<String> {
    let fixture = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../tests/fixtures/version-2"
    );
    let recording = Recording::open(fixture).unwrap();
    let difference = |interval| {
        let plan = Plan::read(&recording, Interval(interval)).unwrap();
        let mut consumer = Consumer::new(&plan, Load::Sparse, None).unwrap();
        prepare(&mut consumer.cpu);
        match consumer.finish(&Skips::new()).err()? {
            Failure::Diverged(divergence) => Some(divergence.difference),
            other => panic!("{other}"),
        }
    };
    recording.range().unwrap().filter_map(difference).collect()
}

/// Changes the last byte of an instruction wherever it lies in memory.
fn spoil(cpu: &mut Cpu, instruction: &[u8]) {
    for frame in (0..cpu.ram().layout().frame_limit() as u32).map(Frame) {
        let page = cpu.ram().page(frame);
        if page != [0; PAGE_SIZE]
            && let Some(offset) = page
                .windows(instruction.len())
                .position(|it| it == instruction)
        {
            assert!(cpu.write_physical(frame.at(offset + instruction.len() - 1), &[1]));
        }
    }
}

#[test]
fn a_wrong_register_is_named() {
    // mov esi, 1
    let differences = differences(|cpu| spoil(cpu, &[0xbe, 1, 0, 0, 0]));
    assert!(differences[0].starts_with("rsi is "), "{differences:?}");
}

#[test]
fn a_wrong_byte_that_nothing_reads_is_found_at_the_checkpoint() {
    let differences = differences(|cpu| {
        let behind_the_data = tracefan_cpu::Physical(0x1000_aff8);
        assert!(cpu.write_physical(behind_the_data, &[1]));
    });
    assert_eq!(differences.len(), 6);
    for difference in differences {
        assert!(
            difference.contains("page 0x1000a000 differs"),
            "{difference}"
        );
    }
}
