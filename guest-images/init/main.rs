//! The guest's first process: fetches a job from the host, runs its command, and carries the command's
//! input, output and exit code.

mod host;
mod job;
#[path = "../src/protocol.rs"]
mod protocol;
mod relay;
mod sys;

use host::Host;
use protocol::call;
use std::{
    fs, io,
    os::unix::{fs::symlink, process::CommandExt},
    process::Stdio,
};

fn mount_file_systems() -> io::Result<()> {
    for (kind, path) in [("proc", "/proc"), ("sysfs", "/sys"), ("devtmpfs", "/dev"), ("tmpfs", "/dev/shm")] {
        fs::create_dir_all(path)?;
        sys::mount_new(kind, path).map_err(|error| sys::context(&format!("cannot mount {path}"), error))?;
    }
    for (link, target) in [("fd", ""), ("stdin", "/0"), ("stdout", "/1"), ("stderr", "/2")] {
        symlink(format!("/proc/self/fd{target}"), format!("/dev/{link}"))?;
    }
    fs::create_dir_all("/tmp")
}

fn run(host: Host) -> io::Result<u8> {
    mount_file_systems()?;
    let doorbell =
        sys::open_doorbell().map_err(|error| sys::context("cannot open the serial port", error))?;
    let children = sys::child_signals()?;
    host.call(call::READY, 0);

    let mut command = job::unpack(host)?;
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let start = move || {
        sys::unblock_signals();
        host.call(call::START, 0);
        sys::set_port_access(false)
    };
    // SAFETY: init has one thread, so anything may run between fork and exec.
    let child = unsafe { command.pre_exec(start) }.spawn();
    let name = command.get_program().display();
    relay::run(
        host,
        child.map_err(|error| sys::context(&format!("cannot execute {name}"), error))?,
        doorbell,
        children,
    )
}

fn main() -> io::Result<()> {
    // Returning makes the kernel panic, which the host reports with the console's last lines.
    let host = Host::connect()?;
    match run(host) {
        Ok(code) => host.send(call::EXIT, &[code]),
        Err(error) => host.send(call::FAIL, error.to_string().as_bytes()),
    };
    Ok(())
}
