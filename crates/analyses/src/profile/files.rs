//! A profile in the formats of other tools.

use super::calls::Call;
use std::{
    collections::BTreeMap,
    io::{self, Write},
};
use tracefan_text::words::printable;
use tracefan_trace::Symbol;

/// A short run of Node.js has a million stacks of a hundred long names each, which would make ten gigabytes.
pub const MAX_FOLDED_BYTES: usize = 256 << 20;
/// For a space, a count and the end of the line.
const COUNT_BYTES: usize = 22;

/// How many instructions a stack must have, with those under it, for all such stacks to fit into `max_bytes`.
fn least_instructions(calls: &[Call], max_bytes: usize) -> u64 {
    let mut lengths = Vec::with_capacity(calls.len());
    for call in calls {
        let before = call
            .parent
            .map_or(COUNT_BYTES, |parent| lengths[parent] + 1);
        lengths.push(before + call.name().len());
    }
    let bytes = |least: u64| -> usize {
        let kept = calls
            .iter()
            .zip(&lengths)
            .filter(|(call, _)| call.inclusive >= least);
        kept.map(|(_, length)| length).sum()
    };
    let mut powers = (0..u64::BITS).map(|power| 1 << power);
    powers
        .find(|&least| bytes(least) <= max_bytes)
        .unwrap_or(u64::MAX)
}

/// A line for each stack: the process, its functions from the outermost on, and the instructions of the innermost.
/// If that would be more than `max_bytes`, the smallest stacks count for their callers.
pub fn write_folded(calls: &[Call], max_bytes: usize, output: &mut dyn Write) -> io::Result<()> {
    let least = least_instructions(calls, max_bytes);
    let is_kept = |call: &Call| call.inclusive >= least || call.parent.is_none();
    let mut counts = Vec::from_iter(calls.iter().map(|call| call.own));
    for call in calls.iter().filter(|call| !is_kept(call)) {
        if let Some(parent) = call.parent {
            counts[parent] += call.inclusive;
        }
    }

    let mut stack = String::new();
    // Where the name at each depth ends.
    let mut ends = Vec::new();
    for (call, count) in calls.iter().zip(counts).filter(|(call, _)| is_kept(call)) {
        ends.truncate(call.depth);
        stack.truncate(ends.last().copied().unwrap_or(0));
        if call.depth > 0 {
            stack.push(';');
        }
        stack += &printable(&call.name()).replace(';', ":");
        ends.push(stack.len());
        if count > 0 {
            writeln!(output, "{stack} {count}")?;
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

#[test]
fn the_smallest_stacks_count_for_their_callers_if_there_is_no_room() {
    let call = |process, parent: Option<usize>, depth, own, inclusive| Call {
        process,
        symbol: None,
        depth,
        parent,
        recursion: 0,
        own,
        inclusive,
        calls: 1,
    };
    let calls = [
        call("p", None, 0, 0, 111),
        call("small", Some(0), 1, 1, 11),
        call("under", Some(1), 2, 10, 10),
        call("large", Some(0), 1, 100, 100),
    ];
    let folded = |max_bytes| {
        let mut bytes = Vec::new();
        write_folded(&calls, max_bytes, &mut bytes).unwrap();
        String::from_utf8(bytes).unwrap()
    };
    assert_eq!(folded(1000), "p;small 1\np;small;under 10\np;large 100\n");
    assert_eq!(folded(60), "p 11\np;large 100\n");
}
