//! A pseudo-terminal that stands for the user's.

use crate::{host::Host, protocol::call, sys};
use std::{fs::File, io, process::Command};

const SET_CONTROLLING: usize = 0x540e;
const SET_WINDOW: usize = 0x5414;
const SET_LOCK: usize = 0x4004_5431;
const GET_NUMBER: usize = 0x8004_5430;

pub struct Terminal {
    pub master: File,
}

impl Terminal {
    /// Opens one as the command's input and output, and if `errors` as its standard error too.
    pub fn open(command: &mut Command, errors: bool) -> io::Result<Self> {
        let master = sys::open_terminal("/dev/ptmx")?;
        let mut number = 0_u32;
        for request in [SET_LOCK, GET_NUMBER] {
            // SAFETY: both take an `int`.
            unsafe { sys::control(&master, request, &mut number) }?;
        }
        let slave = sys::open_terminal(&format!("/dev/pts/{number}"))?;
        if errors {
            command.stderr(slave.try_clone()?);
        }
        command.stdin(slave.try_clone()?).stdout(slave);
        Ok(Self { master })
    }

    /// Makes standard input the calling process's controlling terminal.
    pub fn take_control() -> io::Result<()> {
        sys::new_session()?;
        // SAFETY: the argument is a number, which matters only for a terminal that has a session already.
        unsafe { sys::control(&io::stdin(), SET_CONTROLLING, &mut ()) }
    }

    /// Takes over the size of the user's window.
    pub fn resize(&self, host: Host) -> io::Result<()> {
        let rows_and_columns = host.call(call::WINDOW, 0);
        // SAFETY: a `winsize` is four 16-bit words, with rows and columns first.
        unsafe { sys::control(&self.master, SET_WINDOW, &mut [rows_and_columns, 0]) }
    }
}
