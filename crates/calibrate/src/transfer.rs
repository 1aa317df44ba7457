//! Times messages of many sizes between two machines, there and back over TCP.
//!
//! The listener writes its address and a secret into a file that only our jobs can read.

use anyhow::Context;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::time::{Duration, Instant};

/// For the other side to show up, and for any one message.
const PATIENCE: Duration = Duration::from_secs(90);
const POLL: Duration = Duration::from_millis(20);
/// From one byte to 8 MiB, in powers of two.
const SIZES: u32 = 24;
/// The median of so many round trips counts.
const TRIPS: usize = 9;

type Secret = [u8; 16];

fn sizes() -> impl Iterator<Item = usize> {
    (0..SIZES).map(|exponent| 1 << exponent)
}

fn prepare(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    stream.set_write_timeout(Some(PATIENCE))?;
    stream.set_read_timeout(Some(PATIENCE))
}

fn patiently<T>(mut attempt: impl FnMut() -> Option<T>) -> anyhow::Result<T> {
    let start = Instant::now();
    while start.elapsed() < PATIENCE {
        if let Some(value) = attempt() {
            return Ok(value);
        }
        std::thread::sleep(POLL);
    }
    anyhow::bail!("the other node has not shown up within {PATIENCE:?}")
}

/// Listens on this address only, and sends back what the other side sends.
pub fn echo(address: &str, invitation: &Path) -> anyhow::Result<()> {
    let listener =
        TcpListener::bind((address, 0)).with_context(|| format!("cannot listen on {address}"))?;
    listener.set_nonblocking(true)?;
    let mut secret = Secret::default();
    std::fs::File::open("/dev/urandom")?.read_exact(&mut secret)?;
    crate::node::write_json(invitation, &(listener.local_addr()?, secret))?;
    let mut stream = patiently(|| {
        let (mut stream, _) = listener.accept().ok()?;
        let mut given = Secret::default();
        prepare(&stream)
            .and_then(|()| stream.read_exact(&mut given))
            .ok()?;
        (given == secret).then_some(stream)
    })?;
    for size in sizes() {
        let mut message = vec![0; size];
        for _ in 0..TRIPS {
            stream.read_exact(&mut message)?;
            stream.write_all(&message)?;
        }
    }
    Ok(())
}

/// Each size, with the seconds that a message of it takes one way.
pub fn measure(invitation: &Path) -> anyhow::Result<Vec<(u64, f64)>> {
    let (address, secret): (SocketAddr, Secret) =
        patiently(|| crate::node::read_json(invitation).ok())?;
    let mut stream = TcpStream::connect_timeout(&address, PATIENCE)
        .with_context(|| format!("cannot reach the other node at {address}"))?;
    prepare(&stream)?;
    stream.write_all(&secret)?;
    let mut samples = Vec::new();
    for size in sizes() {
        let mut message = vec![1; size];
        let mut trips = [Duration::ZERO; TRIPS];
        for trip in &mut trips {
            let start = Instant::now();
            stream.write_all(&message)?;
            stream.read_exact(&mut message)?;
            *trip = start.elapsed();
        }
        trips.sort_unstable();
        samples.push((size as u64, trips[TRIPS / 2].as_secs_f64() / 2.0));
    }
    Ok(samples)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_is_timed_and_a_stranger_is_turned_away() {
        let folder = tempfile::tempdir().unwrap();
        let invitation = folder.path().join("invitation");
        std::thread::scope(|scope| {
            let echoing = scope.spawn(|| echo("127.0.0.1", &invitation));
            let (address, _): (SocketAddr, Secret) =
                patiently(|| crate::node::read_json(&invitation).ok()).unwrap();
            let mut stranger = TcpStream::connect(address).unwrap();
            stranger.write_all(&Secret::default()).unwrap();
            assert_eq!(stranger.read(&mut [0]).unwrap(), 0);
            let samples = measure(&invitation).unwrap();
            assert!(samples.iter().map(|it| it.0 as usize).eq(sizes()));
            echoing.join().unwrap().unwrap();
        });
    }
}
