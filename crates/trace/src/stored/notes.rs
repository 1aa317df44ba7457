//! The coding of what a trace holds beside the CPU's records: its filter and geometry, and the changes of task.

use crate::{Filter, Privilege, Task, Window};
use tracefan_arch::trace::compact::Geometry;
use tracefan_guest::TaskChange;

const PRIVILEGES: [Option<Privilege>; 3] = [None, Some(Privilege::User), Some(Privilege::Kernel)];

const HAS_VALUES: u8 = 4;
const HAS_WINDOW: u8 = 8;
const HAS_SCOPE: u8 = 32;
const HAS_CPU: u8 = 64;
const HAS_ANCHOR_STREAMS: u8 = 16;
const HAS_GEOMETRY: u8 = 128;
/// That of a trace which states none.
const DEFAULT_GEOMETRY: [u8; 2] = [17, 14];

/// A byte for the privilege and the options, the geometry, the window, the scope and the CPU, if any, then the name of the process, if any.
pub fn put_filter(filter: &Filter) -> Vec<u8> {
    let only = PRIVILEGES
        .iter()
        .take_while(|&&only| only != filter.only)
        .count() as u8;
    let options =
        u8::from(filter.values) * HAS_VALUES + u8::from(filter.window.is_some()) * HAS_WINDOW;
    let scope = put_scope(filter);
    let options = options + u8::from(!scope.is_empty()) * HAS_SCOPE;
    let options = options + u8::from(filter.on_cpu.is_some()) * HAS_CPU;
    let window = filter
        .window
        .into_iter()
        .flat_map(Window::to_words)
        .flat_map(u64::to_le_bytes);
    [only + options + HAS_ANCHOR_STREAMS + HAS_GEOMETRY]
        .into_iter()
        .chain(Geometry::OF_THE_CPU.to_bytes())
        .chain(window)
        .chain(scope)
        .chain(filter.on_cpu)
        .chain(filter.process.iter().flat_map(|name| name.bytes()))
        .collect()
}

/// Of the bytes that hold the filter.
pub fn has_anchor_streams(bytes: &[u8]) -> bool {
    bytes
        .first()
        .is_some_and(|first| first & HAS_ANCHOR_STREAMS != 0)
}

/// The reverse of [`put_filter`]. A file's version is under no checksum, so the bytes must agree with what it says.
pub fn filter(mut bytes: &[u8], has_geometry: bool) -> Option<(Filter, Geometry)> {
    let &first = bytes.split_off_first()?;
    let geometry = Geometry::from_bytes(match (first & HAS_GEOMETRY != 0, has_geometry) {
        (false, false) => DEFAULT_GEOMETRY,
        (true, true) => bytes.split_off(..2)?.try_into().ok()?,
        _ => return None,
    })?;
    let mut window = None;
    if first & HAS_WINDOW != 0 {
        let words = bytes
            .split_off(..7 * 8)?
            .as_chunks()
            .0
            .iter()
            .map(|&word| u64::from_le_bytes(word));
        window = Some(Window::from_words(&Vec::from_iter(words))?);
    }
    let only = *PRIVILEGES.get(usize::from(
        first
            & !(HAS_VALUES | HAS_WINDOW | HAS_SCOPE | HAS_CPU | HAS_ANCHOR_STREAMS | HAS_GEOMETRY),
    ))?;
    let mut scope = Filter::default();
    if first & HAS_SCOPE != 0 {
        scope = take_scope(&mut bytes)?;
    }
    if first & HAS_CPU != 0 {
        scope.on_cpu = Some(*bytes.split_off_first()?);
    }
    let process = Some(str::from_utf8(bytes).ok()?.to_owned()).filter(|name| !name.is_empty());
    let filter = Filter {
        only,
        process,
        window,
        values: first & HAS_VALUES != 0,
        ..scope
    };
    Some((filter, geometry))
}

/// The pid, the thread, the function and the region as texts, each after its length. Nothing if none is set.
fn put_scope(filter: &Filter) -> Vec<u8> {
    let texts = [
        filter.pid.map(|pid| pid.to_string()),
        filter.thread.map(|tid| tid.to_string()),
        filter.function.clone(),
        filter.region.clone(),
    ];
    let mut bytes = Vec::new();
    if texts.iter().any(Option::is_some) {
        for text in texts.map(Option::unwrap_or_default) {
            bytes.extend((text.len() as u32).to_le_bytes());
            bytes.extend(text.bytes());
        }
    }
    bytes
}

fn take_scope(bytes: &mut &[u8]) -> Option<Filter> {
    let mut text = || {
        let len = u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?);
        let text = str::from_utf8(bytes.split_off(..len as usize)?).ok()?;
        Some((len > 0).then_some(text))
    };
    Some(Filter {
        pid: text()?.map(str::parse).transpose().ok()?,
        thread: text()?.map(str::parse).transpose().ok()?,
        function: text()?.map(String::from),
        region: text()?.map(String::from),
        ..Filter::default()
    })
}

/// The index of the record in its chunk, the two ids, and the two names, each ended by a zero.
pub fn put_task(
    stream: &mut Vec<u8>,
    first_record: usize,
    TaskChange { record, task }: &TaskChange,
) {
    stream.extend(
        [(first_record + record) as u32, task.pid, task.tid]
            .map(u32::to_le_bytes)
            .as_flattened(),
    );
    for name in [&task.name, &task.thread_name] {
        stream.extend(name.bytes().chain([0]));
    }
}

pub fn tasks(mut stream: &[u8]) -> Option<Vec<TaskChange>> {
    let mut changes = Vec::new();
    while !stream.is_empty() {
        let mut number = || Some(u32::from_le_bytes(stream.split_off(..4)?.try_into().ok()?));
        let record = number()? as usize;
        let pid = number()?;
        let tid = number()?;
        let mut name = || stream.split_off(..=stream.iter().position(|&byte| byte == 0)?);
        changes.push(TaskChange {
            record,
            task: Task::new(pid, tid, name()?, name()?),
        });
    }
    changes
        .is_sorted_by_key(|change| change.record)
        .then_some(changes)
}

#[test]
fn a_trace_is_read_with_the_geometry_that_it_states() {
    let mut bytes = put_filter(&Filter::default());
    assert_eq!(
        filter(&bytes, true),
        Some((Filter::default(), Geometry::OF_THE_CPU))
    );
    bytes[2] = 9;
    assert_eq!(filter(&bytes, true).unwrap().1.frames().len(), 2 * 512);
    bytes[2] = 40;
    assert_eq!(filter(&bytes, true), None);
}
