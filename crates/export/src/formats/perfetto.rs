//! Chrome's JSON trace, for Perfetto: when each thread ran, in which mode and on which CPU. An instruction counts as a
//! nanosecond, because a trace has no other clock.

use super::{
    Writer,
    calls::{Calls, Ended},
};
use serde_json::{Value, json};
use std::{
    collections::BTreeSet,
    io::{self, Write},
};
use tracefan_replay::Task;
use tracefan_replay::stacks::Ending;
use tracefan_stream::{chunk::Chunk, step::Step};

const HEAD: &[u8] = br#"{"displayTimeUnit":"ns","traceEvents":["#;
/// Each event has a line of its own.
pub const EVENT_START: &[u8] = b"\n{";
/// The tracks of the CPUs are threads of a process with this id, which is above all that Linux gives out.
const CPUS_PID: u32 = 1 << 23;

#[derive(Default)]
pub struct Perfetto {
    has_events: bool,
    task: Task,
    user: bool,
    /// A guest with one CPU has none.
    cpu: Option<u8>,
    named_cpus: BTreeSet<u8>,
    /// The numbers of the instructions at which the open slices began, once there is one.
    starts: Option<Starts>,
    now: u64,
    /// Functions are shown in place of modes, with which they would not nest.
    has_functions: bool,
    calls: Calls,
    ended: Vec<Ended>,
}

#[derive(Clone, Copy)]
struct Starts {
    task: u64,
    mode: u64,
}

/// Perfetto shows the events of each in a row of its own.
#[derive(Clone, Copy)]
enum Track {
    Thread,
    Cpu(u8),
}

impl Perfetto {
    fn event(&mut self, track: Track, mut event: Value, output: &mut Vec<u8>) -> io::Result<()> {
        let (pid, tid) = match track {
            Track::Thread => (self.task.pid, self.task.tid),
            Track::Cpu(number) => (CPUS_PID, CPUS_PID + 1 + u32::from(number)),
        };
        event["pid"] = pid.into();
        event["tid"] = tid.into();
        output.extend_from_slice(if self.has_events { b"," } else { HEAD });
        self.has_events = true;
        write!(output, "\n{event}")
    }

    fn name(
        &mut self,
        track: Track,
        process: &str,
        thread: &str,
        output: &mut Vec<u8>,
    ) -> io::Result<()> {
        for (kind, name) in [("process_name", process), ("thread_name", thread)] {
            let event = json!({"name": kind, "ph": "M", "args": {"name": name}});
            self.event(track, event, output)?;
        }
        Ok(())
    }

    fn slice(
        &mut self,
        track: Track,
        name: &str,
        category: &str,
        start: u64,
        output: &mut Vec<u8>,
    ) -> io::Result<()> {
        let length = self.now - start;
        let event = json!({
            "name": name, "cat": category, "ph": "X", "ts": start as f64 / 1e3, "dur": length as f64 / 1e3,
            "args": {"instructions": length},
        });
        self.event(track, event, output)
    }

    fn end_mode(&mut self, starts: Starts, output: &mut Vec<u8>) -> io::Result<()> {
        if self.has_functions {
            return Ok(());
        }
        let name = if self.user { "user" } else { "kernel" };
        self.slice(Track::Thread, name, "mode", starts.mode, output)
    }

    fn write_ended(&mut self, output: &mut Vec<u8>) -> io::Result<()> {
        while let Some(Ended { symbol, start }) = self.ended.pop() {
            self.slice(Track::Thread, &symbol.function, "function", start, output)?;
        }
        Ok(())
    }

    fn end_task(&mut self, output: &mut Vec<u8>) -> io::Result<()> {
        let Some(starts) = self.starts.take() else {
            return Ok(());
        };
        let name = self.task.thread_name.clone();
        self.slice(Track::Thread, &name, "task", starts.task, output)?;
        if let Some(cpu) = self.cpu {
            self.slice(Track::Cpu(cpu), &name, "cpu", starts.task, output)?;
        }
        self.calls.end_all(&mut self.ended);
        self.write_ended(output)?;
        self.end_mode(starts, output)
    }

    fn switch_to(&mut self, task: &Task, output: &mut Vec<u8>) -> io::Result<()> {
        self.end_task(output)?;
        self.task.clone_from(task);
        self.calls.switch_to(task);
        self.name(Track::Thread, &task.name, &task.thread_name, output)
    }

    fn switch_cpu(&mut self, cpu: u8, output: &mut Vec<u8>) -> io::Result<()> {
        self.end_task(output)?;
        self.cpu = Some(cpu);
        if self.named_cpus.insert(cpu) {
            self.name(Track::Cpu(cpu), "CPUs", &format!("CPU {cpu}"), output)?;
        }
        Ok(())
    }
}

impl Writer for Perfetto {
    fn write(&mut self, step: &Step, output: &mut Vec<u8>) -> io::Result<()> {
        if step.cpu_changed
            && let Some(cpu) = step.cpu
        {
            self.switch_cpu(cpu, output)?;
        }
        if (step.task_changed || step.cpu_changed)
            && let Some(task) = step.task
        {
            self.switch_to(task, output)?;
        }
        self.calls.follow(step, &mut self.ended);
        self.write_ended(output)?;
        if !step.completes() {
            return Ok(());
        }
        let mut starts = self.starts.unwrap_or(Starts {
            task: step.number,
            mode: step.number,
        });
        if self.starts.is_some() && self.user != step.is_user() {
            self.end_mode(starts, output)?;
            starts.mode = step.number;
        }
        self.starts = Some(starts);
        self.user = step.is_user();
        self.now = step.number + 1;
        Ok(())
    }

    fn write_chunk(&mut self, chunk: &Chunk, output: &mut Vec<u8>) -> io::Result<()> {
        self.has_functions |= chunk.codes.iter().any(|code| code.label.is_some());
        if self.has_functions {
            let endings = chunk.prepared(|code| Ending::of(code.block()));
            self.calls.start_chunk(&chunk.codes, &endings);
        }
        chunk.for_each_step(|step| self.write(step, output))
    }

    fn finish(&mut self, output: &mut Vec<u8>) -> io::Result<()> {
        self.end_task(output)?;
        if !self.has_events {
            output.extend_from_slice(HEAD);
        }
        output.write_all(b"\n]}\n")
    }
}
