//! The formats, one to a file. `docs/exports.md` describes them.

mod calls;
mod champsim;
mod dinero;
mod dram;
mod lackey;
mod lines;
pub(crate) mod parquet;
mod perfetto;
mod room;
mod simpoint;
mod text;

use dram::{Dialect, Dram};
use std::{io, num::NonZeroU64};
use tracefan_analyses::cache::Config;
use tracefan_stream::{chunk::Chunk, step::Step};

#[derive(Clone, Copy)]
pub enum Format {
    Text,
    Lackey { physical: bool },
    Dinero { physical: bool },
    ChampSim,
    DramSim3(Config),
    Ramulator(Config),
    Ramulator2(Config),
    SimPoint { slice: NonZeroU64 },
    Perfetto,
    Parquet,
}

/// A format whose output depends on all that came before.
pub(crate) trait Writer: Send {
    fn write(&mut self, step: &Step, output: &mut Vec<u8>) -> io::Result<()>;

    fn write_chunk(&mut self, chunk: &Chunk, output: &mut Vec<u8>) -> io::Result<()> {
        chunk.for_each_step(|step| self.write(step, output))
    }

    fn finish(&mut self, _output: &mut Vec<u8>) -> io::Result<()> {
        Ok(())
    }
}

/// Gives the number of records, if it has counted them.
type FormatChunk = dyn Fn(&Chunk, &mut Vec<u8>) -> io::Result<Option<u64>>;

pub(crate) enum Method {
    /// Any job writes any chunk with this.
    Parallel(Box<FormatChunk>),
    /// This makes the one writer, which gets all chunks in order.
    InOrder(Box<dyn FnOnce() -> Box<dyn Writer>>),
    /// Any job makes a group of Parquet's rows from any chunk.
    Table,
}

fn parallel(format: impl Fn(&Chunk, &mut Vec<u8>) -> io::Result<()> + 'static) -> Method {
    Method::Parallel(Box::new(move |chunk, output| {
        format(chunk, output).map(|()| None)
    }))
}

fn in_lines<D: lines::Dialect>(physical: bool) -> Method {
    Method::Parallel(Box::new(move |chunk, output| {
        Ok(Some(lines::format::<D>(chunk, physical, output) as u64))
    }))
}

fn in_order<W: Writer + 'static>(make: impl FnOnce() -> W + 'static) -> Method {
    Method::InOrder(Box::new(|| Box::new(make())))
}

impl Format {
    pub fn can_hold_values(self) -> bool {
        matches!(self, Self::Text | Self::Parquet)
    }

    pub fn is_binary(self) -> bool {
        matches!(self, Self::ChampSim | Self::Parquet)
    }

    pub fn shows_tasks(self) -> bool {
        matches!(self, Self::Text | Self::Perfetto | Self::Parquet)
    }

    pub(crate) fn method(self) -> Method {
        match self {
            Self::Text => parallel(text::format),
            Self::Lackey { physical } => in_lines::<lackey::Lackey>(physical),
            Self::Dinero { physical } => in_lines::<dinero::Dinero>(physical),
            Self::ChampSim => parallel(|chunk, output| {
                champsim::format(chunk, output);
                Ok(())
            }),
            Self::DramSim3(config) => in_order(move || Dram::new(&config, Dialect::DramSim3)),
            Self::Ramulator(config) => in_order(move || Dram::new(&config, Dialect::Ramulator)),
            Self::Ramulator2(config) => in_order(move || Dram::new(&config, Dialect::Ramulator2)),
            Self::SimPoint { slice } => in_order(move || simpoint::SimPoint::new(slice.get())),
            Self::Perfetto => in_order(perfetto::Perfetto::default),
            Self::Parquet => Method::Table,
        }
    }

    /// What the format's reader will count in a piece of the output.
    pub(crate) fn records_in(self, bytes: &[u8]) -> u64 {
        let records = match self {
            Self::ChampSim => bytes.len() / champsim::RECORD_BYTES,
            Self::Perfetto => memchr::memmem::find_iter(bytes, perfetto::EVENT_START).count(),
            _ => memchr::memchr_iter(b'\n', bytes).count(),
        };
        records as u64
    }
}
