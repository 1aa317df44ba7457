//! Runs a guest that is not being recorded. Time is counted in steps and waits are skipped, so a boot
//! takes as long as its instructions do.

use crate::{Dma, Error, Machine, Milestone};
use tracefan_cpu::{Cpu, Exit, Input};

/// A look at the clock takes this many nanoseconds, which shortens delay loops.
const CLOCK_READ: u64 = 500;
const SLICE: u64 = 20_000;

/// How long a guest may take to reach a milestone.
pub struct VirtualTime {
    pub max_steps: u64,
}

impl VirtualTime {
    /// Longer than any timeout of a boot.
    const MAX_IDLE: u64 = 300_000_000_000;

    pub fn run_until(
        &self,
        goal: Milestone,
        cpu: &mut Cpu,
        machine: &mut Machine,
    ) -> Result<(), Error> {
        let first_step = cpu.steps();
        let mut idle = 0;
        let mut journal = Vec::new();
        loop {
            if cpu.is_interruptible()
                && let Some(vector) = machine.take_interrupt()
            {
                cpu.interrupt(vector);
            }
            let before = cpu.steps();
            let exit = cpu.run(if machine.has_interrupt() { 1 } else { SLICE });
            machine.check_alive(cpu, &exit)?;
            machine.advance(machine.time() + (cpu.steps() - before));
            match exit {
                Exit::Input(input) => {
                    machine.advance(
                        machine.time() + if input == Input::Time { CLOCK_READ } else { 0 },
                    );
                    cpu.answer(machine.input(cpu, input));
                }
                Exit::Output(output) => {
                    journal.clear();
                    if machine.output(output, &mut Dma::new(cpu, &mut journal))? == Some(goal) {
                        return Ok(());
                    }
                }
                Exit::Halt if !machine.has_interrupt() => {
                    let wait = machine
                        .deadline()
                        .map_or(u64::MAX, |deadline| deadline.saturating_sub(machine.time()));
                    idle = wait.saturating_add(idle);
                    if idle > Self::MAX_IDLE {
                        return Err(machine.explain("waits for something that never comes"));
                    }
                    machine.advance(machine.time() + wait);
                }
                _ => {}
            }
            if cpu.steps() - first_step > self.max_steps {
                return Err(machine.explain("did not start in time"));
            }
        }
    }
}
