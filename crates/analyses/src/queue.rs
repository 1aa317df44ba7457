//! What a consumer leaves for the merge to go through in order. It waits in a temporary file without a name.

use std::{
    env::temp_dir,
    fs::File,
    io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write},
    marker::PhantomData,
};
use tracefan_trace::{AnalysisError, Error, PartReader, PartWriter};

const BUFFER_BYTES: usize = 1 << 17;

pub trait Queued: Sized {
    fn write(&self, output: &mut impl Write) -> io::Result<()>;
    fn read(input: &mut impl Read) -> io::Result<Self>;
}

fn failed(error: io::Error) -> Error {
    let action = "keep a temporary file (TMPDIR chooses the place) in";
    Error::io(action, temp_dir())(error)
}

pub struct QueueWriter<T> {
    output: BufWriter<zstd::Encoder<'static, File>>,
    items: PhantomData<T>,
}

impl<T: Queued> QueueWriter<T> {
    pub fn new() -> Result<Self, Error> {
        let encoder = tempfile::tempfile().and_then(|file| zstd::Encoder::new(file, 1));
        Ok(Self {
            output: BufWriter::with_capacity(BUFFER_BYTES, encoder.map_err(failed)?),
            items: PhantomData,
        })
    }

    #[inline]
    pub fn push(&mut self, item: &T) -> Result<(), Error> {
        item.write(&mut self.output).map_err(failed)
    }

    pub fn finish(self) -> Result<Queue<T>, Error> {
        let encoder = self.output.into_inner().map_err(io::Error::from);
        Ok(Queue {
            file: encoder.and_then(|it| it.finish()).map_err(failed)?,
            items: PhantomData,
        })
    }
}

pub struct Queue<T> {
    file: File,
    items: PhantomData<T>,
}

impl<T: Queued> Queue<T> {
    pub fn store(&self, part: &mut PartWriter) -> Result<(), Error> {
        part.put_file(&self.file)
    }

    pub fn restore(part: &mut PartReader) -> Result<Self, Error> {
        Ok(Self {
            file: part.get_file(&temp_dir())?,
            items: PhantomData,
        })
    }

    /// The items may come from another host, so `take` must check them. It gives `None` for an impossible one.
    pub fn read(mut self, mut take: impl FnMut(T) -> Option<()>) -> Result<(), AnalysisError> {
        self.file.rewind().map_err(failed)?;
        let decoder = zstd::Decoder::new(self.file).map_err(failed)?;
        let mut input = BufReader::with_capacity(BUFFER_BYTES, decoder);
        while !input.fill_buf()?.is_empty() {
            if take(T::read(&mut input)?).is_none() {
                return Err("its stored part holds a result that no replay gives".into());
            }
        }
        Ok(())
    }
}
