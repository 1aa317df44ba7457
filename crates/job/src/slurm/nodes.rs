//! What a replay has learnt about the cluster's nodes.

use crate::{Notice, outcome::Notify};
use std::collections::{BTreeMap, BTreeSet};
use tracefan_store::Node;
use tracefan_text::words::printable;

#[derive(Default)]
pub struct Nodes {
    /// Those whose CPU cannot run the recording, each with that CPU.
    unfit: BTreeMap<String, String>,
    /// A task failed there, as it does on a node that lacks the recording's file system.
    suspect: BTreeSet<String>,
    /// A receipt has come from there.
    proven: BTreeSet<String>,
}

/// To `--exclude`, anything else could be a list or a file.
fn is_name(name: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    !name.is_empty() && name.chars().all(is_plain)
}

impl Nodes {
    pub fn note_receipt(&mut self, node: &Node) {
        self.suspect.remove(&node.name);
        self.proven.insert(node.name.clone());
    }

    pub fn note_failed_task(&mut self, name: &str) {
        if is_name(name) && !self.proven.contains(name) {
            self.suspect.insert(name.into());
        }
    }

    /// Says whether later arrays are going to avoid the node.
    pub fn note_unfit(&mut self, node: &Node, notify: Notify) -> bool {
        if is_name(&node.name) && !self.unfit.contains_key(&node.name) {
            let cpu = printable(&node.cpu);
            notify(Notice::Remark(&format!(
                "node {} cannot run this recording on its {cpu}; its intervals go to others",
                node.name
            )));
            self.unfit.insert(node.name.clone(), cpu);
        }
        self.unfit.contains_key(&node.name)
    }

    pub fn avoided(&self) -> Vec<&str> {
        let names = self.unfit.keys().chain(&self.suspect);
        names.map(String::as_str).collect()
    }

    /// For when too few others are left. Says whether there were any.
    pub fn pardon_suspects(&mut self) -> bool {
        !std::mem::take(&mut self.suspect).is_empty()
    }

    pub fn describe_unfit(&self) -> Option<String> {
        let nodes = self
            .unfit
            .iter()
            .map(|(name, cpu)| format!("{name}: {cpu}"));
        let nodes: Vec<_> = nodes.collect();
        (!nodes.is_empty()).then(|| nodes.join(", "))
    }
}
