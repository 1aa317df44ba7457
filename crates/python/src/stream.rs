//! Hands the reader's batches to Python, and stops the reader when Python loses interest.

use crate::{
    columns::Columns,
    failed,
    reader::{self, Message, Order},
};
use numpy::IntoPyArray;
use pyo3::{prelude::*, types::PyDict};
use std::{
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicBool, Ordering},
        mpsc::{self, Receiver, RecvTimeoutError},
    },
    thread::{self, JoinHandle},
    time::Duration,
};
use tracefan_replay::Trace;

/// How long Ctrl-C may go unnoticed.
const PATIENCE: Duration = Duration::from_millis(50);
/// The reader waits once it is this many batches ahead.
const BATCHES_AHEAD: usize = 1;

struct Reader {
    receiver: Receiver<Message>,
    stop: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

impl Reader {
    fn end(self) {
        self.stop.store(true, Ordering::Relaxed);
        drop(self.receiver);
        // A panic has been told already, as the lack of an end.
        _ = self.thread.join();
    }
}

/// The lock is taken only by a thread that has given up the GIL.
#[pyclass(frozen, module = "tracefan._native")]
pub struct Stream(Mutex<Option<Reader>>);

impl Stream {
    pub fn start(trace: Trace, order: Order) -> PyResult<Self> {
        let (sender, receiver) = mpsc::sync_channel(BATCHES_AHEAD);
        let stop = Arc::new(AtomicBool::new(false));
        let its_stop = stop.clone();
        let thread = thread::Builder::new()
            .name("tracefan reader".into())
            .spawn(move || reader::read(&trace, &order, &its_stop, &sender))?;
        Ok(Self(Mutex::new(Some(Reader {
            receiver,
            stop,
            thread,
        }))))
    }

    fn receive(&self) -> Result<Message, RecvTimeoutError> {
        match &*self.0.lock().unwrap_or_else(PoisonError::into_inner) {
            Some(reader) => reader.receiver.recv_timeout(PATIENCE),
            None => Ok(Message::End(Ok(()))),
        }
    }

    fn end(&self) {
        let reader = self.0.lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some(reader) = reader {
            reader.end();
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.end();
    }
}

#[pymethods]
impl Stream {
    /// The next batch, the text of a warning, or `None` at the end.
    fn read<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        loop {
            match py.detach(|| self.receive()) {
                Ok(Message::Batch(columns)) => {
                    return Ok(Some(hand_over(py, *columns)?.into_any()));
                }
                Ok(Message::Warning(text)) => return Ok(Some(text.into_pyobject(py)?.into_any())),
                Ok(Message::End(result)) => {
                    self.close(py);
                    return result.map(|()| None).map_err(failed);
                }
                Err(RecvTimeoutError::Timeout) => py.check_signals()?,
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(failed("the reader has crashed, which is a bug in tracefan"));
                }
            }
        }
    }

    /// Stops the replay, and waits for its threads.
    fn close(&self, py: Python) {
        py.detach(|| self.end());
    }
}

/// Each array takes over the memory of its column. The keys are those of `Piece` in `_native.pyi`.
fn hand_over(py: Python, columns: Columns) -> PyResult<Bound<PyDict>> {
    let arrays = PyDict::new(py);
    arrays.set_item("instruction", columns.instruction.into_pyarray(py))?;
    arrays.set_item("cpu", columns.cpu.into_pyarray(py))?;
    arrays.set_item("interval", columns.interval.into_pyarray(py))?;
    arrays.set_item("task", columns.task.into_pyarray(py))?;
    arrays.set_item("kernel", columns.kernel.into_pyarray(py))?;
    arrays.set_item("ip", columns.ip.into_pyarray(py))?;
    arrays.set_item("kind", columns.kind.into_pyarray(py))?;
    arrays.set_item("address", columns.address.into_pyarray(py))?;
    arrays.set_item("physical", columns.physical.into_pyarray(py))?;
    arrays.set_item("size", columns.size.into_pyarray(py))?;
    if let Some(value) = columns.value {
        arrays.set_item("value", value.into_pyarray(py))?;
    }
    if let (Some(symbol), Some(line)) = (columns.symbol, columns.line) {
        arrays.set_item("symbol", symbol.into_pyarray(py))?;
        arrays.set_item("line", line.into_pyarray(py))?;
    }
    let piece = PyDict::new(py);
    piece.set_item("arrays", arrays)?;
    piece.set_item("tasks", columns.news.tasks)?;
    piece.set_item("symbols", columns.news.symbols)?;
    piece.set_item("lines", columns.news.lines)?;
    Ok(piece)
}
