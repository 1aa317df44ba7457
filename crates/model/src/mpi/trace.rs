//! Reads a time-independent trace, or a list of files that together are one, and a host file.

use super::syntax::{Action, Key, Parser};
use crate::error::{Error, Result};
use crate::input::text;
use crate::platform::{HostId, Platform};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

const MAX_RANKS: usize = 1 << 16;
/// For a collective in which every rank sends to every other.
const MAX_DENSE_RANKS: usize = 1024;
const MAX_TRACE_BYTES: usize = 1 << 29;

/// An action, and where it is written.
pub struct Step {
    pub action: Action,
    file: u32,
    line: u32,
}

pub struct Trace {
    files: Vec<PathBuf>,
    /// By rank.
    pub programs: Vec<Vec<Step>>,
}

/// Each line that says something, with its number.
fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let contents = text
        .lines()
        .map(|line| line.split('#').next().unwrap_or_default().trim());
    (1..)
        .zip(contents)
        .filter(|(_, content)| !content.is_empty())
}

fn rank_of(line: &str) -> Option<usize> {
    line.split_whitespace().next()?.parse().ok()
}

/// The files of the trace, with their texts.
fn read_files(path: &Path) -> Result<Vec<(PathBuf, String)>> {
    let text = text::read(path)?;
    let is_list = lines(&text).all(|(_, line)| rank_of(line).is_none());
    if !is_list {
        return Ok(vec![(path.into(), text)]);
    }
    let mut files = Vec::new();
    let mut total_bytes = 0;
    for (line, name) in lines(&text) {
        // SimGrid looks in the working directory, which is mostly that of the list.
        let beside = path.parent().unwrap_or(Path::new("")).join(name);
        let file = if beside.exists() { beside } else { name.into() };
        let unreadable = |error| {
            Error::at_line(
                path,
                line,
                format!("expected `RANK ACTION …` or the name of a trace: {error}"),
            )
        };
        let text = text::read(&file).map_err(unreadable)?;
        total_bytes += text.len();
        if total_bytes > MAX_TRACE_BYTES {
            let cause = format!(
                "the traces exceed the limit of {} MiB",
                MAX_TRACE_BYTES >> 20
            );
            return Err(Error::at_line(path, line, cause));
        }
        files.push((file, text));
    }
    Ok(files)
}

/// Checks that every line starts with a rank, and that no rank is left out.
fn count_ranks(path: &Path, files: &[(PathBuf, String)]) -> Result<usize> {
    let mut is_present = Vec::new();
    for (file, text) in files {
        for (line, content) in lines(text) {
            let wrong = |cause: &str| Error::at_line(file, line, cause);
            let rank = rank_of(content).ok_or_else(|| wrong("expected `RANK ACTION …`"))?;
            if rank >= MAX_RANKS {
                return Err(wrong(&format!("more ranks than the limit of {MAX_RANKS}")));
            }
            is_present.resize(is_present.len().max(rank + 1), false);
            is_present[rank] = true;
        }
    }
    match is_present.iter().position(|&it| !it) {
        Some(rank) => Err(Error::in_file(path, format!("rank {rank} has no line"))),
        None if is_present.is_empty() => Err(Error::in_file(path, "the trace has no action")),
        None => Ok(is_present.len()),
    }
}

/// One rank's lines so far.
struct Reader {
    rank: usize,
    ranks: usize,
    parser: Parser,
    /// How many requests of each kind it has started and not waited for.
    started: BTreeMap<Key, usize>,
    steps: Vec<Step>,
}

impl Reader {
    fn check(&mut self, action: &Action) -> Result<(), String> {
        match *action {
            Action::StartSend { to, tag, .. } => {
                *self
                    .started
                    .entry(Key::of_send(self.rank, to, tag))
                    .or_default() += 1;
            }
            Action::StartReceive(key) => *self.started.entry(key).or_default() += 1,
            Action::Wait(key) => {
                let count = self.started.get_mut(&key).filter(|count| **count > 0);
                *count
                    .ok_or("no isend or irecv with this source, destination and tag is open")? -= 1;
            }
            Action::WaitAll => self.started.clear(),
            Action::Collective(ref it) if it.is_dense() && self.ranks > MAX_DENSE_RANKS => {
                return Err(format!("more ranks than its limit of {MAX_DENSE_RANKS}"));
            }
            _ => {}
        }
        Ok(())
    }

    fn add(&mut self, name: &str, arguments: &[&str], file: u32, line: u32) -> Result<(), String> {
        for action in self.parser.parse(name, arguments)? {
            self.check(&action)?;
            self.steps.push(Step { action, file, line });
        }
        Ok(())
    }
}

impl Trace {
    pub fn read(path: &Path) -> Result<Self> {
        let files = read_files(path)?;
        let ranks = count_ranks(path, &files)?;
        let reader = |rank| Reader {
            rank,
            ranks,
            parser: Parser::new(rank, ranks),
            started: BTreeMap::new(),
            steps: Vec::new(),
        };
        let mut readers: Vec<_> = (0..ranks).map(reader).collect();
        for (number, (file, text)) in (0..).zip(&files) {
            for (line, content) in lines(text) {
                let words: Vec<_> = content.split_whitespace().collect();
                let (Some(rank), [_, name, arguments @ ..]) = (rank_of(content), &words[..]) else {
                    return Err(Error::at_line(file, line, "the action is missing"));
                };
                readers[rank]
                    .add(name, arguments, number, line as u32)
                    .map_err(|cause| Error::at_line(file, line, format!("`{name}`: {cause}")))?;
            }
        }
        Ok(Self {
            files: files.into_iter().map(|(file, _)| file).collect(),
            programs: readers.into_iter().map(|reader| reader.steps).collect(),
        })
    }

    /// The step's file and line.
    pub fn place_of(&self, step: &Step) -> (&Path, usize) {
        (&self.files[step.file as usize], step.line as usize)
    }
}

/// Reads lines of `HOST` or `HOST:RANKS`.
pub fn read_hosts(platform: &Platform, path: &Path) -> Result<Vec<HostId>> {
    let mut hosts = Vec::new();
    for (line, content) in lines(&text::read(path)?) {
        let wrong = |cause: String| Error::at_line(path, line, cause);
        let (name, count) = match content.rsplit_once(':') {
            Some((name, count)) if platform.host(content).is_none() => (
                name.trim(),
                crate::platform::units::count(count).map_err(wrong)?,
            ),
            _ => (content, 1),
        };
        let host = platform.host(name);
        let host = host.ok_or_else(|| wrong(format!("the platform has no host `{name}`")))?;
        // Later entries could never get a rank.
        hosts.resize((hosts.len() + count as usize).min(MAX_RANKS), host);
    }
    if hosts.is_empty() {
        return Err(Error::in_file(path, "it names no host"));
    }
    Ok(hosts)
}
