//! The analyses that `--analysis` names.

use crate::output::tell;
use indicatif::HumanBytes;
use serde_json::{Map, Value};
use tracefan_replay::{Recording, Summary, TraceWriter};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Name {
    /// Write every instruction and memory access into the recording's directory
    Trace,
    /// Only verify
    None,
}

pub type Analyses = Option<TraceWriter>;

pub fn create(names: &[Name], recording: &Recording) -> anyhow::Result<Analyses> {
    Ok(names.contains(&Name::Trace).then(|| TraceWriter::new(recording)).transpose()?)
}

pub fn add_to_json(analyses: &Analyses, json: &mut Map<String, Value>) {
    json.insert("trace_bytes".into(), analyses.as_ref().map_or(0, TraceWriter::bytes).into());
}

pub fn present(analyses: &Analyses, recording: &Recording, summary: &Summary) {
    if let Some(trace) = analyses {
        let density = trace.bytes() as f64 / summary.instructions().max(1) as f64;
        let directory = recording.directory().join(tracefan_store::TRACE_DIRECTORY);
        tell(format_args!(
            "trace     {} in {}, {density:.2} bytes per instruction",
            HumanBytes(trace.bytes()),
            directory.display()
        ));
    }
}
