//! Unpacks the job: its files, and the command to run.

use crate::{
    command::Command,
    descriptors::Descriptors,
    drivers,
    error::{Context, Error, Result, errno},
    fs::{self, File, flag},
    host::Host,
    limits::Limit,
    mounts, network,
    protocol::{BUFFER_BYTES, call, descriptor, driver, item},
    sys,
    unsaved::Unsaved,
};
use alloc::{format, string::String, vec, vec::Vec};
use core::{ops::Range, time::Duration};

#[derive(Default)]
pub struct Launch {
    pub command: Command,
    pub descriptors: Descriptors,
    pub unsaved: Unsaved,
    pub has_network: bool,
    pub needs_flush: bool,
    pub waits_for_all: bool,
}

struct Stream {
    host: Host,
    buffer: Vec<u8>,
    unread: Range<usize>,
}

impl Stream {
    /// Gives `take` the next `len` bytes, piece by piece.
    fn pour(&mut self, mut len: usize, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        while len > 0 {
            if self.unread.is_empty() {
                let received = self.host.receive(call::READ_JOB, &mut self.buffer);
                let received = received.filter(|&len| len > 0);
                self.unread = 0..received.ok_or_else(|| Error::new("the job is cut short"))?;
            }
            let piece = len.min(self.unread.len());
            take(&self.buffer[self.unread.start..][..piece])?;
            self.unread.start += piece;
            len -= piece;
        }
        Ok(())
    }

    fn bytes(&mut self, len: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.pour(len, |piece| {
            bytes.extend(piece);
            Ok(())
        })?;
        Ok(bytes)
    }
}

fn numbers(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes)
}

/// An item without its data.
struct Head {
    tag: u8,
    mode: u32,
    time: Duration,
    name: Vec<u8>,
    data_len: usize,
}

impl Head {
    fn read(stream: &mut Stream) -> Result<Self> {
        let bytes = stream.bytes(33)?;
        let fields: Vec<_> = numbers(&bytes[1..]).collect();
        Ok(Self {
            tag: bytes[0],
            mode: fields[0] as u32,
            time: Duration::from_nanos(fields[1]),
            name: stream.bytes(fields[2] as usize)?,
            data_len: fields[3] as usize,
        })
    }
}

impl Launch {
    /// Makes a directory, a file or a link.
    fn create(&mut self, head: &Head, stream: &mut Stream) -> Result<()> {
        let path = &head.name;
        let time = match head.tag {
            // The root may have it already.
            item::DIRECTORY if fs::is_directory(path) => return Ok(()),
            item::DIRECTORY => {
                return fs::create_directory(path).and_then(|()| fs::set_mode(path, head.mode));
            }
            item::SYMLINK => {
                let target = stream.bytes(head.data_len)?;
                if !fs::exists(path) {
                    fs::symlink(target, path)?;
                }
                None
            }
            _ => {
                let file = File::open(path, flag::CREATE_FOR_WRITING)?;
                stream.pour(head.data_len, |piece| file.write_all(piece))?;
                file.set_times(head.time)?;
                fs::set_mode(path, head.mode)?;
                Some(sys::timespec(head.time))
            }
        };
        self.unsaved.copies.insert(path.clone(), time);
        Ok(())
    }

    fn apply(&mut self, head: Head, data: Vec<u8>, drivers: u8) -> Result<()> {
        let command = &mut self.command;
        let values: Vec<_> = numbers(&data).collect();
        match (head.tag, &values[..]) {
            (item::PROGRAM, _) => (command.program, command.directory) = (head.name, data),
            (item::ARGUMENT, _) => command.arguments.push(head.name),
            (item::VARIABLE, _) => drop(command.variables.insert(head.name, data)),
            (item::UMASK, _) => command.umask = Some(head.mode),
            (item::LIMIT, &[soft, hard]) => command.limits.push(Limit {
                resource: head.mode.into(),
                soft,
                hard,
            }),
            (item::DESCRIPTOR, [offset, numbers @ ..]) => {
                let kind = match head.mode {
                    descriptor::READABLE_FILE | descriptor::WRITABLE_FILE
                        if drivers & driver::FILES == 0 =>
                    {
                        descriptor::INPUT
                    }
                    kind => kind,
                };
                let numbers = numbers.iter().map(|&number| number as usize).collect();
                self.descriptors.add(kind, &head.name, *offset, numbers)?;
            }
            (item::CLOCK_AND_SEED, _) => sys::set_clock_and_seed(head.time, &data)?,
            // Only inherited files ask for a device without its driver, and they do without.
            (item::DEVICE, _) if drivers == 0 => {}
            (item::DEVICE, _) => drivers::probe(head.mode)?,
            (item::HOST_ROOT, _) => self.unsaved.layer = Some(mounts::enter_host_root()?),
            (item::DISK_ROOT, _) => {
                self.unsaved.layer = None;
                mounts::enter_disk_root()?;
            }
            (item::SHARE, _) => mounts::share(head.mode, &head.name)?,
            (item::NETWORK, _) => {
                network::start_ethernet().cannot("start", "the network")?;
                self.has_network = true;
            }
            (item::DROPS_DISK_WRITES, _) => self.unsaved.watch_disks(),
            (item::FLUSH, _) => self.needs_flush = true,
            (item::WAIT, _) => self.waits_for_all = true,
            _ => return Err(Error::new("the job has an unknown item")),
        }
        Ok(())
    }
}

/// `drivers` are those that the kernel has.
pub fn unpack(host: Host, drivers: u8) -> Result<Launch> {
    let mut stream = Stream {
        host,
        buffer: vec![0; BUFFER_BYTES],
        unread: 0..0,
    };
    let mut job = Launch {
        unsaved: Unsaved::in_first_root()?,
        ..Launch::default()
    };
    loop {
        let head = Head::read(&mut stream)?;
        match head.tag {
            item::END => break,
            item::DIRECTORY | item::FILE | item::SYMLINK => match job.create(&head, &mut stream) {
                Err(error) if matches!(error.errno, errno::ENOSPC | errno::ENOMEM) => {
                    return Err(Error::new(format!(
                        "too little guest memory to hold {}; raise --memory",
                        String::from_utf8_lossy(&head.name)
                    )));
                }
                created => created.cannot("create", &head.name)?,
            },
            _ => {
                let data = stream.bytes(head.data_len)?;
                job.apply(head, data, drivers)?;
            }
        }
    }
    mounts::hide_exports()?;
    Ok(job)
}
