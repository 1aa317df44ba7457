//! Checks the arguments of `Recording.batches`.

use crate::{failed, reader::Order};
use pyo3::{exceptions::PyValueError, prelude::*};
use std::ffi::OsString;
use tracefan_job::{Selection, existing};
use tracefan_replay::{Filter, Privilege, Recording, Task};
use tracefan_text::ranges::{instruction_range, interval_range};

/// The attributes of `Request` in `_request.py`. Ranges are written as on the command line.
#[derive(FromPyObject)]
pub struct Request {
    only: Option<String>,
    process: Option<OsString>,
    pid: Option<u32>,
    thread: Option<u32>,
    on_cpu: Option<u8>,
    function: Option<String>,
    region: Option<String>,
    intervals: Option<String>,
    instructions: Vec<String>,
    fetches: bool,
    values: bool,
    symbols: bool,
    rows: usize,
    jobs: Option<usize>,
    resume: bool,
}

fn wrong(argument: &'static str) -> impl Fn(String) -> PyErr {
    move |cause| PyValueError::new_err(format!("{argument}: {cause}"))
}

impl Request {
    fn filter(&self) -> PyResult<Filter> {
        let only = match self.only.as_deref() {
            None => None,
            Some("user") => Some(Privilege::User),
            Some("kernel") => Some(Privilege::Kernel),
            Some(other) => {
                let cause = format!("{other:?} is neither \"user\" nor \"kernel\"");
                return Err(wrong("only")(cause));
            }
        };
        Ok(Filter {
            only,
            process: self.process.as_ref().map(Task::shorten),
            pid: self.pid,
            thread: self.thread,
            on_cpu: self.on_cpu,
            function: self.function.clone(),
            region: self.region.clone(),
            values: self.values,
            ..Filter::default()
        })
    }

    pub fn check(self, recording: &Recording) -> PyResult<Order> {
        let intervals = self.intervals.as_deref().map(interval_range);
        let intervals = intervals.transpose().map_err(wrong("intervals"))?;
        let mut instructions = Vec::new();
        for text in &self.instructions {
            instructions.push(instruction_range(text).map_err(wrong("instructions"))?);
        }
        let intervals = existing(recording, intervals).map_err(failed)?;
        Ok(Order {
            request: tracefan_stream::Request {
                selection: Selection::new(self.filter()?, intervals),
                instructions,
                symbols: self.symbols,
                counts: None,
                is_resumable: false,
            },
            jobs: self.jobs,
            resume: self.resume,
            fetches: self.fetches,
            rows: self.rows,
        })
    }
}
