//! What cannot be read from a kernel.

use crate::{Kernel, Snapshot, TaskWatch};
use std::{fmt, sync::Arc};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gap {
    /// It has no kallsyms, or they have a layout that is not known here.
    Symbols,
    /// It has no BTF, so there are neither tasks nor mappings.
    Types,
    /// It has BTF, but the running task is not where that and its symbols say.
    Tasks,
    /// It has BTF, but keeps a process's areas in a way that is not known here.
    Mappings,
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (cause, effect) = match self {
            Self::Symbols => ("has no kallsyms that tracefan can read", "its functions"),
            Self::Types => ("has no BTF", "tasks and the functions of programs"),
            Self::Tasks => (
                "keeps its running task where tracefan does not find it",
                "tasks",
            ),
            Self::Mappings => (
                "keeps mappings in a way that tracefan does not know",
                "the functions of programs",
            ),
        };
        write!(
            f,
            "the guest's kernel {cause}, so {effect} have no names; record with another --kernel"
        )
    }
}

impl Kernel {
    /// `snapshot` is any checkpoint in which this kernel has booted.
    pub fn gaps(self: &Arc<Self>, snapshot: &Snapshot) -> Vec<Gap> {
        let watch = TaskWatch::new(self.clone(), &snapshot.checkpoint.state, snapshot);
        let has_types = self.btf.is_some();
        let gaps = [
            (Gap::Symbols, self.functions.iter().next().is_none()),
            (Gap::Types, !has_types),
            (Gap::Tasks, has_types && !watch.knows_the_task()),
            (Gap::Mappings, has_types && self.mappings.is_none()),
        ];
        let gaps = gaps.into_iter().filter(|&(_, is_open)| is_open);
        gaps.map(|(gap, _)| gap).collect()
    }
}
