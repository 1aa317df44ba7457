//! The thread that accepts clients and runs TCP towards the guest.

use super::{cable::Plug, connection::Connection};
use nix::{
    poll::{PollFd, PollFlags, ppoll},
    sys::time::TimeSpec,
};
use smoltcp::{
    iface::{Config, Interface, SocketSet},
    socket::tcp::{Socket, SocketBuffer},
    time::Instant,
    wire::{EthernetAddress, IpCidr},
};
use std::os::fd::AsFd;
use std::{
    io,
    net::{Ipv4Addr, TcpListener, TcpStream},
    time::Duration,
};
use tracefan_guest_images::protocol::GUEST_ADDRESS;

const MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
const ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);
const BUFFER_BYTES: usize = 64 << 10;
/// Further clients wait in the listener's backlog.
const MAX_CONNECTIONS: usize = 256;
const FIRST_PORT: u16 = 1024;
/// How long a client may leave the last bytes of a guest that has ended untaken.
const LINGER: Duration = Duration::from_secs(2);

pub struct Stack {
    plug: Plug,
    /// Each with the guest's port.
    listeners: Vec<(TcpListener, u16)>,
    interface: Interface,
    sockets: SocketSet<'static>,
    connections: Vec<Connection>,
    port: u16,
    start: std::time::Instant,
}

impl Stack {
    pub fn new(mut plug: Plug, listeners: Vec<(TcpListener, u16)>) -> Self {
        let mut interface = Interface::new(
            Config::new(EthernetAddress(MAC).into()),
            &mut plug,
            Instant::ZERO,
        );
        interface.update_ip_addrs(|addresses| addresses.extend([IpCidr::new(ADDRESS.into(), 24)]));
        interface
            .routes_mut()
            .add_default_ipv4_route(GUEST_ADDRESS.into())
            .expect("the table is empty");
        let sockets = SocketSet::new(Vec::new());
        let start = std::time::Instant::now();
        Self {
            plug,
            listeners,
            interface,
            sockets,
            connections: Vec::new(),
            port: FIRST_PORT,
            start,
        }
    }

    fn now(&self) -> Instant {
        Instant::from_micros(self.start.elapsed().as_micros() as i64)
    }

    pub fn run(mut self) {
        while self.plug.is_connected() {
            self.accept();
            self.exchange();
            let delay = self
                .interface
                .poll_delay(self.now(), &self.sockets)
                .map(Duration::from);
            let mut files = self.clients(PollFlags::all());
            files.push(PollFd::new(self.plug.bell.as_fd(), PollFlags::POLLIN));
            if self.connections.len() < MAX_CONNECTIONS {
                files.extend(
                    self.listeners
                        .iter()
                        .map(|(listener, _)| PollFd::new(listener.as_fd(), PollFlags::POLLIN)),
                );
            }
            wait(files, delay);
        }
        loop {
            self.exchange();
            let files = self.clients(PollFlags::POLLOUT);
            if files.is_empty() || !wait(files, Some(LINGER)) {
                return;
            }
        }
    }

    /// The clients for which one of `events` is awaited.
    fn clients(&self, events: PollFlags) -> Vec<PollFd<'_>> {
        let awaited = self.connections.iter().filter_map(|connection| {
            let flags = Connection::interest(self.sockets.get(connection.socket)) & events;
            (!flags.is_empty()).then(|| PollFd::new(connection.client.as_fd(), flags))
        });
        awaited.collect()
    }

    fn accept(&mut self) {
        for index in 0..self.listeners.len() {
            while self.connections.len() < MAX_CONNECTIONS
                && let Ok((client, _)) = self.listeners[index].0.accept()
            {
                // The client sees its connection closed.
                let _ = self.connect(client, self.listeners[index].1);
            }
        }
    }

    fn connect(&mut self, client: TcpStream, guest_port: u16) -> io::Result<()> {
        client.set_nonblocking(true)?;
        client.set_nodelay(true)?;
        let in_use = |port| {
            let mut sockets = self
                .connections
                .iter()
                .map(|known| self.sockets.get::<Socket>(known.socket));
            sockets.any(|socket| {
                socket
                    .local_endpoint()
                    .is_some_and(|local| local.port == port)
            })
        };
        let mut ports = (self.port..u16::MAX).skip(1).chain(FIRST_PORT..);
        self.port = ports.find(|&port| !in_use(port)).unwrap_or(FIRST_PORT);
        let buffer = || SocketBuffer::new(vec![0; BUFFER_BYTES]);
        let mut socket = Socket::new(buffer(), buffer());
        socket.set_nagle_enabled(false);
        socket.set_ack_delay(None);
        let server = (Ipv4Addr::LOCALHOST, guest_port);
        let local = (ADDRESS, self.port);
        socket
            .connect(self.interface.context(), server, local)
            .map_err(io::Error::other)?;
        self.connections
            .push(Connection::new(client, self.sockets.add(socket)));
        Ok(())
    }

    fn exchange(&mut self) {
        self.interface
            .poll(self.now(), &mut self.plug, &mut self.sockets);
        let mut broken = Vec::new();
        for connection in &mut self.connections {
            let socket = self.sockets.get_mut(connection.socket);
            if connection.pump(socket).is_err() {
                socket.abort();
                broken.push(connection.socket);
            }
        }
        self.interface
            .poll(self.now(), &mut self.plug, &mut self.sockets);
        // Frames that came just now may have left something for a client, which must not wait for the next.
        self.connections.retain_mut(|connection| {
            let socket = self.sockets.get_mut::<Socket>(connection.socket);
            let failed = broken.contains(&connection.socket) || connection.pump(socket).is_err();
            let over = failed || !socket.is_open() && !socket.can_recv();
            if over {
                self.sockets.remove(connection.socket);
            }
            !over
        });
    }
}

/// Says whether any of the files became ready in time.
fn wait(mut files: Vec<PollFd>, limit: Option<Duration>) -> bool {
    ppoll(&mut files, limit.map(TimeSpec::from), None) != Ok(0)
}
