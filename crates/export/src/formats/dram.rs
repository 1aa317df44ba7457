//! What passes the caches, for DRAMsim3 and both versions of Ramulator.

use super::Writer;
use crate::step::Step;
use std::io::{self, Write};
use tracefan_analyses::cache::{Config, Hierarchy};
use tracefan_replay::Event;

#[derive(Clone, Copy)]
pub enum Dialect {
    DramSim3,
    Ramulator,
    Ramulator2,
}

pub struct Dram<W> {
    output: W,
    caches: Hierarchy,
    dialect: Dialect,
    cycle: u64,
    requests: Vec<(u64, bool)>,
}

impl<W> Dram<W> {
    pub fn new(output: W, config: &Config, dialect: Dialect) -> Self {
        Self {
            output,
            caches: Hierarchy::new(config),
            dialect,
            cycle: 0,
            requests: Vec::new(),
        }
    }
}

impl<W: Write> Writer for Dram<W> {
    fn write(&mut self, step: &Step) -> io::Result<()> {
        for event in [step.event]
            .into_iter()
            .chain(step.accesses.iter().copied().map(Event::Access))
        {
            self.caches.observe(event, &mut |address, write| {
                self.requests.push((address, write))
            });
        }
        let (output, cycle) = (&mut self.output, self.cycle);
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
