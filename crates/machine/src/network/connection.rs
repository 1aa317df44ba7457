//! Moves bytes between one client on the host and its connection into the guest.

use nix::poll::PollFlags;
use smoltcp::{
    iface::SocketHandle,
    socket::tcp::{Socket, State},
};
use std::{
    io::{self, ErrorKind, Read, Write},
    net::{Shutdown, TcpStream},
};

pub struct Connection {
    pub client: TcpStream,
    pub socket: SocketHandle,
    /// The client has been told that the guest sends no more.
    shut_down: bool,
}

/// `None` if the call would have had to wait.
fn progress(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(None)
        }
        result => result.map(Some),
    }
}

fn counted(result: io::Result<usize>) -> (usize, io::Result<Option<usize>>) {
    (*result.as_ref().unwrap_or(&0), progress(result))
}

fn has_room(socket: &Socket) -> bool {
    socket.can_send() && socket.send_queue() < socket.send_capacity()
}

impl Connection {
    pub fn new(client: TcpStream, socket: SocketHandle) -> Self {
        Self {
            client,
            socket,
            shut_down: false,
        }
    }

    /// Moves what can be moved without waiting.
    pub fn pump(&mut self, socket: &mut Socket) -> io::Result<()> {
        while socket.can_recv() {
            if socket
                .recv(|bytes| counted(self.client.write(bytes)))
                .map_err(io::Error::other)??
                .is_none()
            {
                break;
            }
        }
        while has_room(socket) {
            match socket
                .send(|room| counted(self.client.read(room)))
                .map_err(io::Error::other)??
            {
                Some(0) => socket.close(),
                Some(_) => {}
                None => break,
            }
        }
        if !socket.may_recv()
            && socket.state() != State::SynSent
            && !std::mem::replace(&mut self.shut_down, true)
        {
            self.client.shutdown(Shutdown::Write)?;
        }
        Ok(())
    }

    /// What to wait for on the client's socket.
    pub fn interest(socket: &Socket) -> PollFlags {
        let mut flags = PollFlags::empty();
        flags.set(PollFlags::POLLIN, has_room(socket));
        flags.set(PollFlags::POLLOUT, socket.can_recv());
        flags
    }
}
