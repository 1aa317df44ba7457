//! The file with what the analyses made of one interval: any number of sections, then an empty one.
//!
//! Each section's checksum has its own seed, so that none can be dropped or swapped.

use crate::{
    Error, FileKind, Unfinished,
    file::{self, Sections, encode},
};
use serde::{Serialize, de::DeserializeOwned};
use std::{
    fs::File,
    io::{Read, Seek, Write},
    path::{Path, PathBuf},
};

/// A file is copied in sections of this size.
const PIECE_BYTES: u64 = 4 << 20;

pub struct PartWriter {
    path: PathBuf,
    unfinished: Unfinished,
    file: File,
    seed: u64,
}

impl PartWriter {
    pub(crate) fn create(path: PathBuf, seed: u64) -> Result<Self, Error> {
        let (unfinished, mut file) = Unfinished::create(&path)?;
        file.write_all(&FileKind::Part.header())
            .map_err(Error::io("write", &path))?;
        Ok(Self {
            path,
            unfinished,
            file,
            seed,
        })
    }

    fn put_section(&mut self, section: &[u8]) -> Result<(), Error> {
        let written = file::frame(section, self.seed).and_then(|bytes| self.file.write_all(&bytes));
        self.seed = self.seed.wrapping_add(1);
        written.map_err(Error::io("write", &self.path))
    }

    pub fn put(&mut self, value: &impl Serialize) -> Result<(), Error> {
        self.put_section(&encode(value))
    }

    /// Copies all of `source`, in constant memory.
    pub fn put_file(&mut self, mut source: &File) -> Result<(), Error> {
        let len = source
            .metadata()
            .and_then(|metadata| source.rewind().map(|()| metadata.len()));
        let pieces = len
            .map_err(Error::io("write", &self.path))?
            .div_ceil(PIECE_BYTES);
        self.put(&pieces)?;
        (0..pieces).try_for_each(|_| {
            let mut piece = Vec::new();
            source
                .take(PIECE_BYTES)
                .read_to_end(&mut piece)
                .map_err(Error::io("write", &self.path))?;
            self.put_section(&piece)
        })
    }

    /// How many it has written so far.
    pub fn bytes(&self) -> u64 {
        self.file.metadata().map_or(0, |it| it.len())
    }

    pub fn finish(mut self) -> Result<(), Error> {
        self.put_section(&[])?;
        self.unfinished.finish()
    }
}

pub struct PartReader(Sections);

impl PartReader {
    pub(crate) fn open(path: PathBuf, seed: u64) -> Result<Self, Error> {
        Sections::open(path, FileKind::Part, seed).map(Self)
    }

    fn next_section(&mut self) -> Result<Vec<u8>, Error> {
        let section = self.0.next_bytes();
        self.0.seed = self.0.seed.wrapping_add(1);
        section
    }

    pub fn get<T: DeserializeOwned>(&mut self) -> Result<T, Error> {
        let section = self.next_section()?;
        self.0.decode(&mut section.as_slice())
    }

    /// Gives what [`PartWriter::put_file`] copied, as a file without a name in `directory`.
    pub fn get_file(&mut self, directory: &Path) -> Result<File, Error> {
        let failed = || Error::io("keep a temporary file in", directory);
        let mut file = tempfile::tempfile_in(directory).map_err(failed())?;
        for _ in 0..self.get::<u64>()? {
            file.write_all(&self.next_section()?).map_err(failed())?;
        }
        Ok(file)
    }

    /// A checksum is no signature, so what it covers must still be checked.
    pub fn require(&self, is_possible: bool) -> Result<(), Error> {
        if is_possible {
            Ok(())
        } else {
            Err(self.0.damaged("it holds a result that no replay gives"))
        }
    }

    /// Tests the checksums of all that is left.
    pub fn check(mut self) -> Result<(), Error> {
        while !self.next_section()?.is_empty() {}
        Ok(())
    }
}
