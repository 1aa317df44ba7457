//! The folder that gets a trace for each point, and the lists of them.

use super::{choice::Pick, slices::Slices};
use crate::{Destination, Error, Export, Format, Target};
use anyhow::{Context, anyhow, ensure};
use serde::Serialize;
use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
};
use tracefan_job::{Notice, Replayer};
use tracefan_replay::Trace;

const TRACE_PREFIX: &str = "point-";
const TABLE: &str = "points.csv";
/// As the SimPoint tool writes them.
const POINTS: &str = "simpoints.txt";
const WEIGHTS: &str = "weights.txt";

#[derive(Debug, Serialize)]
pub struct Point {
    /// The number of the slice's first instruction. The trace starts `warm_up` instructions before it.
    pub start: u64,
    pub instructions: u64,
    pub warm_up: u64,
    pub weight: f64,
    pub file: PathBuf,
    /// The same two lengths as the format's reader counts them.
    pub records: u64,
    pub warm_up_records: u64,
    /// Only for ChampSim's format.
    pub champsim_arguments: Option<String>,
}

pub struct Folder {
    path: PathBuf,
    /// The files of the points that are replaced.
    earlier: Vec<PathBuf>,
}

fn ending(format: Format) -> &'static str {
    match format {
        Format::ChampSim => "champsimtrace.xz",
        Format::Parquet => "parquet",
        Format::Perfetto => "json.gz",
        Format::Dinero { .. } => "din.xz",
        _ => "txt.xz",
    }
}

impl Folder {
    pub fn open(path: &Path, force: bool) -> anyhow::Result<Self> {
        let cannot = || format!("cannot write into {}", path.display());
        Destination::check(path)?;
        fs::create_dir_all(path).with_context(cannot)?;
        let mut earlier = Vec::new();
        let absolute = fs::canonicalize(path).with_context(cannot)?;
        ensure!(
            absolute.to_str().is_some(),
            "{}: its name is not UTF-8",
            cannot()
        );
        for entry in fs::read_dir(&absolute).with_context(cannot)? {
            let name = entry.with_context(cannot)?.file_name();
            let text = name.to_string_lossy();
            let number = text
                .strip_prefix(TRACE_PREFIX)
                .and_then(|rest| rest.split_once('.'));
            let is_trace = number.is_some_and(|(number, _)| number.parse::<usize>().is_ok());
            if is_trace || [TABLE, POINTS, WEIGHTS].contains(&&*text) {
                ensure!(
                    force,
                    "{} has {text} already; --force replaces the points there",
                    path.display()
                );
                earlier.push(absolute.join(name));
            }
        }
        Ok(Self {
            path: absolute,
            earlier,
        })
    }

    /// Exports all points in one pass. The folder changes only once that has succeeded.
    pub fn write(
        self,
        trace: &Trace,
        mut export: Export,
        slices: &Slices,
        picks: &[Pick],
        warm_up: u64,
        replayer: &Replayer,
    ) -> anyhow::Result<Vec<Point>> {
        let digits = slices.all().len().to_string().len();
        let mut points = Vec::new();
        for pick in picks {
            let range = slices.range_of(pick.slice);
            let name = format!(
                "{TRACE_PREFIX}{:0digits$}.{}",
                pick.slice,
                ending(export.format)
            );
            export.compression = export
                .format
                .compression_for(name.as_ref())
                .map_err(|why| anyhow!(why))?;
            points.push(Point {
                start: range.start,
                instructions: range.end - range.start,
                warm_up: warm_up.min(range.start),
                weight: pick.weight,
                file: self.path.join(name),
                records: 0,
                warm_up_records: 0,
                champsim_arguments: None,
            });
        }
        let mut files = self.export(trace, &export, &mut points, replayer)?;
        let mut paths: Vec<_> = points.iter().map(|point| point.file.clone()).collect();
        for (name, text) in [
            (TABLE, table(&points)),
            (POINTS, labelled(picks, |pick| pick.slice.to_string())),
            (WEIGHTS, labelled(picks, |pick| pick.weight.to_string())),
        ] {
            let path = self.path.join(name);
            let file = Destination::create(&path)?;
            let written = file.file().write_all(text.as_bytes());
            written.with_context(|| format!("cannot write {}", path.display()))?;
            files.push(file);
            paths.push(path);
        }
        for file in files {
            file.finish()?;
        }
        for path in self.earlier.iter().filter(|path| !paths.contains(path)) {
            fs::remove_file(path).with_context(|| format!("cannot remove {}", path.display()))?;
        }
        Ok(points)
    }

    /// Gives the unfinished files, and notes their records in `points`.
    fn export(
        &self,
        trace: &Trace,
        export: &Export,
        points: &mut [Point],
        replayer: &Replayer,
    ) -> anyhow::Result<Vec<Destination>> {
        let files = points.iter().map(|point| Destination::create(&point.file));
        let files = files.collect::<anyhow::Result<Vec<_>>>()?;
        let targets = points.iter().zip(&files).map(|(point, file)| Target {
            instructions: vec![
                point.start - point.warm_up..point.start,
                point.start..point.start + point.instructions,
            ],
            output: Box::new(file.file()),
        });
        // The first replay has warned of a range that reaches too far.
        let without_warnings = |notice: Notice| {
            if !matches!(notice, Notice::Remark(remark) if remark.starts_with("warning:")) {
                (replayer.notify)(notice);
            }
        };
        let mut replayer = replayer.clone();
        replayer.notify = &without_warnings;
        let exported =
            export
                .run(trace, targets.collect(), &replayer)
                .map_err(|error| match error {
                    Error::Output(cause) => {
                        anyhow!("cannot write into {}: {cause}", self.path.display())
                    }
                    other => other.into(),
                })?;
        for (point, records) in points.iter_mut().zip(exported.records) {
            point.warm_up_records = records[0];
            point.records = records[1];
            if matches!(export.format, Format::ChampSim) {
                point.champsim_arguments = Some(format!(
                    "--warmup-instructions {} --simulation-instructions {}",
                    point.warm_up_records, point.records
                ));
            }
        }
        Ok(files)
    }
}

fn labelled(picks: &[Pick], value: fn(&Pick) -> String) -> String {
    let lines = picks.iter().enumerate();
    lines
        .map(|(label, pick)| format!("{} {label}\n", value(pick)))
        .collect()
}

fn table(points: &[Point]) -> String {
    let mut table = String::from("file,weight,start,instructions,warm_up,champsim_arguments\n");
    for point in points {
        table += &format!(
            "{},{},{},{},{},{}\n",
            point.file.file_name().unwrap_or_default().display(),
            point.weight,
            point.start,
            point.instructions,
            point.warm_up,
            point.champsim_arguments.as_deref().unwrap_or_default()
        );
    }
    table
}
