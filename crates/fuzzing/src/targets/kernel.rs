//! The readers of a guest kernel's types, symbols, tasks, mappings, modules and heap.

use crate::{
    choices::Choices,
    linux::{Build, FUNCTION, Layout, Linux, MAPPED, MODULE_FUNCTION, TASK},
};
use std::sync::Arc;
use tracefan_cpu::trace::Buffer;
use tracefan_guest::{Kernel, Mapping, Snapshot, TaskWatch};
use tracefan_store::Interval;

/// Changes one of the words that are in use, often to a pointer or a page table entry that exists.
fn forge(linux: &mut Linux, choices: &mut Choices) {
    let part = &linux.parts[choices.below(linux.parts.len())];
    let place = choices.pick(part);
    let other = choices.pick(part);
    let word = |at: usize| u64::from_le_bytes(*linux.memory[at..].first_chunk().unwrap());
    let (forged, len) = match choices.below(5) {
        0 => (word(other), 8),
        1 => (word(place) ^ 1 << choices.below(64), 8),
        2 => (word(place).wrapping_add(choices.number()), 8),
        _ => (choices.number(), choices.pick(&[8, 4, 2, 1])),
    };
    let place = place + len * choices.below(8 / len);
    linux.memory[place..][..len].copy_from_slice(&forged.to_le_bytes()[..len]);
}

/// Asks all that a replay, an analysis or `pack` may ask. Says whether each answer was the intact kernel's.
fn read(linux: &Linux) -> bool {
    let (_directory, recording) = linux.store();
    let checkpoint = recording.checkpoint(Interval(0)).unwrap();
    let snapshot = Snapshot::new(&checkpoint, recording.layout());
    // The recording is intact, so nothing that the guest has done to its memory is an error.
    let kernel = Arc::new(Kernel::read(&snapshot).unwrap());
    let reach = kernel.reach(&snapshot).unwrap();
    let heap = kernel.heap(&snapshot).unwrap();
    for frames in [&reach, &heap] {
        checkpoint.check_presence(frames).unwrap();
    }

    let mut watch = TaskWatch::new(kernel.clone(), &checkpoint.state, &snapshot);
    let (changes, live) = watch.after(&Buffer::default(), &snapshot);
    let task = changes.first().map(|it| (it.task.pid, &*it.task.name));
    let function = kernel.function_at(FUNCTION.0 + 1);
    let modules = live.module_symbols().unwrap_or_default();
    let (address, path, offset) = MAPPED;
    let path = path.into();
    let answers = [
        Kernel::has_booted(&snapshot),
        kernel.gaps(&snapshot).is_empty(),
        task == Some(TASK),
        function.is_some_and(|it| (it.address, &*it.name) == FUNCTION),
        modules.at(MODULE_FUNCTION.0).map(|it| &*it.name) == Some(MODULE_FUNCTION.1),
        live.mapping_at(address) == Some(Mapping::File { path, offset }),
        heap.count() == 1,
    ];
    snapshot.check().unwrap();
    !answers.contains(&false)
}

/// Lets a guest forge its kernel's structures. One that it leaves alone must be read exactly, in any layout.
pub fn kernel(data: &[u8]) -> bool {
    let choices = &mut Choices::new(data);
    let build = Build {
        symbols: choices.pick(&[
            Layout::OffsetsFirst,
            Layout::OffsetsLast,
            Layout::PlaceRelative,
        ]),
        has_maple_trees: choices.any(),
        is_isolated: choices.any(),
    };
    let mut linux = Linux::new(build);
    let forgeries = choices.pick(&[0, 1, 2, 3, 5, 8, 40]);
    for _ in 0..forgeries {
        forge(&mut linux, choices);
    }
    let is_exact = read(&linux);
    assert!(is_exact || forgeries > 0, "{build:?} is misread");
    is_exact
}
