//! All the stacks that have been seen, as a tree in which each node is a function under its caller.

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

/// Where a thread is in a tree. The default is the first root.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Site {
    /// Its number.
    pub node: u32,
    /// The next block is the start of a function that this one has called.
    pub is_calling: bool,
}

/// A function under its caller.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Node {
    /// It comes earlier in the tree. A root is its own.
    pub parent: u32,
    /// `None` for a root.
    pub function: Option<u32>,
    /// It shares its parent's frame.
    pub is_jump: bool,
}

/// Its user numbers the functions.
pub struct Tree {
    nodes: Vec<Node>,
    numbers: FxHashMap<Node, u32>,
}

impl Default for Tree {
    fn default() -> Self {
        let mut tree = Self {
            nodes: Vec::new(),
            numbers: FxHashMap::default(),
        };
        tree.add_root();
        tree
    }
}

impl Tree {
    /// By their numbers.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The one with this number.
    #[inline(always)]
    pub fn node(&self, number: u32) -> Node {
        self.nodes[number as usize]
    }

    /// For stacks whose callers are not known.
    pub fn add_root(&mut self) -> Site {
        let node = self.nodes.len() as u32;
        self.nodes.push(Node {
            parent: node,
            function: None,
            is_jump: false,
        });
        Site {
            node,
            is_calling: false,
        }
    }

    /// `node` and its callers, with their numbers, up to the root and without it.
    pub fn path(&self, node: u32) -> impl Iterator<Item = (u32, Node)> {
        let numbered = |number| (number, self.node(number));
        let all = std::iter::successors(Some(numbered(node)), move |(_, it)| {
            Some(numbered(it.parent))
        });
        all.take_while(|(_, node)| node.function.is_some())
    }

    /// The number of that node, which is added if it is new.
    pub fn child(&mut self, parent: u32, function: u32, is_jump: bool) -> u32 {
        let node = Node {
            parent,
            function: Some(function),
            is_jump,
        };
        *self.numbers.entry(node).or_insert_with(|| {
            self.nodes.push(node);
            self.nodes.len() as u32 - 1
        })
    }

    /// Moves `position` to a block of `function`. Says whether that enters the function anew.
    #[inline(always)]
    pub fn enter(&mut self, position: &mut Site, function: u32) -> bool {
        let is_jump = !position.is_calling;
        position.is_calling = false;
        if is_jump && let Some(node) = self.in_frame(position.node, function) {
            position.node = node;
            return false;
        }
        position.node = self.child(position.node, function, is_jump);
        true
    }

    /// The node of `function` among those that share a frame with `node`.
    #[inline(always)]
    fn in_frame(&self, mut number: u32, function: u32) -> Option<u32> {
        loop {
            let node = self.node(number);
            if node.function == Some(function) {
                return Some(number);
            }
            if !node.is_jump {
                return None;
            }
            number = node.parent;
        }
    }
}
