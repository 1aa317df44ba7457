//! The coding of what a trace holds beside the CPU's records: its filter, and the changes of task.

use crate::{Filter, Privilege, Task};
use tracefan_guest::TaskChange;

const PRIVILEGES: [Option<Privilege>; 3] = [None, Some(Privilege::User), Some(Privilege::Kernel)];

/// A byte for the privilege, then the name of the process, if any.
pub fn put_filter(filter: &Filter) -> Vec<u8> {
    let only = PRIVILEGES.iter().take_while(|&&only| only != filter.only).count() as u8;
    [only].into_iter().chain(filter.process.iter().flat_map(|name| name.bytes())).collect()
}

pub fn filter(bytes: &[u8]) -> Option<Filter> {
    let (&only, name) = bytes.split_first()?;
    let process = Some(str::from_utf8(name).ok()?.to_owned()).filter(|name| !name.is_empty());
    Some(Filter { only: *PRIVILEGES.get(usize::from(only))?, process })
}

/// The index of the record in its chunk, the two ids, and the two names, each ended by a zero.
pub fn put_task(stream: &mut Vec<u8>, first_record: usize, TaskChange { record, task }: &TaskChange) {
    stream.extend([(first_record + record) as u32, task.pid, task.tid].map(u32::to_le_bytes).as_flattened());
    for name in [&task.name, &task.thread_name] {
        stream.extend(name.bytes().chain([0]));
    }
}

pub fn tasks(mut stream: &[u8]) -> Option<Vec<TaskChange>> {
    let mut changes = Vec::new();
    while !stream.is_empty() {
        let mut number = || Some(u32::from_le_bytes(stream.split_off(..4)?.try_into().ok()?));
        let (record, pid, tid) = (number()? as usize, number()?, number()?);
        let mut name = || stream.split_off(..=stream.iter().position(|&byte| byte == 0)?);
        changes.push(TaskChange { record, task: Task::new(pid, tid, name()?, name()?) });
    }
    changes.is_sorted_by_key(|change| change.record).then_some(changes)
}
