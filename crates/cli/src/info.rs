//! `info`, and the summary at the end of a recording.

use crate::output::{Outcome, counted, mean, object, printable, show};
use indicatif::HumanBytes;
use serde_json::{Map, Value, json};
use std::path::PathBuf;
use tracefan_cpu::PAGE_SIZE;
use tracefan_job::{Trace, TracePart};
use tracefan_store::{Clock, Engine, Interval, IntervalStats, Recording, Status};

#[derive(clap::Args)]
pub struct Arguments {
    /// The recording
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Also give a line for each interval
    #[arg(long)]
    per_interval: bool,
}

pub struct Overview<'a> {
    recording: &'a Recording,
    status: Status,
    why_incomplete: Option<&'static str>,
    intervals: Vec<IntervalStats>,
    stored_bytes: u64,
}

fn milliseconds(nanoseconds: u64) -> f64 {
    nanoseconds as f64 / 1e6
}

impl<'a> Overview<'a> {
    pub fn of(recording: &'a Recording) -> anyhow::Result<Self> {
        let status = recording.status()?;
        let intervals = recording
            .range()?
            .map(|interval| recording.stats(Interval(interval)));
        Ok(Self {
            recording,
            status,
            why_incomplete: recording.why_incomplete()?,
            intervals: intervals.collect::<Result<_, _>>()?,
            stored_bytes: recording.stored_bytes(),
        })
    }

    fn seconds(&self, part: fn(&IntervalStats) -> u64) -> f64 {
        self.intervals
            .iter()
            .fold(0.0, |sum, stats| sum + part(stats) as f64 / 1e9)
    }

    fn pauses(&self) -> impl Iterator<Item = f64> {
        self.intervals.iter().map(|stats| milliseconds(stats.pause))
    }

    fn exit_code(&self) -> Option<u8> {
        if let Status::Finished(ending) = self.status {
            ending.exit_code
        } else {
            None
        }
    }

    pub fn to_json(&self) -> Map<String, Value> {
        let header = self.recording.header();
        object(json!({
            "engine": header.engine.name(),
            "clock": header.clock.name(),
            "cpu": header.model.name(),
            "cpus": header.cpus,
            "kernel_command_line": header.kernel_command_line,
            "memory_bytes": header.memory_bytes,
            "complete": self.exit_code().is_some(),
            "intervals": self.intervals.len(),
            "bundle": self.recording.is_bundle(),
            "first_interval": self.recording.first_interval(),
            "guest_exit_code": self.exit_code(),
            "workload_seconds": self.seconds(|stats| stats.duration),
            "guest_seconds": self.seconds(|stats| stats.guest_time),
            "native_seconds": self.seconds(|stats| stats.native),
            "idle_seconds": self.seconds(|stats| stats.idle),
            "downtime_ms_mean": mean(self.pauses()),
            "downtime_ms_max": self.pauses().fold(0.0, f64::max),
            "copy_ms_mean": mean(self.intervals.iter().map(|stats| milliseconds(stats.copy))),
            "stored_bytes": self.stored_bytes,
        }))
    }

    /// For a guest that had the host's clock, and felt the recording.
    pub fn clock_warning(&self) -> Option<String> {
        let header = self.recording.header();
        let busy = self.seconds(|stats| stats.guest_time.saturating_sub(stats.idle));
        let slowdown = busy / self.seconds(|stats| stats.work);
        let is_felt =
            header.clock == Clock::Host && busy >= 0.5 && (1.2..f64::INFINITY).contains(&slowdown);
        is_felt.then(|| {
            format!(
                "by the host's clock the guest ran {slowdown:.1} times slower than it would have, so its trace has that many more \
                 timer interrupts and task switches for its work, and its timeouts came sooner; --clock virtual hides the recording"
            )
        })
    }

    pub fn lines(&self) -> [String; 2] {
        let seconds = self.seconds(|stats| stats.duration);
        let header = self.recording.header();
        let native = 100.0 * self.seconds(|stats| stats.native) / seconds.max(1e-9);
        let mut engine = match header.engine {
            Engine::Kvm => format!("{native:.0}% of it inside KVM"),
            Engine::Process => format!("{native:.0}% of it in host processes"),
            Engine::Interpreter => "in the interpreter".into(),
        };
        if header.clock == Clock::Virtual {
            engine += &format!(
                ", {:.2} s by the guest's clock",
                self.seconds(|stats| stats.guest_time)
            );
        }
        let first = self.recording.first_interval();
        let ending = match (self.why_incomplete, self.exit_code()) {
            (Some(reason), _) => format!("incomplete: {reason}"),
            (None, Some(code)) if !self.recording.is_bundle() => format!("exit code {code}"),
            _ => format!(
                "a bundle of the intervals {first}..{}",
                first as usize + self.intervals.len()
            ),
        };
        [
            format!("recorded  {seconds:.2} s, {engine}; {ending}"),
            format!(
                "stored    {} in {}: {}, pauses of {:.2} ms on average",
                HumanBytes(self.stored_bytes),
                self.recording.directory().display(),
                counted(self.intervals.len() as u64, "interval"),
                mean(self.pauses()),
            ),
        ]
    }

    fn show_intervals(&self) {
        show(
            "\ninterval  start s  length ms  native ms  pause ms  copy ms  crossings  interpreted   events  working set     changed",
        );
        for (stats, number) in self
            .intervals
            .iter()
            .zip(u64::from(self.recording.first_interval())..)
        {
            let length = milliseconds(stats.duration);
            let native = milliseconds(stats.native);
            let pause = milliseconds(stats.pause);
            let copy = milliseconds(stats.copy);
            let size =
                |frames: u64| HumanBytes(frames.saturating_mul(PAGE_SIZE as u64)).to_string();
            let working_set = size(stats.working_set_frames);
            let changed = size(stats.changed_frames);
            let IntervalStats {
                crossings,
                interpreted_steps,
                events,
                ..
            } = stats;
            show(format_args!(
                "{number:8} {:8.2} {length:10.1} {native:10.1} {pause:9.2} {copy:8.1} {crossings:10} {interpreted_steps:12} {events:8} {working_set:>12} {changed:>11}",
                stats.start as f64 / 1e9,
            ));
        }
    }
}

/// Prints what the stored trace holds, and gives it as JSON.
fn show_trace(recording: &Recording) -> anyhow::Result<Value> {
    let parts = match Trace::lazy(recording).parts() {
        Ok(parts) => parts,
        // The recording is of use without it.
        Err(error) => {
            show(format_args!("trace     {error}"));
            return Ok(Value::Null);
        }
    };
    if parts.is_empty() {
        show("trace     none");
    }
    let all = recording.range()?;
    let describe = |TracePart {
                        intervals, filter, ..
                    }: TracePart| {
        let place = match intervals == all {
            true => "all intervals".into(),
            false => format!("the intervals {intervals:?}"),
        };
        show(format_args!("trace     {filter}, in {place}"));
        json!({"intervals": [intervals.start, intervals.end], "holds": filter.to_string()})
    };
    Ok(parts.into_iter().map(describe).collect())
}

pub fn run(arguments: &Arguments) -> anyhow::Result<Outcome> {
    let recording = Recording::open(&arguments.directory)?;
    let overview = Overview::of(&recording)?;
    let header = recording.header();
    show(format_args!(
        "command   {}",
        printable(&header.command.join(" "))
    ));
    show(format_args!(
        "guest     {}, {}, {}, {}",
        printable(&header.kernel),
        header.model.name(),
        counted(header.cpus, "CPU"),
        HumanBytes(header.memory_bytes)
    ));
    show(format_args!(
        "kernel    {}",
        printable(&header.kernel_command_line)
    ));
    show(format_args!("host      {}", printable(&header.host_cpu)));
    overview.lines().into_iter().for_each(show);
    let mut summary = overview.to_json();
    summary.insert("trace".into(), show_trace(&recording)?);
    if arguments.per_interval {
        overview.show_intervals();
    }
    Ok(Outcome::done(summary.into()))
}
