//! Writes a file for each CPU or each thread, in one pass.

use crate::{
    Destination, Error, Export,
    output::{Order, Output, Piece, Pool},
    run::Stream,
};
use std::{
    collections::{BTreeMap, btree_map::Entry},
    ffi::OsString,
    fs::File,
    io,
    ops::Range,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
};
use tracefan_job::Replayer;
use tracefan_replay::Trace;
use tracefan_stream::{Position, Request, Share, Source, Split, count_before, united};

/// One of the files.
pub struct Written {
    pub path: PathBuf,
    /// What the format's reader will count.
    pub records: u64,
}

pub struct SplitExported {
    /// By the numbers of their CPUs or threads.
    pub files: Vec<Written>,
    pub instructions: u64,
    pub stored: bool,
    pub resumed: usize,
}

struct Open {
    share: Share,
    written: Written,
    destination: Destination,
    output: Output<File>,
}

/// Readers go by the endings of a name, so the share comes before them: `run.cpu0.champsim.xz`.
fn path_for(path: &Path, share: Share) -> PathBuf {
    let name = path.file_name().unwrap_or_default().as_bytes();
    let first_dot = (1..name.len()).find(|&index| name[index] == b'.');
    let (stem, endings) = name.split_at(first_dot.unwrap_or(name.len()));
    let name = OsString::from_vec([stem, b".", share.name().as_bytes(), endings].concat());
    path.with_file_name(name)
}

impl Export {
    /// The files are named after `path`. `instructions` count those of all files together; none stands for all.
    pub fn run_split(
        &self,
        trace: &Trace,
        split: Split,
        instructions: Vec<Range<u64>>,
        path: &Path,
        replayer: &Replayer,
    ) -> Result<SplitExported, Error> {
        self.check()?;
        let ranges = united(instructions);
        let request = Request {
            instructions: ranges.clone(),
            ..self.request.clone()
        };
        let extras = self.extras(trace);
        let source = Source::new(trace, &request, replayer)?;
        let files = Mutex::new(Vec::<Open>::new());
        let lock = || files.lock().unwrap_or_else(PoisonError::into_inner);
        let make = |order: &mut Order, piece: &mut Piece| piece.make(order, self, extras);
        let mut join = |piece: &mut Piece| {
            let file = &mut lock()[piece.place.target];
            file.written.records += piece.records;
            file.output.add(piece)
        };
        let add_file = |share| {
            let mut files = lock();
            files.push(self.open(trace, share, path_for(path, share))?);
            Ok(files.len() - 1)
        };
        let (reached, resumed) = Pool::run(self.crew(replayer), &make, &mut join, |pool| {
            self.pour_shares(&source, split, &ranges, pool, add_file)
        })??;
        source.finish(reached)?;

        let files = files.into_inner().unwrap_or_else(PoisonError::into_inner);
        Ok(SplitExported {
            files: close(files)?,
            instructions: count_before(&ranges, reached),
            stored: source.is_stored(),
            resumed,
        })
    }

    fn open(&self, trace: &Trace, share: Share, path: PathBuf) -> io::Result<Open> {
        let destination = Destination::create(&path).map_err(with_causes)?;
        let output = Output::new(self, self.extras(trace), destination.file().try_clone()?)?;
        Ok(Open {
            share,
            written: Written { path, records: 0 },
            destination,
            output,
        })
    }

    /// Gives the number of the first instruction that it has not seen, and how many intervals were resumed.
    /// `add_file` gives the new file's index.
    fn pour_shares(
        &self,
        source: &Source,
        split: Split,
        ranges: &[Range<u64>],
        pool: &Pool,
        add_file: impl Fn(Share) -> io::Result<usize> + Sync,
    ) -> Result<(u64, usize), Error> {
        let end = ranges.last().map_or(0, |last| last.end);
        let mut streams = BTreeMap::new();
        let mut position = Position::default();
        let mut written = Ok(());
        let read = source.read(&mut |delivery| {
            let (start, shares) = position.advance(delivery, split, ranges);
            written = shares.into_iter().try_for_each(|share| {
                let stream = match streams.entry(share) {
                    Entry::Occupied(stream) => stream.into_mut(),
                    Entry::Vacant(place) => {
                        place.insert(Stream::new(self, pool, add_file(share)?, ranges.into()))
                    }
                };
                stream.feed_share(share, &start, delivery)
            });
            written.is_ok() && position.number < end
        });
        written?;
        let resumed = read?;
        for stream in streams.values_mut() {
            stream.finish(true)?;
        }
        pool.drain()?;
        Ok((position.number, resumed))
    }
}

fn with_causes(error: anyhow::Error) -> io::Error {
    io::Error::other(format!("{error:#}"))
}

fn close(mut files: Vec<Open>) -> io::Result<Vec<Written>> {
    files.sort_by_key(|file| file.share);
    let close = |file: Open| {
        file.output.finish()?;
        file.destination.finish().map_err(with_causes)?;
        Ok(file.written)
    };
    files.into_iter().map(close).collect()
}

#[test]
fn the_share_comes_before_all_endings() {
    let named = |path: &str| path_for(path.as_ref(), Share::Cpu(3));
    assert_eq!(
        named("a.b/run.champsim.xz"),
        Path::new("a.b/run.cpu3.champsim.xz")
    );
    assert_eq!(named("run"), Path::new("run.cpu3"));
    assert_eq!(named(".run.gz"), Path::new(".run.cpu3.gz"));
}
