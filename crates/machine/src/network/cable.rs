//! Carries Ethernet frames between the guest's thread and the stack's. When it is full it loses them.

use super::MTU;
use crossbeam::channel::{Receiver, Sender, bounded};
use smoltcp::{
    phy::{Device, DeviceCapabilities, Medium, RxToken, TxToken},
    time::Instant,
    wire::ETHERNET_HEADER_LEN,
};
use std::{
    io::{self, ErrorKind, Read, Write},
    os::unix::net::UnixStream,
    thread::{self, Thread},
};

const MAX_FRAMES: usize = 4096;
const MAX_FRAME_BYTES: usize = MTU as usize + ETHERNET_HEADER_LEN;

/// The guest's end.
pub struct Cable {
    outgoing: Sender<Vec<u8>>,
    incoming: Receiver<Vec<u8>>,
    bell: UnixStream,
}

/// The stack's end.
pub struct Plug {
    outgoing: Sender<Vec<u8>>,
    incoming: Receiver<Vec<u8>>,
    /// Readable when frames have come, or the guest has gone.
    pub bell: UnixStream,
    guest: Thread,
}

pub fn new() -> io::Result<(Cable, Plug)> {
    let (to_stack, from_guest) = bounded(MAX_FRAMES);
    let (to_guest, from_stack) = bounded(MAX_FRAMES);
    let (ringer, bell) = UnixStream::pair()?;
    ringer.set_nonblocking(true)?;
    bell.set_nonblocking(true)?;
    let plug = Plug {
        outgoing: to_guest,
        incoming: from_guest,
        bell,
        guest: thread::current(),
    };
    Ok((
        Cable {
            outgoing: to_stack,
            incoming: from_stack,
            bell: ringer,
        },
        plug,
    ))
}

impl Cable {
    pub fn send(&self, frame: &[u8]) {
        if frame.len() <= MAX_FRAME_BYTES && self.outgoing.try_send(frame.into()).is_ok() {
            // A full bell rings already.
            let _ = (&self.bell).write(&[0]);
        }
    }

    pub fn receive(&self) -> Option<Vec<u8>> {
        self.incoming.try_recv().ok()
    }

    pub fn has_frames(&self) -> bool {
        !self.incoming.is_empty()
    }
}

impl Plug {
    /// Silences the bell, and says whether the guest is still there.
    pub fn is_connected(&mut self) -> bool {
        match self.bell.read(&mut [0; MAX_FRAMES]) {
            Ok(len) => len > 0,
            Err(error) => matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted),
        }
    }
}

pub struct Packet(Vec<u8>);

impl RxToken for Packet {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl TxToken for &Plug {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, fill: F) -> R {
        let mut frame = vec![0; len];
        let result = fill(&mut frame);
        let _ = self.outgoing.try_send(frame);
        self.guest.unpark();
        result
    }
}

impl Device for Plug {
    type RxToken<'a> = Packet;
    type TxToken<'a> = &'a Self;

    fn receive(&mut self, _: Instant) -> Option<(Packet, &Self)> {
        Some((Packet(self.incoming.try_recv().ok()?), self))
    }

    fn transmit(&mut self, _: Instant) -> Option<&Self> {
        Some(self)
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ethernet;
        capabilities.max_transmission_unit = MAX_FRAME_BYTES;
        capabilities
    }
}
