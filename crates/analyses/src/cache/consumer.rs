//! A consumer's share of the simulation: it leaves out the uses that are sure to hit in a first level.

use super::{
    Config,
    batches::{Batches, Fronts},
    front::{Front, Passes},
    hierarchy::{ROUTES, SHARED, address_space},
    step::{Step, Use},
};
use crate::queue::{Queue, QueueWriter};
use tracefan_trace::{AnalysisError, Batch, Error, Observer, blocks::Record};

/// Indices into [`ROUTES`].
const FETCHED_LINES: usize = 0;
const DATA_LINES: usize = 2;

fn fronts(config: &Config, is_warm: bool) -> Fronts {
    std::array::from_fn(|index| {
        let route = ROUTES[index];
        // A write also reaches the instruction caches of other CPUs.
        let is_seen = route.iter().any(|&level| config.levels[level].is_some())
            || index == DATA_LINES && config.levels[..SHARED].iter().any(Option::is_some);
        let passes = match config.levels[route[0]] {
            Some(geometry) if is_warm => Passes::Misses(geometry),
            Some(_) => Passes::Changes,
            None if is_seen => Passes::All,
            None => Passes::Nothing,
        };
        Front::new(index as u8, passes)
    })
}

pub struct Simulator {
    config: Config,
    /// How many more instructions the merge simulates in full.
    warm_up: u64,
    /// Up to the highest that has run.
    cpus: Vec<Fronts>,
    running: usize,
    is_counting: bool,
    batches: Batches,
    steps: QueueWriter<Step>,
}

/// What the use of a line by the `running` CPU does to the others.
fn share(cpus: &mut [Fronts], running: usize, used: Use) {
    if ![FETCHED_LINES, DATA_LINES].contains(&used.route.into()) {
        return;
    }
    for (_, other) in cpus.iter_mut().enumerate().filter(|(it, _)| *it != running) {
        other[DATA_LINES].share(used.key, used.write);
        if used.write {
            other[FETCHED_LINES].share(used.key, true);
        }
    }
}

impl Simulator {
    pub fn new(config: Config, warm_up: u64) -> Result<Self, Error> {
        let mut steps = QueueWriter::new()?;
        steps.push(&Step::Counting(false))?;
        Ok(Self {
            config,
            warm_up,
            cpus: vec![fronts(&config, warm_up == 0)],
            running: 0,
            is_counting: false,
            batches: Batches::new(config.line_bytes.ilog2()),
            steps,
        })
    }

    fn tell_hits(&mut self) -> Result<(), Error> {
        for (route, front) in (0..).zip(&mut self.cpus[self.running]) {
            let count = front.take_hits();
            if count > 0 && self.is_counting {
                self.steps.push(&Step::Hits { route, count })?;
            }
        }
        Ok(())
    }

    fn tell_misses(&mut self) -> Result<(), Error> {
        for used in self.batches.drain() {
            share(&mut self.cpus, self.running, used);
            self.steps.push(&Step::Use(used))?;
        }
        Ok(())
    }

    fn set_counting(&mut self, is_counting: bool) -> Result<(), Error> {
        if is_counting == self.is_counting {
            return Ok(());
        }
        self.tell_hits()?;
        self.is_counting = is_counting;
        self.steps.push(&Step::Counting(is_counting))
    }

    fn switch_cpu(&mut self, number: u8) -> Result<(), Error> {
        self.tell_hits()?;
        self.running = number.into();
        while self.cpus.len() <= self.running {
            self.cpus.push(fronts(&self.config, self.warm_up == 0));
        }
        self.steps.push(&Step::Cpu(number))
    }

    fn simulate(&mut self, batch: Batch, is_counted: bool) -> Result<(), Error> {
        self.set_counting(is_counted)?;
        let mut records = batch.records();
        loop {
            self.batches
                .observe_runs(&mut self.cpus[self.running], &mut records);
            self.tell_misses()?;
            let fronts = &mut self.cpus[self.running];
            match records.next() {
                Some(Record::Repeat(repeat)) => self.batches.observe_repeat(fronts, repeat),
                Some(Record::Interrupt(it)) => self.batches.observe_accesses(fronts, it.accesses()),
                Some(Record::AddressSpace { root, .. }) => {
                    self.batches.address_space = address_space(root)
                }
                Some(Record::Cpu { number, .. }) => self.switch_cpu(number)?,
                Some(_) => {}
                None => break,
            }
            self.tell_misses()?;
        }
        if self.warm_up > 0 {
            self.warm_up = self.warm_up.saturating_sub(batch.instructions());
            if self.warm_up == 0 {
                self.tell_hits()?;
                self.cpus.fill_with(|| fronts(&self.config, true));
            }
        }
        Ok(())
    }
}

impl Observer for Simulator {
    type Part = Queue<Step>;

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        Ok(self.simulate(batch, true)?)
    }

    fn pass_over(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        Ok(self.simulate(batch, false)?)
    }

    fn finish(mut self) -> Result<Queue<Step>, AnalysisError> {
        self.set_counting(false)?;
        for (number, fronts) in (0..).zip(&self.cpus) {
            if self.cpus.len() > 1 {
                self.steps.push(&Step::Cpu(number))?;
            }
            for used in fronts.iter().flat_map(Front::in_order) {
                self.steps.push(&Step::Use(used))?;
            }
        }
        Ok(self.steps.finish()?)
    }
}
