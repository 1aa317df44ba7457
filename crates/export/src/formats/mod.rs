//! The formats, one to a file. `docs/analyses.md` describes them.

mod champsim;
mod dinero;
mod dram;
mod lackey;
mod line;
mod parquet;
mod perfetto;
mod simpoint;
mod text;

use crate::step::Step;
use dram::Dialect;
use std::{
    io::{self, Write},
    num::NonZeroU64,
};
use tracefan_analyses::cache::Config;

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

pub(crate) trait Writer {
    fn write(&mut self, step: &Step) -> io::Result<()>;

    fn finish(self: Box<Self>) -> io::Result<()> {
        Ok(())
    }
}

impl Format {
    pub(crate) fn can_hold_values(self) -> bool {
        matches!(self, Self::Text | Self::Parquet)
    }

    pub fn is_binary(self) -> bool {
        matches!(self, Self::ChampSim | Self::Parquet)
    }

    pub fn shows_tasks(self) -> bool {
        matches!(self, Self::Text | Self::Perfetto | Self::Parquet)
    }

    pub(crate) fn writer<'a>(
        self,
        output: impl Write + Send + 'a,
        values: bool,
    ) -> io::Result<Box<dyn Writer + 'a>> {
        Ok(match self {
            Self::Text => Box::new(text::Text::new(output, values)),
            Self::Lackey { physical } => Box::new(lackey::Lackey { output, physical }),
            Self::Dinero { physical } => Box::new(dinero::Dinero { output, physical }),
            Self::ChampSim => Box::new(champsim::ChampSim::new(output)),
            Self::DramSim3(config) => Box::new(dram::Dram::new(output, &config, Dialect::DramSim3)),
            Self::Ramulator(config) => {
                Box::new(dram::Dram::new(output, &config, Dialect::Ramulator))
            }
            Self::Ramulator2(config) => {
                Box::new(dram::Dram::new(output, &config, Dialect::Ramulator2))
            }
            Self::SimPoint { slice } => Box::new(simpoint::SimPoint::new(output, slice.get())),
            Self::Perfetto => Box::new(perfetto::Perfetto::new(output)?),
            Self::Parquet => Box::new(parquet::Parquet::new(output, values)?),
        })
    }
}
