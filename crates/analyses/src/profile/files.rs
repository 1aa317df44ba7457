//! A profile in the formats of other tools.

use super::calls::Call;
use std::{
    collections::BTreeMap,
    io::{self, Write},
};
use tracefan_text::words::printable;
use tracefan_trace::Symbol;

/// A line for each stack: the process, its functions from the outermost on, and the instructions of the innermost.
pub fn write_folded(calls: &[Call], output: &mut dyn Write) -> io::Result<()> {
    let mut stack = String::new();
    // Where the name at each depth ends.
    let mut ends = Vec::new();
    for call in calls {
        ends.truncate(call.depth);
        stack.truncate(ends.last().copied().unwrap_or(0));
        if call.depth > 0 {
            stack.push(';');
        }
        stack += &printable(&call.name()).replace(';', ":");
        ends.push(stack.len());
        if call.own > 0 {
            writeln!(output, "{stack} {}", call.own)?;
        }
    }
    Ok(())
}

/// A function as callgrind tells it from others: where it is among its own callers, it counts as another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key<'a> {
    symbol: &'a Symbol,
    is_recursive: bool,
}

impl<'a> Key<'a> {
    fn of(call: &Call<'a>) -> Option<Self> {
        Some(Self {
            symbol: call.symbol?,
            is_recursive: call.recursion > 0,
        })
    }

    /// `prefix` is `c` for a callee. The object stands for the file too, which keeps functions of one name apart.
    fn write(self, prefix: &str, output: &mut dyn Write) -> io::Result<()> {
        let object = printable(&self.symbol.object);
        let level = if self.is_recursive { "'2" } else { "" };
        writeln!(output, "{prefix}ob={object}\n{prefix}fl={object}")?;
        writeln!(
            output,
            "{prefix}fn={}{level}",
            printable(&self.symbol.function)
        )
    }
}

#[derive(Default)]
struct Edge {
    calls: u64,
    inclusive: u64,
}

#[derive(Default)]
struct Entry<'a> {
    own: u64,
    callees: BTreeMap<Key<'a>, Edge>,
}

/// The format of Valgrind's callgrind, for all processes together.
pub fn write_callgrind(calls: &[Call], output: &mut dyn Write) -> io::Result<()> {
    let mut entries = BTreeMap::<Key, Entry>::new();
    for call in calls {
        let Some(key) = Key::of(call) else {
            continue;
        };
        entries.entry(key).or_default().own += call.own;
        if let Some(caller) = call.parent.and_then(|parent| Key::of(&calls[parent])) {
            let edge = entries
                .entry(caller)
                .or_default()
                .callees
                .entry(key)
                .or_default();
            edge.calls += call.calls;
            edge.inclusive += call.inclusive;
        }
    }
    let total: u64 = calls.iter().map(|call| call.own).sum();
    writeln!(output, "# callgrind format\nversion: 1\ncreator: tracefan")?;
    writeln!(output, "positions: line\nevents: Ir\nsummary: {total}")?;
    for (key, entry) in entries {
        writeln!(output)?;
        key.write("", output)?;
        writeln!(output, "0 {}", entry.own)?;
        for (callee, edge) in entry.callees {
            callee.write("c", output)?;
            // A reader takes the cost after no calls for the caller's own, and a filter may have hidden the call.
            writeln!(
                output,
                "calls={} 0\n0 {}",
                edge.calls.max(1),
                edge.inclusive
            )?;
        }
    }
    Ok(())
}
