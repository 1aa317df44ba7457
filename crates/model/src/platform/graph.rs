//! Zones with declared routes: Full uses them as they are, Floyd and Dijkstra chain them.

use super::{LinkId, routing::PointId};
use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::sync::{Mutex, PoisonError};

/// How many entries the cached trees of one zone may have together.
const MAX_CACHED_ENTRIES: usize = 1 << 24;

#[derive(Debug)]
pub struct Edge {
    /// The ranks of its source and its destination in their zone.
    pub ends: [usize; 2],
    /// Where it leaves the one and enters the other: the ends themselves, unless they are zones.
    pub gateways: [PointId; 2],
    pub links: Vec<LinkId>,
}

/// For each member, the edge over which the shortest path from one source arrives.
type Tree = Vec<Option<u32>>;

#[derive(Debug, Default)]
pub struct Graph {
    chains: bool,
    edges: Vec<Edge>,
    by_ends: HashMap<[usize; 2], u32>,
    outgoing: Vec<Vec<u32>>,
    trees: Mutex<HashMap<usize, Tree>>,
}

impl Graph {
    pub fn new(chains: bool) -> Self {
        Self {
            chains,
            ..Self::default()
        }
    }

    /// Returns `false` if these ends are connected already.
    pub fn add(&mut self, edge: Edge) -> bool {
        let number = self.edges.len() as u32;
        if self.by_ends.insert(edge.ends, number).is_some() {
            return false;
        }
        let members = self.outgoing.len().max(edge.ends[0].max(edge.ends[1]) + 1);
        self.outgoing.resize_with(members, Vec::new);
        self.outgoing[edge.ends[0]].push(number);
        self.edges.push(edge);
        true
    }

    pub fn edges(&self) -> &[Edge] {
        &self.edges
    }

    pub fn path(&self, [source, destination]: [usize; 2]) -> Option<Vec<&Edge>> {
        if !self.chains || source == destination {
            return Some(vec![
                &self.edges[*self.by_ends.get(&[source, destination])? as usize],
            ]);
        }
        self.outgoing.get(source)?;
        let mut trees = self.trees.lock().unwrap_or_else(PoisonError::into_inner);
        if trees.len() * self.outgoing.len() > MAX_CACHED_ENTRIES {
            trees.clear();
        }
        let tree = trees
            .entry(source)
            .or_insert_with(|| self.shortest_paths(source));
        let mut path = Vec::new();
        let mut at = destination;
        while at != source {
            let edge = &self.edges[(*tree.get(at)?)? as usize];
            path.push(edge);
            at = edge.ends[0];
        }
        path.reverse();
        Some(path)
    }

    /// Dijkstra's algorithm, with the number of links as the length.
    fn shortest_paths(&self, source: usize) -> Tree {
        let mut tree = vec![None; self.outgoing.len()];
        let mut lengths = vec![usize::MAX; self.outgoing.len()];
        lengths[source] = 0;
        let mut frontier = BinaryHeap::from([Reverse((0, source))]);
        while let Some(Reverse((length, member))) = frontier.pop() {
            if length > lengths[member] {
                continue;
            }
            for &number in &self.outgoing[member] {
                let edge = &self.edges[number as usize];
                let next = edge.ends[1];
                let length = length + edge.links.len();
                if length < lengths[next] {
                    lengths[next] = length;
                    tree[next] = Some(number);
                    frontier.push(Reverse((length, next)));
                }
            }
        }
        tree
    }
}
