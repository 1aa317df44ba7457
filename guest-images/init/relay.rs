//! Carries the command's three standard streams to and from the host until it ends.

use crate::{
    host::Host,
    processes,
    protocol::{BUFFER_BYTES, call, result},
    sys::{self, READABLE, WRITABLE},
    terminal::Terminal,
};
use std::{
    fs::File,
    io::{self, ErrorKind, Read, Write},
    os::fd::OwnedFd,
    process::Child,
};

/// One direction of a pipe, with the bytes that the other side has not taken yet.
struct Stream {
    pipe: Option<File>,
    call: u32,
    buffer: Vec<u8>,
    pending: std::ops::Range<usize>,
}

impl Stream {
    fn new(pipe: Option<impl Into<OwnedFd>>, call: u32) -> io::Result<Self> {
        let pipe = pipe
            .map(|pipe| sys::non_blocking(pipe.into()))
            .transpose()?;
        Ok(Self {
            pipe,
            call,
            buffer: vec![0; BUFFER_BYTES],
            pending: 0..0,
        })
    }

    /// Moves input into the pipe until the host has no more or the pipe is full.
    fn feed(&mut self, host: Host) {
        while let Some(pipe) = &mut self.pipe {
            if self.pending.is_empty() {
                match host.receive(self.call, &mut self.buffer) {
                    None => return,
                    Some(0) => self.pipe = None,
                    Some(len) => self.pending = 0..len,
                }
                continue;
            }
            match pipe.write(&self.buffer[self.pending.clone()]) {
                Ok(len) => self.pending.start += len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(_) => self.pipe = None,
            }
        }
    }

    /// Moves one pipeful of output to the host, and says whether it did.
    fn drain(&mut self, host: Host) -> bool {
        let Some(pipe) = &mut self.pipe else {
            return false;
        };
        if self.pending.is_empty() {
            match pipe.read(&mut self.buffer) {
                Ok(len @ 1..) => self.pending = 0..len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
                _ => {
                    self.pipe = None;
                    return false;
                }
            }
        }
        match host.send(self.call, &self.buffer[self.pending.clone()]) {
            result::LATER => return false,
            result::CLOSED => self.pipe = None,
            _ => {}
        }
        self.pending = 0..0;
        true
    }
}

/// Gives the command's exit code as a shell would.
pub fn run(
    host: Host,
    mut child: Child,
    terminal: Option<Terminal>,
    mut doorbell: File,
    mut children: File,
    waits_for_all: bool,
) -> io::Result<u8> {
    let master = || {
        terminal
            .as_ref()
            .map(|terminal| terminal.master.try_clone().map(OwnedFd::from))
            .transpose()
    };
    let mut input = Stream::new(
        master()?.or(child.stdin.take().map(OwnedFd::from)),
        call::READ_STDIN,
    )?;
    let mut outputs = [
        Stream::new(
            master()?.or(child.stdout.take().map(OwnedFd::from)),
            call::WRITE_STDOUT,
        )?,
        Stream::new(child.stderr.take(), call::WRITE_STDERR)?,
    ];
    let mut code = None;
    // Only the last output is left to carry.
    let mut is_over = false;
    loop {
        input.feed(host);
        let moved = outputs
            .each_mut()
            .map(|output| output.drain(host))
            .contains(&true);
        let idle = !moved && outputs.iter().all(|output| output.pending.is_empty());
        if let Some(code) = code.filter(|_| is_over && idle) {
            return Ok(code);
        }
        if is_over && moved {
            continue;
        }
        let [stdout, stderr] = outputs
            .each_ref()
            .map(|output| output.pipe.as_ref().filter(|_| output.pending.is_empty()));
        let stdin = input.pipe.as_ref().filter(|_| !input.pending.is_empty());
        let [rung, ended, ..] = sys::wait_for([
            (Some(&doorbell), READABLE),
            (Some(&children), READABLE),
            (stdin, WRITABLE),
            (stdout, READABLE),
            (stderr, READABLE),
        ])?;
        let mut ignored = [0; 256];
        if rung {
            doorbell.read(&mut ignored).map(drop)?;
            terminal
                .iter()
                .try_for_each(|terminal| terminal.resize(host))?;
        }
        if ended {
            children.read(&mut ignored).map(drop)?;
            let reaped = sys::reap(child.id());
            code = code.or(reaped.code);
            if code.is_none() || is_over {
                continue;
            }
            is_over = !waits_for_all || !reaped.has_children;
            if is_over && reaped.has_children {
                // What the command left behind could write for ever.
                processes::kill_left_behind(host);
            }
        }
    }
}
