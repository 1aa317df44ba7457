//! Guest memory as devices see it. Every access is journalled, because consumers have no devices.

use tracefan_cpu::{Cpu, PAGE_SIZE, Physical, Virtual};

/// A consumer checks no longer read than this.
const MAX_READ: usize = 1 << 20;

#[derive(Debug)]
pub enum Transfer {
    Read {
        address: Physical,
        len: u32,
        digest: u64,
    },
    Write {
        address: Physical,
        bytes: Vec<u8>,
    },
}

pub struct Dma<'a> {
    pub(crate) cpu: &'a mut Cpu,
    journal: &'a mut Vec<Transfer>,
}

impl<'a> Dma<'a> {
    pub fn new(cpu: &'a mut Cpu, journal: &'a mut Vec<Transfer>) -> Self {
        Self { cpu, journal }
    }

    /// `None` unless the whole range is RAM.
    pub(crate) fn read(&mut self, mut address: Physical, into: &mut [u8]) -> Option<()> {
        for part in into.chunks_mut(MAX_READ) {
            self.cpu.read_physical(address, part).then_some(())?;
            let digest = xxhash_rust::xxh3::xxh3_64(part);
            self.journal.push(Transfer::Read {
                address,
                len: part.len() as u32,
                digest,
            });
            address.0 += part.len() as u64;
        }
        Some(())
    }

    /// `None` unless the whole range is RAM.
    pub(crate) fn write(&mut self, address: Physical, bytes: &[u8]) -> Option<()> {
        self.cpu.write_physical(address, bytes).then(|| {
            self.journal.push(Transfer::Write {
                address,
                bytes: bytes.into(),
            })
        })
    }

    /// The physical pages behind `len` bytes of the current address space, which start at a page border.
    pub(crate) fn pages(&mut self, start: Virtual, len: usize) -> Option<Vec<Physical>> {
        (0..len)
            .step_by(PAGE_SIZE)
            .map(|offset| self.cpu.probe(start.page().wrapping_add(offset as i64)))
            .collect()
    }
}
