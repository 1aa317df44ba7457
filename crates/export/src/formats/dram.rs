//! What passes the caches, for DRAMsim3 and both versions of Ramulator.

use super::Writer;
use std::io::{self, Write};
use tracefan_analyses::cache::{Config, Hierarchy};
use tracefan_replay::Event;
use tracefan_stream::step::Step;

#[derive(Clone, Copy)]
pub enum Dialect {
    DramSim3,
    Ramulator,
    Ramulator2,
}

pub struct Dram {
    caches: Hierarchy,
    dialect: Dialect,
    cycle: u64,
    requests: Vec<(u64, bool)>,
}

impl Dram {
    pub fn new(config: &Config, dialect: Dialect) -> Self {
        Self {
            caches: Hierarchy::new(config),
            dialect,
            cycle: 0,
            requests: Vec::new(),
        }
    }
}

impl Writer for Dram {
    fn write(&mut self, step: &Step, output: &mut Vec<u8>) -> io::Result<()> {
        if step.cpu_changed
            && let Some(cpu) = step.cpu
        {
            self.caches.switch_cpu(cpu);
        }
        let mut request = |address, write| self.requests.push((address, write));
        if let Some(instruction) = step.instruction() {
            self.caches
                .observe(Event::Instruction(instruction), &mut request);
        }
        for &access in step.accesses {
            self.caches.observe(Event::Access(access), &mut request);
        }
        let cycle = self.cycle;
        for (address, write) in self.requests.drain(..) {
            match (self.dialect, write) {
                (Dialect::DramSim3, false) => writeln!(output, "{address:#X} READ {cycle}"),
                (Dialect::DramSim3, true) => writeln!(output, "{address:#X} WRITE {cycle}"),
                (Dialect::Ramulator, false) => writeln!(output, "{address:#X} R"),
                (Dialect::Ramulator, true) => writeln!(output, "{address:#X} W"),
                (Dialect::Ramulator2, false) => writeln!(output, "LD {address:#X}"),
                (Dialect::Ramulator2, true) => writeln!(output, "ST {address:#X}"),
            }?;
        }
        self.cycle += u64::from(step.completes());
        Ok(())
    }
}
