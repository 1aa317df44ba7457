//! Chrome's JSON trace, for Perfetto: when each thread ran, and in which mode. An instruction counts as a
//! nanosecond, because a trace has no other clock.

use super::Writer;
use crate::step::Step;
use serde_json::{Value, json};
use std::io::{self, Write};
use tracefan_replay::Task;

pub struct Perfetto<W> {
    output: W,
    separator: &'static str,
    task: Task,
    user: bool,
    /// The numbers of the instructions at which the open slices began, once there is one.
    starts: Option<Starts>,
    now: u64,
}

#[derive(Clone, Copy)]
struct Starts {
    task: u64,
    mode: u64,
}

impl<W: Write> Perfetto<W> {
    pub fn new(mut output: W) -> io::Result<Self> {
        output.write_all(br#"{"displayTimeUnit":"ns","traceEvents":["#)?;
        Ok(Self {
            output,
            separator: "",
            task: Task::default(),
            user: false,
            starts: None,
            now: 0,
        })
    }

    fn event(&mut self, mut event: Value) -> io::Result<()> {
        (event["pid"], event["tid"]) = (self.task.pid.into(), self.task.tid.into());
        write!(
            self.output,
            "{}\n{event}",
            std::mem::replace(&mut self.separator, ",")
        )
    }

    fn slice(&mut self, name: &str, category: &str, start: u64) -> io::Result<()> {
        let length = self.now - start;
        self.event(json!({
            "name": name, "cat": category, "ph": "X", "ts": start as f64 / 1e3, "dur": length as f64 / 1e3,
            "args": {"instructions": length},
        }))
    }

    fn end_mode(&mut self, starts: Starts) -> io::Result<()> {
        self.slice(
            if self.user { "user" } else { "kernel" },
            "mode",
            starts.mode,
        )
    }

    fn end_task(&mut self) -> io::Result<()> {
        let Some(starts) = self.starts.take() else {
            return Ok(());
        };
        self.slice(&self.task.thread_name.clone(), "task", starts.task)?;
        self.end_mode(starts)
    }
}

impl<W: Write> Writer for Perfetto<W> {
    fn write(&mut self, step: &Step) -> io::Result<()> {
        if let Some(task) = step.task.filter(|_| step.task_changed) {
            self.end_task()?;
            self.task.clone_from(task);
            for (kind, name) in [
                ("process_name", &task.name),
                ("thread_name", &task.thread_name),
            ] {
                self.event(json!({"name": kind, "ph": "M", "args": {"name": name}}))?;
            }
        }
        if step.completes() {
            self.starts = Some(match self.starts {
                None => Starts {
                    task: step.number,
                    mode: step.number,
                },
                Some(starts) if self.user == step.is_user() => starts,
                Some(starts) => self.end_mode(starts).map(|()| Starts {
                    mode: step.number,
                    ..starts
                })?,
            });
            (self.user, self.now) = (step.is_user(), step.number + 1);
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        self.end_task()?;
        self.output.write_all(b"\n]}\n")
    }
}
