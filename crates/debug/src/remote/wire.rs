//! The framing of gdb's remote protocol ("Overview" in the appendix "GDB Remote Serial Protocol" of its manual).

use std::{
    io::{self, BufReader, Read, Write},
    net::{Shutdown, TcpStream},
    os::unix::net::UnixStream,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

/// The longest body that is taken.
pub(super) const MAX_PACKET_BYTES: usize = 0x4000;
const INTERRUPT: u8 = 3;

/// A socket that one thread reads while another writes.
pub(crate) trait Stream: Sync {
    fn reader(&self) -> impl Read;
    fn writer(&self) -> impl Write;
    fn close(&self);
}

macro_rules! impl_stream {
    ($($socket:ty),+) => {$(
        impl Stream for $socket {
            fn reader(&self) -> impl Read {
                self
            }

            fn writer(&self) -> impl Write {
                self
            }

            fn close(&self) {
                let _ = self.shutdown(Shutdown::Both);
            }
        }
    )+};
}
impl_stream!(TcpStream, UnixStream);

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Incoming {
    Packet(Vec<u8>),
    /// Its checksum is wrong, or it is too long.
    Damaged,
}

fn checksum(body: &[u8]) -> String {
    let sum = body.iter().fold(0_u8, |sum, &byte| sum.wrapping_add(byte));
    format!("{sum:02x}")
}

pub(super) fn frame(body: &[u8]) -> Vec<u8> {
    [b"$", body, b"#", checksum(body).as_bytes()].concat()
}

pub(super) fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub(super) fn number(hex: &str) -> Option<u64> {
    u64::from_str_radix(hex, 16).ok()
}

/// Hands over each packet until the stream ends or `take` gives false. `interrupted` says whether the client has
/// sent a Ctrl-C since its last packet. Whatever else lies between packets is dropped.
pub(super) fn receive(
    stream: impl Read,
    interrupted: &AtomicBool,
    mut take: impl FnMut(Incoming) -> bool,
) {
    let mut bytes = BufReader::new(stream).bytes().map_while(io::Result::ok);
    while let Some(first) = bytes.next() {
        if first == INTERRUPT {
            interrupted.store(true, Relaxed);
        }
        if first != b'$' {
            continue;
        }
        let mut body = Vec::new();
        for byte in bytes.by_ref().take_while(|&byte| byte != b'#') {
            // A body never has this, so the packet before was cut short.
            if byte == b'$' {
                body.clear();
            } else if body.len() <= MAX_PACKET_BYTES {
                body.push(byte);
            }
        }
        let sum: Vec<u8> = bytes.by_ref().take(2).collect();
        let is_intact =
            body.len() <= MAX_PACKET_BYTES && sum.eq_ignore_ascii_case(checksum(&body).as_bytes());
        interrupted.store(false, Relaxed);
        if !take(if is_intact {
            Incoming::Packet(body)
        } else {
            Incoming::Damaged
        }) {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_are_found_among_noise() {
        let too_long = frame(&[b'a'; MAX_PACKET_BYTES + 2]);
        let input = [&b"+x$g#67$g#00$cut$?#3F"[..], &too_long, b"\x03"].concat();
        let interrupted = AtomicBool::new(false);
        let mut received = Vec::new();
        receive(&input[..], &interrupted, |incoming| {
            received.push(incoming);
            true
        });
        let packet = |body: &str| Incoming::Packet(body.into());
        assert_eq!(
            received,
            [
                packet("g"),
                Incoming::Damaged,
                packet("?"),
                Incoming::Damaged
            ]
        );
        assert!(interrupted.into_inner());
    }
}
