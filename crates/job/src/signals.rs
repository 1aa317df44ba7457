//! What SIGINT and SIGTERM do: they end the process, but first let a replay cancel its Slurm arrays.

use anyhow::Context;
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    iterator::Signals,
    low_level::emulate_default_handler,
};
use std::{
    io,
    sync::{Condvar, Mutex, MutexGuard, PoisonError},
    thread,
    time::Duration,
};

/// A handler stays for good, so all of a process shares one.
struct Handler {
    is_started: bool,
    watches: usize,
    is_interrupted: bool,
    last_tasks: Vec<fn()>,
}

static HANDLER: Mutex<Handler> = Mutex::new(Handler {
    is_started: false,
    watches: 0,
    is_interrupted: false,
    last_tasks: Vec::new(),
});
static INTERRUPTION: Condvar = Condvar::new();

fn handler() -> MutexGuard<'static, Handler> {
    HANDLER.lock().unwrap_or_else(PoisonError::into_inner)
}

fn handle(signal: i32) {
    let mut handler = handler();
    handler.is_interrupted = true;
    INTERRUPTION.notify_all();
    if handler.watches == 0 {
        handler.last_tasks.iter().for_each(|task| task());
        let _ = emulate_default_handler(signal);
    }
}

fn started() -> io::Result<MutexGuard<'static, Handler>> {
    let mut handler = handler();
    if !handler.is_started {
        let mut signals = Signals::new([SIGINT, SIGTERM])?;
        thread::Builder::new().spawn(move || signals.forever().for_each(handle))?;
        handler.is_started = true;
    }
    Ok(handler)
}

/// Has `task` done before SIGINT or SIGTERM ends the process. While arrays are out on Slurm, these signals only make
/// their pass fail.
pub fn before_signal_ends(task: fn()) -> io::Result<()> {
    started().map(|mut handler| handler.last_tasks.push(task))
}

/// While one exists, the signals only end its sleep.
pub struct Watch(());

impl Watch {
    pub fn start() -> anyhow::Result<Self> {
        let mut handler = started().context("cannot handle signals")?;
        handler.is_interrupted &= handler.watches > 0;
        handler.watches += 1;
        Ok(Self(()))
    }

    /// Fails once a signal has come.
    pub fn sleep(&self, pause: Duration) -> anyhow::Result<()> {
        let waited = INTERRUPTION.wait_timeout_while(handler(), pause, |it| !it.is_interrupted);
        let (handler, _) = waited.unwrap_or_else(PoisonError::into_inner);
        anyhow::ensure!(
            !handler.is_interrupted,
            "interrupted; the Slurm jobs are cancelled, and --resume goes on"
        );
        Ok(())
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        handler().watches -= 1;
    }
}
