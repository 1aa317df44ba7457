//! The guest's first process: fetches a job from the host, runs its command, and carries the command's
//! input, output and exit code.

mod drivers;
mod host;
mod job;
mod limits;
mod mounts;
mod network;
mod processes;
#[path = "../src/protocol.rs"]
mod protocol;
mod relay;
mod sys;
mod terminal;

use host::Host;
use protocol::call;
use std::{io, os::unix::process::CommandExt};
use terminal::Terminal;

fn run(host: Host) -> io::Result<u8> {
    mounts::mount_kernel_file_systems()?;
    let doorbell =
        sys::open_doorbell().map_err(|error| sys::context("cannot open the serial port", error))?;
    let children = sys::child_signals()?;
    // A kernel without networking still runs most commands.
    let _ = network::start_loopback();
    host.send(call::READY, &[drivers::load()?]);

    let job::Job {
        mut command,
        terminal,
        has_network,
        needs_flush,
        limits,
        waits_for_all,
    } = job::unpack(host)?;
    terminal
        .iter()
        .try_for_each(|terminal| terminal.resize(host))?;
    let has_terminal = terminal.is_some();
    let start = move || {
        sys::unblock_signals();
        if has_terminal {
            Terminal::take_control()?;
        }
        for limit in &limits {
            limit.apply()?;
        }
        host.call(call::START, 0);
        sys::set_port_access(false)
    };
    // This ends in `execvp`, which hands a script without `#!` to /bin/sh.
    // SAFETY: init has one thread, so anything may run between fork and exec.
    let child = unsafe { command.pre_exec(start) }.spawn();
    let name = command.get_program().display();
    let child = child.map_err(|error| sys::context(&format!("cannot execute {name}"), error))?;
    let code = relay::run(host, child, terminal, doorbell, children, waits_for_all)?;
    if has_network || needs_flush {
        sys::wait_for_all_children();
    }
    if has_network {
        network::linger();
    }
    if needs_flush {
        mounts::flush();
    }
    Ok(code)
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
