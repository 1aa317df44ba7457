//! The lines with their names, as JSON and as a table.

use super::{Key, Line, Moves, Sharing, rank};
use crate::{Shown, Table};
use serde_json::{Value, json};
use std::collections::BTreeSet;
use tracefan_text::words::{grouped, percent};
use tracefan_trace::{Recording, Symbols};

/// The kernel's own lines move with every tick, so the table starts with this many of user mode.
const FIRST_USER_LINES: usize = 8;
/// So many of the kernel's lines are listed, and as many of user mode.
const LISTED_LINES: usize = 512;

struct Named<'a> {
    key: &'a Key,
    moves: Moves,
    variables: BTreeSet<String>,
    functions: BTreeSet<String>,
}

impl<'a> Named<'a> {
    fn of(key: &'a Key, line: &Line, symbols: &mut Symbols) -> Self {
        let mut named = Self {
            key,
            moves: line.moves,
            variables: BTreeSet::new(),
            functions: BTreeSet::new(),
        };
        for site in &line.sites {
            named.functions.insert(symbols.at(&site.place).function);
            let in_file = || symbols.variable_after(&site.place, site.distance);
            named
                .variables
                .extend(match site.kernel_variable.clone().or_else(in_file) {
                    Some((name, 0)) => Some(name),
                    Some((name, offset)) => Some(format!("{name}+{offset}")),
                    None => None,
                });
        }
        named
    }

    fn kind(&self) -> &'static str {
        if self.moves.false_sharing() > self.moves.true_sharing {
            "false"
        } else {
            "true"
        }
    }

    fn process(&self) -> &str {
        self.key.process.as_deref().unwrap_or("[kernel]")
    }

    fn json(&self) -> Value {
        let cpus = (0..u64::BITS).filter(|cpu| self.moves.cpus >> cpu & 1 != 0);
        json!({
            "address": self.key.address,
            "physical": self.key.physical,
            "process": self.process(),
            "sharing": self.kind(),
            "moves": self.moves.all,
            "true_moves": self.moves.true_sharing,
            "false_moves": self.moves.false_sharing(),
            "accesses": self.moves.accesses,
            "cpus": Vec::from_iter(cpus),
            "variables": self.variables,
            "functions": self.functions,
        })
    }

    fn row(&self) -> String {
        let few =
            |names: &BTreeSet<String>| Vec::from_iter(names.iter().take(3).cloned()).join(", ");
        let variables = if self.variables.is_empty() {
            format!("{:#x}", self.key.address)
        } else {
            few(&self.variables)
        };
        format!(
            "{:>10} {:>14}  {:7}  {:15}  {variables} in {}",
            grouped(self.moves.all),
            grouped(self.moves.accesses),
            self.kind(),
            self.process(),
            few(&self.functions)
        )
    }
}

impl Sharing {
    fn ranked(&self) -> Vec<Named<'_>> {
        let mut lines = Vec::from_iter(self.lines.iter().filter(|(_, line)| line.moves.all > 1));
        lines.sort_by_key(|&(key, line)| rank(key, line));
        let mut listed = [0; 2];
        lines.retain(|(key, _)| {
            let of_its_mode = &mut listed[usize::from(key.process.is_some())];
            *of_its_mode += 1;
            *of_its_mode <= LISTED_LINES
        });
        let mut symbols = Symbols::default();
        lines
            .into_iter()
            .map(|(key, line)| Named::of(key, line, &mut symbols))
            .collect()
    }

    fn title(&self, recording: &Recording) -> String {
        if recording.header().cpus == 1 {
            return "sharing: the guest has one CPU; record with --cpus".into();
        }
        let total = self.total;
        format!(
            "sharing: {} moves of lines between CPUs, {:.1}% of them false sharing",
            grouped(total.all),
            percent(total.false_sharing(), total.all)
        )
    }
}

impl Shown for Sharing {
    fn json(&self) -> Value {
        let total = self.total;
        json!({
            "moves": total.all,
            "true_moves": total.true_sharing,
            "false_moves": total.false_sharing(),
            "complete": true,
            "lines": Vec::from_iter(self.ranked().iter().map(Named::json)),
        })
    }

    fn table(&self, recording: &Recording) -> Table {
        let mut first = Vec::new();
        let mut rest = Vec::new();
        for line in self.ranked() {
            let is_first = line.key.process.is_some() && first.len() < FIRST_USER_LINES;
            let rows = if is_first { &mut first } else { &mut rest };
            rows.push(line.row());
        }
        Table {
            title: self.title(recording),
            head: format!(
                "{:>10} {:>14}  sharing  {:15}  line",
                "moves", "accesses", "process"
            ),
            rows: [first, rest].concat(),
        }
    }

    fn is_empty(&self) -> bool {
        self.total.cpus == 0
    }
}
