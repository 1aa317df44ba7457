//! How fast the file system that holds the recordings is written and read.

use anyhow::Context;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

const CHUNK_BYTES: usize = 1 << 20;
const CHUNKS: usize = 64;

/// Each reader has a file of its own, so that none finds its data in a cache that another has filled.
fn path(directory: &Path, reader: usize) -> PathBuf {
    directory.join(format!("data-{reader}"))
}

fn bandwidth(start: Instant) -> f64 {
    (CHUNKS * CHUNK_BYTES) as f64 / start.elapsed().as_secs_f64()
}

/// Writes a reader's file, and returns the bytes written in a second.
pub fn write(directory: &Path, reader: usize) -> anyhow::Result<f64> {
    let path = path(directory, reader);
    let attempt = || {
        // Random bytes, which a file system can neither compress nor share.
        let mut data = vec![0; CHUNKS * CHUNK_BYTES];
        File::open("/dev/urandom")?.read_exact(&mut data)?;
        let start = Instant::now();
        let mut file = File::create(&path)?;
        file.write_all(&data)?;
        file.sync_all()?;
        io::Result::Ok(bandwidth(start))
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}

/// Reads that file past this machine's page cache, and returns the bytes read in a second.
pub fn read(directory: &Path, reader: usize) -> anyhow::Result<f64> {
    let path = path(directory, reader);
    let attempt = || {
        let mut file = File::open(&path)?;
        posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
        let mut chunk = vec![0; CHUNK_BYTES];
        let start = Instant::now();
        for _ in 0..CHUNKS {
            file.read_exact(&mut chunk)?;
        }
        io::Result::Ok(bandwidth(start))
    };
    attempt().with_context(|| format!("cannot read {}", path.display()))
}
