//! The delay of a message between two nodes: from a matrix, or over the shortest path of a topology.

use crate::error::{Error, Result};
use crate::input::{json, number::NonNegative};
use serde::Deserialize;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::path::{Path, PathBuf};

const MAX_NODES: usize = 1 << 20;

#[derive(Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LatencySource {
    MatrixMs(Vec<Vec<NonNegative>>),
    /// A matrix of edges, with 0 for none.
    TopologyMs(Vec<Vec<NonNegative>>),
    Brite(PathBuf),
}

/// For each node, its neighbours and the milliseconds to them.
type Edges = Vec<Vec<(usize, f64)>>;

/// Seconds between the nodes that entities are on. Empty if messages take no time.
#[derive(Debug, Default)]
pub struct Latencies(HashMap<usize, Vec<f64>>);

impl Latencies {
    pub fn new(source: &LatencySource, nodes: &[usize], scenario: &Path) -> Result<Self> {
        let wrong = |cause: &str| json::error_at(scenario, "/latency", cause);
        let edges = match source {
            LatencySource::Brite(name) => {
                read_brite(&scenario.parent().unwrap_or(Path::new("")).join(name))?
            }
            LatencySource::MatrixMs(rows) | LatencySource::TopologyMs(rows) => {
                if rows.iter().any(|row| row.len() != rows.len()) {
                    return Err(wrong("the latency matrix is not square"));
                }
                let is_edge =
                    |it: &(usize, f64)| it.1 > 0.0 || matches!(source, LatencySource::MatrixMs(_));
                rows.iter()
                    .map(|row| {
                        row.iter()
                            .map(|it| it.0)
                            .enumerate()
                            .filter(is_edge)
                            .collect()
                    })
                    .collect()
            }
        };
        if let Some(node) = nodes.iter().find(|&&node| node >= edges.len()) {
            let count = edges.len();
            return Err(wrong(&format!(
                "node {node} is not among the {count} nodes, numbered from 0"
            )));
        }
        let mut rows = HashMap::new();
        for &from in nodes {
            let row = rows.entry(from).or_insert_with(|| match source {
                LatencySource::MatrixMs(_) => edges[from].iter().map(|it| it.1).collect(),
                _ => shortest_paths(&edges, from),
            });
            if let Some(to) = nodes.iter().find(|&&to| row[to].is_infinite()) {
                return Err(wrong(&format!(
                    "the topology has no path from node {from} to node {to}"
                )));
            }
        }
        Ok(Self(rows))
    }

    pub fn seconds(&self, from: usize, to: usize) -> f64 {
        self.0.get(&from).map_or(0.0, |row| row[to] / 1000.0)
    }
}

fn shortest_paths(edges: &Edges, source: usize) -> Vec<f64> {
    let mut distances = vec![f64::INFINITY; edges.len()];
    // The bits of non-negative numbers sort as the numbers do.
    let mut frontier = BinaryHeap::from([Reverse((0f64.to_bits(), source))]);
    while let Some(Reverse((bits, node))) = frontier.pop() {
        if distances[node].is_infinite() {
            distances[node] = f64::from_bits(bits);
            frontier.extend(
                edges[node]
                    .iter()
                    .map(|&(to, delay)| Reverse(((distances[node] + delay).to_bits(), to))),
            );
        }
    }
    distances
}

/// Reads the lines after `Edges:`, whose fields are id, from, to, length, delay in ms, and more.
/// A last field `D` makes an edge one-way.
fn read_brite(path: &Path) -> Result<Edges> {
    let text = crate::input::text::read(path)?;
    let mut lines = (1..).zip(text.lines());
    lines
        .find(|(_, line)| line.trim_start().starts_with("Edges:"))
        .ok_or_else(|| Error::in_file(path, "no `Edges:` section"))?;
    let mut edges = Edges::new();
    for (number, line) in lines.filter(|(_, line)| !line.trim().is_empty()) {
        let fields: Vec<_> = line.split_whitespace().collect();
        let node = |at: usize| {
            fields
                .get(at)?
                .parse()
                .ok()
                .filter(|&node: &usize| node < MAX_NODES)
        };
        let delay = fields
            .get(4)
            .and_then(|it| it.parse().ok())
            .filter(|it: &f64| it.is_finite() && *it >= 0.0);
        let (Some(from), Some(to), Some(delay)) = (node(1), node(2), delay) else {
            let cause = format!(
                "expected `id from to length delay`, with nodes below {MAX_NODES} and a delay of 0 or more"
            );
            return Err(Error::at_line(path, number, cause));
        };
        edges.resize_with(edges.len().max(from.max(to) + 1), Vec::new);
        edges[from].push((to, delay));
        if fields.last() != Some(&"D") {
            edges[to].push((from, delay));
        }
    }
    Ok(edges)
}
