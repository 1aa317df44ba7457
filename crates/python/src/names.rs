//! Numbers the tasks, functions and source lines of a stream, so that a row holds only an index.

use rustc_hash::FxHashMap;
use std::hash::Hash;
use tracefan_replay::Task;
use tracefan_stream::chunk::Code;

/// The process id, the thread id, and the names of both.
type TaskEntry = (u32, u32, String, String);
/// The object and the function.
type SymbolEntry = (String, String);

const UNKNOWN: &str = "[unknown]";

/// Gives each distinct entry an index, in the order of their first use.
#[derive(Default)]
struct Table<T> {
    indices: FxHashMap<T, u32>,
    /// Those that Python does not know yet.
    fresh: Vec<T>,
}

impl<T: Clone + Eq + Hash> Table<T> {
    fn index(&mut self, entry: T) -> u32 {
        let next = self.indices.len() as u32;
        *self.indices.entry(entry).or_insert_with_key(|entry| {
            self.fresh.push(entry.clone());
            next
        })
    }
}

#[derive(Default)]
pub struct Names {
    tasks: Table<TaskEntry>,
    symbols: Table<SymbolEntry>,
    lines: Table<String>,
}

/// What Python has to append to its tables before it reads a batch.
#[derive(Default)]
pub struct News {
    pub tasks: Vec<TaskEntry>,
    pub symbols: Vec<SymbolEntry>,
    pub lines: Vec<String>,
}

/// The function of a block, and the line of each of its instructions.
pub struct Location {
    pub symbol: u32,
    pub lines: Vec<u32>,
}

impl Names {
    pub fn task(&mut self, task: Option<&Task>) -> u32 {
        let entry = task.map(|it| (it.pid, it.tid, it.name.clone(), it.thread_name.clone()));
        self.tasks.index(entry.unwrap_or_default())
    }

    pub fn locate(&mut self, code: &Code) -> Location {
        let (symbol, known_lines) = match code.label.as_deref() {
            Some(label) => {
                let symbol = label.symbol.clone();
                ((symbol.object, symbol.function), label.lines.as_slice())
            }
            None => ((UNKNOWN.into(), UNKNOWN.into()), [].as_slice()),
        };
        let mut lines = Vec::new();
        for (index, _) in code.block().instructions().enumerate() {
            let line = known_lines.get(index).cloned().flatten();
            lines.push(self.lines.index(line.unwrap_or_default()));
        }
        Location {
            symbol: self.symbols.index(symbol),
            lines,
        }
    }

    /// The symbol and the line of the accesses with which the CPU enters a handler.
    pub fn locate_interrupt(&mut self) -> (u32, u32) {
        let symbol = ("[kernel]".into(), "[interrupt]".into());
        (self.symbols.index(symbol), self.lines.index(String::new()))
    }

    pub fn take_news(&mut self) -> News {
        News {
            tasks: std::mem::take(&mut self.tasks.fresh),
            symbols: std::mem::take(&mut self.symbols.fresh),
            lines: std::mem::take(&mut self.lines.fresh),
        }
    }
}
