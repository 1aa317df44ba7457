//! The readers of the header, pages, checkpoints, working sets, logs, receipts and the ending.

use crate::{Sample, choices::Choices, read};
use tracefan_replay::{Interval, Recording};

/// Forges some files under valid checksums. Each part must then be read, or refused by name.
pub fn store(data: &[u8]) -> bool {
    let mut sample = Sample::intact();
    let choices = &mut Choices::new(data);
    let has_sections = |name: &&String| *name != "pages" && !name.starts_with("trace");
    let mut names: Vec<_> = sample.files.keys().filter(has_sections).cloned().collect();
    for _ in 0..=choices.below(2) {
        let name = names.swap_remove(choices.below(names.len()));
        if name.starts_with("checkpoints") {
            sample.change_checkpoint(&name, choices);
            continue;
        }
        sample.change_sections(&name, choices, |sections, choices| {
            let section = &mut sections[choices.below(sections.len())];
            for _ in 0..=choices.below(3) {
                choices.edit(section);
            }
        });
    }
    let directory = sample.write();
    if let Ok(recording) = Recording::open(&directory) {
        for number in 0..Sample::INTERVALS {
            _ = recording.receipt(Interval(number));
        }
    }
    let errors: Vec<_> = read::store(directory.path())
        .into_iter()
        .filter_map(Result::err)
        .collect();
    for error in &errors {
        assert!(
            error
                .to_string()
                .contains(directory.path().to_str().unwrap()),
            "{error}"
        );
    }
    errors.is_empty()
}
