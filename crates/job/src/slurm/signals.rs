//! Lets SIGINT and SIGTERM end a replay in good order, for as long as there are arrays to cancel.

use anyhow::Context;
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    flag,
};
use std::{
    sync::{
        Arc, LazyLock, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

const TICK: Duration = Duration::from_millis(200);

/// A handler stays for good, so all the replays of a process share one.
#[derive(Default)]
struct Handler {
    is_registered: bool,
    watches: usize,
    /// Without a watch, a signal ends the process as usual.
    is_unwatched: Arc<AtomicBool>,
    is_interrupted: Arc<AtomicBool>,
}

fn handler() -> MutexGuard<'static, Handler> {
    static HANDLER: LazyLock<Mutex<Handler>> = LazyLock::new(Mutex::default);
    HANDLER.lock().unwrap_or_else(PoisonError::into_inner)
}

/// While one exists, the signals only end its sleep.
pub struct Watch(Arc<AtomicBool>);

impl Watch {
    pub fn start() -> anyhow::Result<Self> {
        let mut handler = handler();
        if !handler.is_registered {
            for signal in [SIGINT, SIGTERM] {
                flag::register_conditional_default(signal, handler.is_unwatched.clone())
                    .and_then(|_| flag::register(signal, handler.is_interrupted.clone()))
                    .context("cannot handle signals")?;
            }
            handler.is_registered = true;
        }
        if handler.watches == 0 {
            handler.is_interrupted.store(false, Ordering::Relaxed);
            handler.is_unwatched.store(false, Ordering::Relaxed);
        }
        handler.watches += 1;
        Ok(Self(handler.is_interrupted.clone()))
    }

    /// Fails once a signal has come.
    pub fn sleep(&self, pause: Duration) -> anyhow::Result<()> {
        let start = Instant::now();
        while !self.0.load(Ordering::Relaxed) {
            if start.elapsed() >= pause {
                return Ok(());
            }
            thread::sleep(TICK);
        }
        anyhow::bail!("interrupted; the Slurm jobs are cancelled, and `replay --resume` goes on")
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut handler = handler();
        handler.watches -= 1;
        let is_last = handler.watches == 0;
        handler.is_unwatched.store(is_last, Ordering::Relaxed);
    }
}
