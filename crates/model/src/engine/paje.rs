//! Writes the capacity and the usage of every host and link as a Paje trace.

use super::Engine;
use super::solver::ConstraintId;
use crate::error::{Error, Result};
use crate::platform::HostId;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

const EVENTS: [(&str, &[&str]); 5] = [
    (
        "PajeDefineContainerType",
        &["Alias string", "Type string", "Name string"],
    ),
    (
        "PajeDefineVariableType",
        &["Alias string", "Type string", "Name string", "Color color"],
    ),
    (
        "PajeCreateContainer",
        &[
            "Time date",
            "Alias string",
            "Type string",
            "Container string",
            "Name string",
        ],
    ),
    (
        "PajeSetVariable",
        &[
            "Time date",
            "Type string",
            "Container string",
            "Value double",
        ],
    ),
    (
        "PajeDestroyContainer",
        &["Time date", "Type string", "Name string"],
    ),
];

/// A container type, and its variable for the capacity. That for the usage ends in `_used`.
type Kind = (&'static str, &'static str);
const HOST: Kind = ("HOST", "speed");
const LINK: Kind = ("LINK", "bandwidth");

pub struct Trace {
    path: PathBuf,
    out: BufWriter<File>,
    /// The first failed write.
    status: io::Result<()>,
    links: usize,
    /// The capacity and the usage last written, for the constraints of links and then of hosts.
    written: Vec<[f64; 2]>,
    pub touched: Vec<ConstraintId>,
}

impl Trace {
    fn line(&mut self, line: std::fmt::Arguments) {
        if self.status.is_ok() {
            self.status = writeln!(self.out, "{line}");
        }
    }

    fn kind(&self, resource: usize) -> Kind {
        if resource < self.links { LINK } else { HOST }
    }
}

impl Engine {
    /// Starts to trace into this file. [`Self::finish_trace`] completes it.
    pub fn start_trace(&mut self, path: &Path) -> Result<()> {
        let out = BufWriter::new(File::create(path).map_err(|error| Error::in_file(path, error))?);
        for host in 0..self.hosts.len() as u32 {
            self.stop_integrating(HostId(host));
        }
        let links = self.links.len();
        let count = self.links.len() + self.hosts.len();
        let written = vec![[f64::NAN; 2]; count];
        let touched = (0..count as u32).collect();
        let mut trace = Trace {
            path: path.into(),
            out,
            status: Ok(()),
            links,
            written,
            touched,
        };
        for (number, (name, fields)) in EVENTS.iter().enumerate() {
            trace.line(format_args!(
                "%EventDef {name} {number}\n% {}\n%EndEventDef",
                fields.join("\n% ")
            ));
        }
        for (kind, variable) in [HOST, LINK] {
            trace.line(format_args!("0 {kind} 0 {kind}"));
            trace.line(format_args!(
                "1 {variable} {kind} {variable} \"0.8 0.8 0.8\""
            ));
            trace.line(format_args!(
                "1 {variable}_used {kind} {variable}_used \"0.1 0.4 0.8\""
            ));
        }
        for resource in 0..count {
            let name = match resource.checked_sub(links) {
                Some(host) => self.platform.name(HostId(host as u32)),
                None => self.platform.0.link_names.name(resource as u32),
            };
            // The format has no escapes.
            let kind = trace.kind(resource).0;
            let name = name.replace(['"', '\n'], "'");
            trace.line(format_args!(
                "2 {} r{resource} {kind} 0 \"{name}\"",
                self.now
            ));
        }
        self.paje = Some(trace);
        Ok(())
    }

    pub fn finish_trace(&mut self) -> Result<()> {
        self.share_resources();
        self.write_trace();
        let Some(mut trace) = self.paje.take() else {
            return Ok(());
        };
        for resource in 0..trace.written.len() {
            trace.line(format_args!(
                "4 {} {} r{resource}",
                self.now,
                trace.kind(resource).0
            ));
        }
        trace
            .status
            .and_then(|()| trace.out.flush())
            .map_err(|error| Error::in_file(&trace.path, error))
    }

    /// Writes what has changed at the present date.
    pub(super) fn write_trace(&mut self) {
        let Some(trace) = &mut self.paje else { return };
        let mut touched = std::mem::take(&mut trace.touched);
        touched.retain(|&constraint| (constraint as usize) < trace.written.len());
        touched.sort_unstable();
        touched.dedup();
        for constraint in touched {
            let resource = constraint as usize;
            let values = [
                self.solver.capacity(constraint),
                self.solver.load(constraint),
            ];
            let variable = trace.kind(resource).1;
            let before = std::mem::replace(&mut trace.written[resource], values);
            for ((value, before), suffix) in values.into_iter().zip(before).zip(["", "_used"]) {
                if value != before {
                    trace.line(format_args!(
                        "3 {} {variable}{suffix} r{resource} {value}",
                        self.now
                    ));
                }
            }
        }
    }
}
