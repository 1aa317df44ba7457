//! The finished profile: a tree of calls for each process.

use super::{UNKNOWN, graft::Grafted};
use rustc_hash::FxHashMap;
use serde::Serialize;
use std::{cmp::Reverse, collections::BTreeMap};
use tracefan_trace::Symbol;

/// Deeper than this, a stack leaves out the functions that it has already. A deep recursion would otherwise fill the
/// disk with its folded stacks.
const MAX_DEPTH: usize = 512;

#[derive(Debug, Serialize)]
pub struct Function {
    pub process: String,
    /// The file's name, or `[kernel]`, `[vdso]` or `[anonymous]`.
    pub object: String,
    pub function: String,
    /// Its own.
    pub instructions: u64,
    /// With those of all that it calls. An instruction counts once, however often the function is on its stack.
    pub inclusive: u64,
    pub calls: u64,
}

/// A function under one stack of callers, or a process.
pub struct Call<'a> {
    pub process: &'a str,
    /// `None` for the process, which has the depth 0.
    pub symbol: Option<&'a Symbol>,
    pub depth: usize,
    /// The index of its caller.
    pub parent: Option<usize>,
    /// How often the function is among its callers.
    pub recursion: usize,
    pub own: u64,
    pub inclusive: u64,
    pub calls: u64,
}

impl Call<'_> {
    /// Where a function has no name, its object says more.
    pub fn name(&self) -> String {
        match self.symbol {
            None => self.process.into(),
            Some(symbol) if symbol.function == UNKNOWN => symbol.object.clone(),
            Some(symbol) if symbol.function.starts_with("[0x") => {
                format!("{}{}", symbol.object, symbol.function)
            }
            Some(symbol) => symbol.function.clone(),
        }
    }
}

/// Builds the calls of one process, in no particular order but that a caller comes first.
struct Builder<'a> {
    grafted: &'a Grafted,
    calls: Vec<Call<'a>>,
    /// The call of each of the tree's nodes, and that of each caller and function.
    of_node: FxHashMap<u32, usize>,
    of_function: FxHashMap<(usize, u32), usize>,
}

impl<'a> Builder<'a> {
    fn new(grafted: &'a Grafted, process: &'a str) -> Self {
        let root = Call {
            process,
            symbol: None,
            depth: 0,
            parent: None,
            recursion: 0,
            own: 0,
            inclusive: 0,
            calls: 0,
        };
        Self {
            grafted,
            calls: vec![root],
            of_node: FxHashMap::default(),
            of_function: FxHashMap::default(),
        }
    }

    fn child(&mut self, mut parent: usize, function: u32) -> usize {
        let caller = &self.calls[parent];
        if caller.depth > MAX_DEPTH && caller.recursion > 0 {
            parent = caller.parent.unwrap_or(0);
        }
        *self
            .of_function
            .entry((parent, function))
            .or_insert_with(|| {
                let symbol = &self.grafted.functions.get(function).symbol;
                let mut callers = std::iter::successors(Some(&self.calls[parent]), |it| {
                    Some(&self.calls[it.parent?])
                });
                let same =
                    callers.find(|it| it.symbol.is_some_and(|other| std::ptr::eq(other, symbol)));
                let call = Call {
                    symbol: Some(symbol),
                    depth: self.calls[parent].depth + 1,
                    parent: Some(parent),
                    recursion: same.map_or(0, |it| it.recursion + 1),
                    own: 0,
                    inclusive: 0,
                    calls: 0,
                    process: self.calls[parent].process,
                };
                self.calls.push(call);
                self.calls.len() - 1
            })
    }

    fn call_of(&mut self, node: u32) -> usize {
        let mut call = 0;
        let mut new = Vec::new();
        for (number, node) in self.grafted.tree.path(node) {
            if let Some(&known) = self.of_node.get(&number) {
                call = known;
                break;
            }
            new.extend(node.function.map(|function| (number, function)));
        }
        for (number, function) in new.into_iter().rev() {
            call = self.child(call, function);
            self.of_node.insert(number, call);
        }
        call
    }

    /// Adds the calls to `all`, each directly before those under it, and siblings by name.
    fn finish(mut self, all: &mut Vec<Call<'a>>) {
        let mut children = vec![Vec::new(); self.calls.len()];
        for index in (0..self.calls.len()).rev() {
            self.calls[index].inclusive += self.calls[index].own;
            if let Some(parent) = self.calls[index].parent {
                self.calls[parent].inclusive += self.calls[index].inclusive;
                children[parent].push(index);
            }
        }
        let mut pending = vec![(0, None)];
        while let Some((index, parent)) = pending.pop() {
            if self.calls[index].inclusive == 0 {
                continue;
            }
            let name =
                |&it: &usize| Reverse(self.calls[it].symbol.map(|it| (&it.function, &it.object)));
            children[index].sort_by_key(name);
            pending.extend(
                children[index]
                    .iter()
                    .map(|&child| (child, Some(all.len()))),
            );
            all.push(Call {
                parent,
                ..self.calls[index]
            });
        }
    }
}

/// Each directly before those under it.
pub fn calls(grafted: &Grafted) -> Vec<Call<'_>> {
    let mut builders = BTreeMap::new();
    for (&(process, node), counts) in &grafted.counts {
        let name = grafted.processes.get(process).as_str();
        let builder = builders
            .entry(name)
            .or_insert_with(|| Builder::new(grafted, name));
        let call = builder.call_of(node);
        builder.calls[call].own += counts.instructions;
        builder.calls[call].calls += counts.calls;
    }
    let mut all = Vec::new();
    for builder in builders.into_values() {
        builder.finish(&mut all);
    }
    all
}

/// Those with the most instructions of their own first.
pub fn functions(calls: &[Call]) -> Vec<Function> {
    let mut functions = BTreeMap::new();
    for call in calls {
        let Some(symbol) = call.symbol else {
            continue;
        };
        let function = functions
            .entry((call.process, symbol))
            .or_insert_with(|| Function {
                process: call.process.into(),
                object: symbol.object.clone(),
                function: symbol.function.clone(),
                instructions: 0,
                inclusive: 0,
                calls: 0,
            });
        function.instructions += call.own;
        function.calls += call.calls;
        if call.recursion == 0 {
            function.inclusive += call.inclusive;
        }
    }
    let mut functions: Vec<_> = functions.into_values().collect();
    functions.sort_by_key(|function| Reverse(function.instructions));
    functions
}
