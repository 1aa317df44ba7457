//! Connected graphs of four shapes.

use crate::error::{Result, require, require_positive};
use crate::random::Random;

const MAX_NODES: usize = 100_000;
/// Waxman's model looks at every pair.
const MAX_WAXMAN_NODES: usize = 10_000;
/// This keeps the platform's file within what can be read.
const MAX_EDGES: usize = 200_000;

/// The shape of a graph.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Shape {
    /// Node 0 has a link to each other.
    Star,
    /// Every two nodes have a link.
    Clique,
    /// Nodes lie at random in a square with the diagonal D. Two at the distance d have a link with
    /// the probability β·exp(−d / αD). Parts that this leaves apart are joined where they are nearest.
    Waxman {
        /// α: how far links reach.
        alpha: f64,
        /// β: how many there are, from 0 to 1.
        beta: f64,
    },
    /// Each new node links to earlier ones, and prefers them in proportion to their links. The
    /// degrees then follow a power law.
    PowerLaw {
        /// How many links a new node makes.
        links: usize,
    },
}

pub struct Graph {
    nodes: usize,
    /// The lower node first.
    pub edges: Vec<[usize; 2]>,
}

impl Graph {
    pub fn generate(shape: Shape, nodes: usize, random: &mut Random) -> Result<Self> {
        let most = if matches!(shape, Shape::Waxman { .. }) {
            MAX_WAXMAN_NODES
        } else {
            MAX_NODES
        };
        require(
            (2..=most).contains(&nodes),
            &format!("this shape takes 2 to {most} nodes"),
        )?;
        let mut graph = Self {
            nodes,
            edges: Vec::new(),
        };
        match shape {
            Shape::Star => (1..nodes).try_for_each(|leaf| graph.join(0, leaf))?,
            Shape::Clique => pairs(nodes).try_for_each(|[a, b]| graph.join(a, b))?,
            Shape::Waxman { alpha, beta } => graph.waxman(alpha, beta, random)?,
            Shape::PowerLaw { links } => graph.attach_by_preference(links, random)?,
        }
        Ok(graph)
    }

    fn join(&mut self, a: usize, b: usize) -> Result<()> {
        if self.edges.len() == MAX_EDGES {
            return require(
                false,
                &format!("the graph has more links than the limit of {MAX_EDGES}"),
            );
        }
        self.edges.push([a.min(b), a.max(b)]);
        Ok(())
    }

    fn waxman(&mut self, alpha: f64, beta: f64, random: &mut Random) -> Result<()> {
        require_positive("alpha", alpha)?;
        require((0.0..=1.0).contains(&beta), "beta must be from 0 to 1")?;
        let places: Vec<_> = (0..self.nodes)
            .map(|_| [random.uniform(), random.uniform()])
            .collect();
        let distance =
            |a: usize, b: usize| (places[a][0] - places[b][0]).hypot(places[a][1] - places[b][1]);
        let reach = alpha * std::f64::consts::SQRT_2;
        for [a, b] in pairs(self.nodes) {
            if random.uniform() < beta * (-distance(a, b) / reach).exp() {
                self.join(a, b)?;
            }
        }
        let mut connected: Vec<usize> = Vec::new();
        for part in self.parts() {
            let bridges = part
                .iter()
                .flat_map(|&a| connected.iter().map(move |&b| (a, b)));
            if let Some((a, b)) =
                bridges.min_by(|x, y| distance(x.0, x.1).total_cmp(&distance(y.0, y.1)))
            {
                self.join(a, b)?;
            }
            connected.extend(part);
        }
        Ok(())
    }

    fn attach_by_preference(&mut self, links: usize, random: &mut Random) -> Result<()> {
        require(links > 0, "a new node must make at least one link")?;
        for node in 1..self.nodes {
            let mut targets: Vec<usize> = Vec::new();
            if node <= links {
                targets.extend(0..node);
            }
            while targets.len() < links.min(node) {
                // A random end of a random edge is a node picked in proportion to its degree.
                let target = self.edges[random.below(self.edges.len())][random.below(2)];
                if !targets.contains(&target) {
                    targets.push(target);
                }
            }
            targets
                .into_iter()
                .try_for_each(|target| self.join(target, node))?;
        }
        Ok(())
    }

    pub fn degrees(&self) -> Vec<usize> {
        let mut degrees = vec![0; self.nodes];
        for &node in self.edges.as_flattened() {
            degrees[node] += 1;
        }
        degrees
    }

    /// The nodes of each connected part.
    pub fn parts(&self) -> Vec<Vec<usize>> {
        let mut neighbours = vec![Vec::new(); self.nodes];
        for &[a, b] in &self.edges {
            neighbours[a].push(b);
            neighbours[b].push(a);
        }
        let mut is_seen = vec![false; self.nodes];
        let mut parts = Vec::new();
        for first in 0..self.nodes {
            let mut part = Vec::new();
            let mut pending = vec![first];
            while let Some(node) = pending.pop() {
                if !is_seen[node] {
                    is_seen[node] = true;
                    part.push(node);
                    pending.extend(&neighbours[node]);
                }
            }
            if !part.is_empty() {
                parts.push(part);
            }
        }
        parts
    }
}

fn pairs(nodes: usize) -> impl Iterator<Item = [usize; 2]> {
    (0..nodes).flat_map(|high| (0..high).map(move |low| [low, high]))
}
