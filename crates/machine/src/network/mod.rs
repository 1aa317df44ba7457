//! The other end of the guest's network: a TCP stack in a thread, which carries connections from the
//! host's loopback into the guest. It opens no connection on the host, whatever the guest sends.

mod cable;
mod connection;
mod stack;

pub use cable::Cable;

use crate::Error;
use std::{
    net::{Ipv4Addr, TcpListener},
    thread::{self, JoinHandle},
};

pub const GUEST_MAC: [u8; 6] = [2, 0, 0, 0, 0, 15];
pub const MTU: u16 = 1500;

#[derive(Clone, Copy, Debug)]
pub struct Forward {
    pub host_port: u16,
    pub guest_port: u16,
}

/// Listens on the forwarded ports. The thread ends when the cable is dropped and its clients are served.
/// The calling thread is unparked whenever a frame comes.
pub fn start(forwards: &[Forward]) -> Result<(Cable, JoinHandle<()>), Error> {
    let listen = |forward: &Forward| {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, forward.host_port))
            .and_then(|listener| listener.set_nonblocking(true).map(|()| listener))
            .map_err(Error::file(
                "listen on",
                format!("port {}", forward.host_port),
            ))?;
        Ok((listener, forward.guest_port))
    };
    let listeners = forwards.iter().map(listen).collect::<Result<_, Error>>()?;
    let (cable, plug) = cable::new().map_err(Error::file("start", "the network"))?;
    Ok((
        cable,
        thread::spawn(move || stack::Stack::new(plug, listeners).run()),
    ))
}
