//! Recognises the state of a landmark.

use tracefan_cpu::{Cpu, PAGE_SIZE};
use tracefan_store::Landmark;
use xxhash_rust::xxh3::xxh3_64;

/// Whether the CPU, which stands at the landmark's RIP, is in its state. The cheap tests come first.
pub(crate) fn matches(landmark: &Landmark, cpu: &mut Cpu) -> bool {
    *cpu.gpr() == landmark.gpr
        && landmark.witnesses.iter().all(|&(address, value)| {
            let mut word = [0; 8];
            cpu.read_physical(address, &mut word) && word == value.to_le_bytes()
        })
        && cpu.fpu().digest() == landmark.fpu_digest
        && landmark.pages.iter().all(|&(frame, digest)| {
            let mut page = [0; PAGE_SIZE];
            cpu.read_physical(frame.start(), &mut page) && xxh3_64(&page) == digest
        })
}
