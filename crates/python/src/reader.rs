//! The thread that reads the execution. It never touches Python.

use crate::{columns::Columns, names::Names};
use std::{
    io,
    sync::{
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc::SyncSender,
    },
};
use tracefan_job::{JobError, Notice, Replayer, kernel_gaps};
use tracefan_replay::Trace;
use tracefan_stream::{Cutter, Request, Source, chunk::Chunk};

pub struct Order {
    pub request: Request,
    pub jobs: Option<usize>,
    pub resume: bool,
    /// Whether instructions get rows, beside their accesses.
    pub fetches: bool,
    /// A batch is full with this many instructions and accesses.
    pub rows: usize,
}

pub enum Message {
    Batch(Box<Columns>),
    Warning(String),
    End(Result<(), JobError>),
}

/// Sends the batches, and last the end. It returns early once `stop` is set, or nobody receives.
pub fn read(trace: &Trace, order: &Order, stop: &AtomicBool, sender: &SyncSender<Message>) {
    let result = send_batches(trace, order, stop, sender);
    _ = sender.send(Message::End(result));
}

fn send_batches(
    trace: &Trace,
    order: &Order,
    stop: &AtomicBool,
    sender: &SyncSender<Message>,
) -> Result<(), JobError> {
    let warn = |text: String| _ = sender.send(Message::Warning(text));
    let notify = |notice: Notice| {
        if let Notice::Remark(remark) = notice {
            warn(remark.trim_start_matches("warning: ").into());
        }
    };
    if let Some(reason) = trace.recording().why_incomplete()? {
        let directory = trace.recording().directory().display();
        warn(format!("{directory} is incomplete: {reason}"));
    }
    // A recording that is too damaged to tell is left to the replay, which names the file.
    for gap in kernel_gaps(trace.recording()).unwrap_or_default() {
        warn(gap.to_string());
    }

    let mut replayer = Replayer::new(trace.recording(), &notify);
    (replayer.jobs, replayer.resume, replayer.stop) = (order.jobs, order.resume, Some(stop));
    let source = Source::new(trace, &order.request, &replayer)?;
    let ranges = source.ranges().to_vec();
    let mut cutter = Cutter::new(ranges, order.rows, order.request.selection.filter().values);
    let mut names = Names::default();
    let mut emit = |chunk: &mut Chunk, _range| {
        let columns = Columns::of(chunk, order, &mut names)?;
        if columns.kind.is_empty() {
            return Ok(());
        }
        let sent = sender.send(Message::Batch(Box::new(columns.with_news(&mut names))));
        sent.map_err(|_| io::ErrorKind::BrokenPipe.into())
    };
    let read = source
        .read(&mut |delivery| cutter.feed(delivery, &mut emit).is_ok() && cutter.wants_more());
    // What came before an interval that failed is sent too. Sending fails only if nobody is left to be told.
    _ = cutter.finish(&mut emit);
    read?;
    if stop.load(Relaxed) {
        return Ok(());
    }
    source.finish(cutter.number())
}
