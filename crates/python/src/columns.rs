//! From a chunk to columns, with the rows of the Parquet export: one for each fetch and each data access.

use crate::{
    names::{Location, Names, News},
    reader::Order,
};
use std::io;
use tracefan_replay::AccessKind;
use tracefan_stream::{
    chunk::{Chunk, Part},
    step::{Action, Step, as_number},
};

/// As `Kind` in `_batch.py`.
const FETCH: u8 = 0;
const READ: u8 = 1;
const WRITE: u8 = 2;
const MODIFY: u8 = 3;

#[derive(Default)]
pub struct Columns {
    pub instruction: Vec<u64>,
    pub interval: Vec<u32>,
    pub task: Vec<u32>,
    pub cpu: Vec<u8>,
    pub kernel: Vec<bool>,
    pub ip: Vec<u64>,
    pub kind: Vec<u8>,
    pub address: Vec<u64>,
    pub physical: Vec<u64>,
    pub size: Vec<u16>,
    /// These three exist only if they were asked for.
    pub value: Option<Vec<u64>>,
    pub symbol: Option<Vec<u32>>,
    pub line: Option<Vec<u32>>,
    pub news: News,
}

/// What the rows of one step share.
#[derive(Clone, Copy, Default)]
struct Origin {
    instruction: u64,
    interval: u32,
    task: u32,
    cpu: u8,
    is_kernel: bool,
    ip: u64,
    symbol: u32,
    line: u32,
}

fn instructions(chunk: &Chunk) -> usize {
    let completed = |part| match part {
        Part::Run(run) => run.instructions.len(),
        Part::Repeat { is_finished, .. } => usize::from(is_finished),
        _ => 0,
    };
    chunk.parts().map(completed).sum()
}

impl Columns {
    fn with_capacity(rows: usize, order: &Order) -> Self {
        Self {
            instruction: Vec::with_capacity(rows),
            interval: Vec::with_capacity(rows),
            task: Vec::with_capacity(rows),
            cpu: Vec::with_capacity(rows),
            kernel: Vec::with_capacity(rows),
            ip: Vec::with_capacity(rows),
            kind: Vec::with_capacity(rows),
            address: Vec::with_capacity(rows),
            physical: Vec::with_capacity(rows),
            size: Vec::with_capacity(rows),
            value: order
                .request
                .selection
                .filter()
                .values
                .then(|| Vec::with_capacity(rows)),
            symbol: order.request.symbols.then(|| Vec::with_capacity(rows)),
            line: order.request.symbols.then(|| Vec::with_capacity(rows)),
            news: News::default(),
        }
    }

    pub fn of(chunk: &Chunk, order: &Order, names: &mut Names) -> io::Result<Self> {
        let fetches = if order.fetches {
            instructions(chunk)
        } else {
            0
        };
        let mut columns = Self::with_capacity(fetches + chunk.accesses.len(), order);
        let wants_symbols = order.request.symbols;
        let locations: Option<Vec<&Location>> =
            wants_symbols.then(|| chunk.prepared(|code| names.locate(code)));
        let mut origin = Origin::default();
        let mut is_first = true;
        chunk.for_each_step(|step| {
            if step.task_changed || is_first {
                origin.task = names.task(step.task);
                is_first = false;
            }
            if let Some(locations) = &locations {
                (origin.symbol, origin.line) = match step.action {
                    Action::Instruction { code, index, .. } => {
                        (locations[code].symbol, locations[code].lines[index])
                    }
                    Action::Interrupt { .. } => names.locate_interrupt(),
                };
            }
            origin.instruction = step.number;
            origin.interval = step.interval.0;
            origin.cpu = step.cpu.unwrap_or(0);
            origin.is_kernel = !step.is_user();
            origin.ip = step.instruction().map_or(0, |it| it.address);
            columns.push_step(origin, step, order.fetches);
            Ok(())
        })?;
        Ok(columns)
    }

    pub fn with_news(mut self, names: &mut Names) -> Self {
        self.news = names.take_news();
        self
    }

    /// Only the part that completes a repeated instruction has the fetch.
    #[inline(always)]
    fn push_step(&mut self, origin: Origin, step: &Step, wants_fetches: bool) {
        if wants_fetches
            && step.completes()
            && let Some(instruction) = step.instruction()
        {
            let addresses = [instruction.address, instruction.physical];
            self.push(origin, FETCH, addresses, instruction.bytes.len() as u16);
            if let Some(values) = &mut self.value {
                values.push(0);
            }
        }
        for access in step.accesses {
            let kind = match access.kind {
                AccessKind::Read => READ,
                AccessKind::Write => WRITE,
                AccessKind::Modify => MODIFY,
            };
            self.push(origin, kind, [access.address, access.physical], access.size);
        }
        if let Some(values) = &mut self.value {
            let accesses = step.accesses_with_values();
            values.extend(accesses.map(|(_, bytes)| as_number(bytes)));
        }
    }

    #[inline(always)]
    fn push(&mut self, origin: Origin, kind: u8, [address, physical]: [u64; 2], size: u16) {
        self.instruction.push(origin.instruction);
        self.interval.push(origin.interval);
        self.task.push(origin.task);
        self.cpu.push(origin.cpu);
        self.kernel.push(origin.is_kernel);
        self.ip.push(origin.ip);
        self.kind.push(kind);
        self.address.push(address);
        self.physical.push(physical);
        self.size.push(size);
        if let (Some(symbols), Some(lines)) = (&mut self.symbol, &mut self.line) {
            symbols.push(origin.symbol);
            lines.push(origin.line);
        }
    }
}
