//! Unpacks the job: its files, and the command to run.

use crate::{
    drivers,
    host::Host,
    limits::Limit,
    mounts, network,
    protocol::{BUFFER_BYTES, call, item},
    sys,
    terminal::Terminal,
};
use std::{
    ffi::OsString,
    fs::{self, File, Permissions},
    io::{self, BufReader, Read},
    os::unix::{
        ffi::OsStringExt,
        fs::{PermissionsExt, symlink},
        process::CommandExt,
    },
    path::Path,
    process::{Command, Stdio},
    time::{Duration, UNIX_EPOCH},
};

pub struct Job {
    pub command: Command,
    pub terminal: Option<Terminal>,
    pub has_network: bool,
    pub needs_flush: bool,
    pub limits: Vec<Limit>,
    pub waits_for_all: bool,
}

struct Stream(Host);

impl Read for Stream {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        Ok(self.0.receive(call::READ_JOB, into).unwrap_or(0))
    }
}

fn number(stream: &mut impl Read) -> io::Result<u64> {
    let mut bytes = [0; 8];
    stream.read_exact(&mut bytes)?;
    Ok(u64::from_le_bytes(bytes))
}

fn text(mut part: impl Read) -> io::Result<OsString> {
    let mut bytes = Vec::new();
    part.read_to_end(&mut bytes)?;
    Ok(OsString::from_vec(bytes))
}

fn create(
    tag: u8,
    path: &OsString,
    mode: u64,
    time: Duration,
    data: &mut impl Read,
) -> io::Result<()> {
    match tag {
        // The root may have it already.
        item::SYMLINK if fs::symlink_metadata(path).is_ok() => return Ok(()),
        item::DIRECTORY if Path::new(path).is_dir() => return Ok(()),
        item::SYMLINK => return symlink(text(data)?, path),
        item::DIRECTORY => fs::create_dir_all(path)?,
        item::FILE => {
            let mut file = File::create(path)?;
            io::copy(data, &mut file)?;
            file.set_modified(UNIX_EPOCH + time)?;
        }
        _ => return Err(io::ErrorKind::InvalidData.into()),
    }
    fs::set_permissions(path, Permissions::from_mode(mode as u32))
}

pub fn unpack(host: Host) -> io::Result<Job> {
    let mut stream = BufReader::with_capacity(BUFFER_BYTES, Stream(host));
    let mut command = Command::new("");
    let mut terminal = None;
    let mut has_network = false;
    let mut needs_flush = false;
    let mut arguments = Vec::new();
    let mut limits = Vec::new();
    let mut waits_for_all = false;
    loop {
        let mut tag = [0];
        stream.read_exact(&mut tag)?;
        let mode = number(&mut stream)?;
        let time = Duration::from_nanos(number(&mut stream)?);
        let name_len = number(&mut stream)?;
        let data_len = number(&mut stream)?;
        let name = text(stream.by_ref().take(name_len))?;
        let mut data = stream.by_ref().take(data_len);
        match tag[0] {
            item::END => break,
            item::PROGRAM => {
                command = Command::new(name);
                command.env_clear().current_dir(text(&mut data)?);
                command
                    .stdin(Stdio::piped())
                    .stdout(Stdio::piped())
                    .stderr(Stdio::piped());
            }
            item::ARGUMENT => arguments.push(name),
            item::VARIABLE => drop(command.env(name, text(&mut data)?)),
            item::CLOCK_AND_SEED => sys::set_clock_and_seed(time, &text(&mut data)?.into_vec())?,
            item::DEVICE => drivers::probe(mode)?,
            item::HOST_ROOT => mounts::enter_host_root()?,
            item::DISK_ROOT => mounts::enter_disk_root()?,
            item::SHARE => mounts::share(mode, Path::new(&name))?,
            item::NETWORK => {
                network::start_ethernet()
                    .map_err(|error| sys::context("cannot start the network", error))?;
                has_network = true;
            }
            item::TERMINAL => {
                let opened = Terminal::open(&mut command, mode == 1);
                terminal =
                    Some(opened.map_err(|error| sys::context("cannot open a terminal", error))?);
            }
            item::FLUSH => needs_flush = true,
            item::WAIT => waits_for_all = true,
            item::LIMIT => limits.push(Limit {
                resource: mode,
                soft: number(&mut data)?,
                hard: number(&mut data)?,
            }),
            tag => {
                create(tag, &name, mode, time, &mut data).map_err(|error| match error.kind() {
                    io::ErrorKind::StorageFull | io::ErrorKind::OutOfMemory => {
                        io::Error::other(format!(
                            "too little guest memory to hold {}; raise --memory",
                            name.display()
                        ))
                    }
                    _ => sys::context(&format!("cannot create {}", name.display()), error),
                })?
            }
        }
        // An item that was not needed has not read its data.
        io::copy(&mut data, &mut io::sink())?;
    }
    if let Some((zeroth, rest)) = arguments.split_first() {
        command.arg0(zeroth).args(rest);
    }
    mounts::hide_exports()?;
    Ok(Job {
        command,
        terminal,
        has_network,
        needs_flush,
        limits,
        waits_for_all,
    })
}
