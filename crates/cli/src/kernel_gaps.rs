//! Warns of the names that a recording's kernel does not give away.

use crate::output::tell;
use tracefan_job::{Recording, kernel_gaps};

/// A recording that is too damaged to tell is left to the replay, which names the file.
pub fn warn(recording: &Recording) {
    for gap in kernel_gaps(recording).unwrap_or_default() {
        tell(format_args!("warning: {gap}"));
    }
}
