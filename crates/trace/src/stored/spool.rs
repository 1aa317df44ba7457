//! Batches that wait in a temporary file, for work that must be done in order.

use super::{read::Reader, write::Writer};
use crate::{Batch, Error, Filter};
use std::{env::temp_dir, fs::File, io, io::Seek};
use tracefan_store::{PartReader, PartWriter};

/// Batches of one interval that wait in a temporary file, for work that the merge must do in order.
///
/// The file has no name, so nothing is left of it however the process ends.
pub struct Spool {
    file: File,
    /// Until the last batch is in.
    writer: Option<Writer>,
}

fn failed(error: io::Error) -> Error {
    Error::io(
        "keep a temporary file (TMPDIR chooses the place) in",
        temp_dir(),
    )(error)
}

impl Spool {
    /// An empty one in `TMPDIR`, which drops the values of accesses.
    pub fn new() -> Result<Self, Error> {
        Self::with_values(false)
    }

    /// An empty one that keeps the values of accesses if `values` is set. The batches must then have them.
    pub fn with_values(values: bool) -> Result<Self, Error> {
        let file = tempfile::tempfile().map_err(failed)?;
        let writer = file.try_clone().and_then(|file| {
            Writer::new(
                file,
                0,
                &Filter {
                    values,
                    ..Filter::default()
                },
            )
        });
        Ok(Self {
            file,
            writer: Some(writer.map_err(failed)?),
        })
    }

    /// The batches must be those of one interval, from its start on, and come before [`Self::store`].
    pub fn push(&mut self, batch: Batch) -> Result<(), Error> {
        self.writer
            .as_mut()
            .ok_or_else(|| failed(io::Error::other("the spool was stored already")))?
            .write(batch)
            .map_err(failed)
    }

    fn close(&mut self) -> Result<(), Error> {
        self.writer
            .take()
            .map_or(Ok(()), |mut writer| writer.close())
            .map_err(failed)
    }

    /// Copies the batches into the file of a part.
    pub fn store(&mut self, part: &mut PartWriter) -> Result<(), Error> {
        self.close()?;
        part.put_file(&self.file)
    }

    /// The spool that [`Self::store`] copied.
    pub fn restore(part: &mut PartReader) -> Result<Self, Error> {
        Ok(Self {
            file: part.get_file(&temp_dir())?,
            writer: None,
        })
    }

    /// Gives `take` all batches, up to its first error. They have no [guest](Batch::guest).
    pub fn read<E: From<Error>>(
        mut self,
        take: impl FnMut(Batch) -> Result<(), E>,
    ) -> Result<(), E> {
        self.close()?;
        self.file.rewind().map_err(failed)?;
        Reader::new(self.file, temp_dir(), 0, true)?.read(take)
    }
}
