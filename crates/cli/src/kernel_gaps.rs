//! Warns of the names that a recording's kernel does not give away.

use crate::output::tell;
use std::sync::Arc;
use tracefan_guest::{Gap, Kernel, Snapshot};
use tracefan_store::{Error, Interval, Recording};

fn gaps(recording: &Recording) -> Result<Vec<Gap>, Error> {
    // A recording of the boot has no kernel to read at its start.
    let Some(last) = recording.range()?.last() else {
        return Ok(Vec::new());
    };
    let checkpoint = recording.checkpoint(Interval(last))?;
    let snapshot = Snapshot::new(&checkpoint, recording.layout());
    let gaps = Arc::new(Kernel::read(&snapshot)?).gaps(&snapshot);
    snapshot.check().map(|()| gaps)
}

/// A recording that is too damaged to tell is left to the replay, which names the file.
pub fn warn(recording: &Recording) {
    for gap in gaps(recording).unwrap_or_default() {
        let (cause, effect) = match gap {
            Gap::Symbols => ("has no kallsyms that tracefan can read", "its functions"),
            Gap::Types => ("has no BTF", "tasks and the functions of programs"),
            Gap::Tasks => (
                "keeps its running task where tracefan does not find it",
                "tasks",
            ),
            Gap::Mappings => (
                "keeps mappings in a way that tracefan does not know",
                "the functions of programs",
            ),
        };
        tell(format_args!(
            "warning: the guest's kernel {cause}, so {effect} have no names; record with another --kernel"
        ));
    }
}
