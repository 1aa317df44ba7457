//! The command's standard streams on the host. Threads do the blocking, so the guest never waits for them.

use crate::Error;
use crossbeam::channel::{Receiver, Sender, TryRecvError, bounded};
use std::{
    io::{self, ErrorKind, Read, Write},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering},
    },
    thread::{self, JoinHandle, Thread},
};
use tracefan_guest_images::protocol::{BUFFER_BYTES, result};

/// Tells the thread that runs the guest that something happened outside.
#[derive(Clone)]
pub struct Waker {
    thread: Thread,
    woken: Arc<AtomicBool>,
}

impl Waker {
    /// Wakes the calling thread from `thread::park_timeout`.
    pub fn for_this_thread() -> Self {
        Self {
            thread: thread::current(),
            woken: Arc::default(),
        }
    }

    pub fn wake(&self) {
        self.woken.store(true, Ordering::Release);
        self.thread.unpark();
    }

    pub(crate) fn take(&self) -> bool {
        self.woken.load(Ordering::Relaxed) && self.woken.swap(false, Ordering::Acquire)
    }
}

/// The size of the user's terminal, which any thread may change.
#[derive(Clone, Debug, Default)]
pub struct Window(Arc<AtomicU32>);

impl Window {
    /// A running guest takes it over when its [`Waker`] is next used.
    pub fn set(&self, rows: u16, columns: u16) {
        // The highest values are results of other kinds.
        self.0.store(
            u32::from(columns.min(u16::MAX - 1)) << 16 | u32::from(rows),
            Ordering::Relaxed,
        );
    }

    pub(crate) fn get(&self) -> u32 {
        self.0.load(Ordering::Relaxed)
    }
}

struct Sink {
    name: &'static str,
    chunks: Sender<Vec<u8>>,
    thread: JoinHandle<io::Result<()>>,
}

impl Sink {
    fn new(name: &'static str, mut to: Box<dyn Write + Send>, waker: Waker) -> Self {
        let (chunks, receiver) = bounded::<Vec<u8>>(16);
        let thread = thread::spawn(move || {
            let outcome = receiver.into_iter().try_for_each(|chunk| {
                waker.wake();
                to.write_all(&chunk).and_then(|()| to.flush())
            });
            waker.wake();
            outcome
        });
        Self {
            name,
            chunks,
            thread,
        }
    }
}

pub struct Streams {
    input: Receiver<Vec<u8>>,
    outputs: [Sink; 2],
    pub(crate) waker: Waker,
}

impl Streams {
    pub fn new(
        mut stdin: Box<dyn Read + Send>,
        stdout: Box<dyn Write + Send>,
        stderr: Box<dyn Write + Send>,
        waker: Waker,
    ) -> Self {
        let (sender, input) = bounded(1);
        let reader_waker = waker.clone();
        // Never joined: it may wait for ever for input that the command does not want.
        thread::spawn(move || {
            let mut buffer = vec![0; BUFFER_BYTES];
            loop {
                match stdin.read(&mut buffer) {
                    Ok(len @ 1..) if sender.send(buffer[..len].to_vec()).is_ok() => {
                        reader_waker.wake()
                    }
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    _ => break,
                }
            }
            drop(sender);
            reader_waker.wake();
        });
        let outputs = [
            Sink::new("standard output", stdout, waker.clone()),
            Sink::new("standard error", stderr, waker.clone()),
        ];
        Self {
            input,
            outputs,
            waker,
        }
    }

    /// The next bytes of input: none at its end, and `None` if there are none yet.
    pub(crate) fn read(&self) -> Option<Vec<u8>> {
        match self.input.try_recv() {
            Err(TryRecvError::Empty) => None,
            chunk => Some(chunk.unwrap_or_default()),
        }
    }

    /// Gives the result for init. `stream` is 0 for standard output and 1 for standard error.
    pub(crate) fn write(&self, stream: usize, bytes: Vec<u8>) -> u32 {
        match self.outputs[stream].chunks.try_send(bytes) {
            Ok(()) => 0,
            Err(error) if error.is_full() => result::LATER,
            Err(_) => result::CLOSED,
        }
    }

    pub(crate) fn finish(self) -> Result<(), Error> {
        self.outputs.into_iter().try_for_each(
            |Sink {
                 name,
                 chunks,
                 thread,
             }| {
                drop(chunks);
                match thread
                    .join()
                    .unwrap_or_else(|_| Err(io::Error::other("its thread panicked")))
                {
                    // A reader that has had enough is the command's business, as on the host.
                    Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                        Err(Error::file("write", name)(error))
                    }
                    _ => Ok(()),
                }
            },
        )
    }
}
