//! Batches that wait in a temporary file, for work that must be done in order.

use super::{read::Reader, write::Writer};
use crate::{Batch, Error, Filter};
use std::{env::temp_dir, io, io::Seek};

/// The file has no name, so nothing is left of it however the process ends.
pub struct Spool(Writer);

fn failed(error: io::Error) -> Error {
    Error::io("keep a temporary file (TMPDIR chooses the place) in", temp_dir())(error)
}

impl Spool {
    pub fn new() -> Result<Self, Error> {
        tempfile::tempfile()
            .and_then(|file| Writer::new(file, 0, &Filter::default()))
            .map(Self)
            .map_err(failed)
    }

    /// The batches must be those of one interval, from its start on.
    pub fn push(&mut self, batch: Batch) -> Result<(), Error> {
        self.0.write(batch).map_err(failed)
    }

    pub fn read<E: From<Error>>(mut self, take: impl FnMut(Batch) -> Result<(), E>) -> Result<(), E> {
        self.0.close().and_then(|()| self.0.file.rewind()).map_err(failed)?;
        Reader::new(self.0.file, temp_dir(), 0)?.read(take)
    }
}
