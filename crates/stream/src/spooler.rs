//! Keeps each interval as a compressed trace until it has verified and its turn has come. In an export's format it could
//! fill the disk.

use crate::labels::{Located, Places};
use serde::{Deserialize, Serialize};
use tracefan_job::{
    AnalysisError, Batch, Collector, Detail, Error, Interval, Observer, PartReader, PartWriter,
    Portable, Recording, Resumable, Spool,
};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Extras {
    pub values: bool,
    pub symbols: bool,
}

/// The analysis behind every stream that replays.
pub struct Spooler {
    extras: Extras,
    pub(crate) latest: Option<Spooled>,
}

pub struct Spooling {
    extras: Extras,
    interval: Interval,
    spool: Spool,
    places: Places,
}

pub struct Spooled {
    pub interval: Interval,
    pub spool: Spool,
    pub blocks: Vec<Located>,
}

impl Observer for Spooling {
    type Part = Spooled;

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        if self.extras.symbols {
            self.places.observe(batch);
        }
        Ok(self.spool.push(batch)?)
    }

    fn finish(self) -> Result<Spooled, AnalysisError> {
        Ok(Spooled {
            interval: self.interval,
            spool: self.spool,
            blocks: self.places.blocks,
        })
    }

    fn detail(&self) -> Detail {
        match self.extras {
            Extras { values: true, .. } => Detail::Values,
            Extras { symbols: true, .. } => Detail::Events,
            _ => Detail::Compact,
        }
    }
}

impl Collector for Spooler {
    type Observer = Spooling;

    fn observer(&self, interval: Interval) -> Result<Spooling, AnalysisError> {
        let spool = Spool::with_values(self.extras.values)?;
        Ok(Spooling {
            extras: self.extras,
            interval,
            spool,
            places: Places::default(),
        })
    }

    fn add_part(&mut self, part: Spooled) -> Result<(), AnalysisError> {
        self.latest = Some(part);
        Ok(())
    }
}

impl Resumable for Spooler {
    fn write_part(part: &mut Spooled, file: &mut PartWriter) -> Result<(), Error> {
        part.spool.store(file)?;
        file.put(&part.blocks)
    }

    fn read_part(&self, interval: Interval, file: &mut PartReader) -> Result<Spooled, Error> {
        Ok(Spooled {
            interval,
            spool: Spool::restore(file)?,
            blocks: file.get()?,
        })
    }
}

impl Portable for Spooler {
    const NAME: &str = "spool";
    type Options = Extras;

    fn create(extras: Extras, _: &Recording) -> Result<Self, AnalysisError> {
        Ok(Self {
            extras,
            latest: None,
        })
    }
}
