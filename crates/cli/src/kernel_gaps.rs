//! Warns of the names that a recording's kernel does not give away.

use crate::output::tell;
use tracefan_guest::Gap;
use tracefan_job::{Recording, internal::kernel_gaps};

/// A recording that is too damaged to tell is left to the replay, which names the file.
pub fn warn(recording: &Recording) {
    for gap in kernel_gaps(recording).unwrap_or_default() {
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
