//! What passes the caches, for DRAMsim3 and Ramulator.

use super::Writer;
use crate::step::Step;
use std::io::{self, Write};
use tracefan_analyses::cache::{Config, Hierarchy};
use tracefan_replay::Event;

pub struct Dram<W> {
    output: W,
    caches: Hierarchy,
    /// DRAMsim3 wants a cycle, and Ramulator none.
    timed: bool,
    cycle: u64,
    requests: Vec<(u64, bool)>,
}

impl<W> Dram<W> {
    pub fn new(output: W, config: &Config, timed: bool) -> Self {
        Self {
            output,
            caches: Hierarchy::new(config),
            timed,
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
        for (address, write) in self.requests.drain(..) {
            if self.timed {
                writeln!(
                    self.output,
                    "{address:#X} {} {}",
                    if write { "WRITE" } else { "READ" },
                    self.cycle
                )?;
            } else {
                writeln!(
                    self.output,
                    "{address:#X} {}",
                    if write { 'W' } else { 'R' }
                )?;
            }
        }
        self.cycle += u64::from(step.completes());
        Ok(())
    }
}
