//! The rules that give each node its role and each link its capacity. The first that fits counts.

use super::Shape;
use super::sample::{Sample, Unit};
use crate::error::{Error, Result};
use crate::input::json;
use crate::input::number::{Fraction, Index};
use crate::platform::units;
use crate::random::Random;
use serde::Deserialize;
use serde_json::Value;
use std::path::Path;

const MAX_RULES: usize = 1000;
const MAX_NAME_BYTES: usize = 24;
const SPEED: f64 = 1e9;
const BANDWIDTH: f64 = 125e6;
const LATENCY: f64 = 50e-6;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Host,
    Router,
    Drop,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct NodeGuard {
    min_degree: Option<Index>,
    max_degree: Option<Index>,
    probability: Option<Fraction>,
    /// How many nodes the rule takes.
    at_most: Option<Index>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct LinkGuard {
    /// The name or the role of each end, or `any`.
    between: Option<[String; 2]>,
    probability: Option<Fraction>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NodeEntry {
    #[serde(default)]
    when: NodeGuard,
    role: Role,
    name: Option<String>,
    speed: Option<Value>,
    cores: Option<Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LinkEntry {
    #[serde(default)]
    when: LinkGuard,
    bandwidth: Option<Value>,
    latency: Option<Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "description")]
    _description: Option<String>,
    nodes: Vec<NodeEntry>,
    links: Option<Vec<LinkEntry>>,
}

#[derive(Clone, Debug)]
pub struct NodeRule {
    guard: NodeGuard,
    pub role: Role,
    pub name: String,
    pub speed: Sample,
    pub cores: Sample,
}

#[derive(Clone, Debug)]
pub struct LinkRule {
    guard: LinkGuard,
    pub bandwidth: Sample,
    pub latency: Sample,
}

/// Ordered rules for the nodes and the links of a generated platform.
#[derive(Clone, Debug)]
pub struct Rules {
    nodes: Vec<NodeRule>,
    links: Vec<LinkRule>,
}

/// The field at fault, and the cause.
type Checked<T> = Result<T, (&'static str, String)>;

fn field(name: &'static str, value: Option<Value>, unit: Unit, default: f64) -> Checked<Sample> {
    match value {
        Some(value) => Sample::parse(&value, unit).map_err(|cause| (name, cause)),
        None => Ok(Sample::fixed(default)),
    }
}

fn happens(probability: Option<Fraction>, random: &mut Random) -> bool {
    probability.is_none_or(|it| random.uniform() < it.0)
}

impl Role {
    fn name(self) -> &'static str {
        match self {
            Self::Host => "host",
            Self::Router => "router",
            Self::Drop => "drop",
        }
    }
}

impl NodeRule {
    fn plain(role: Role, guard: NodeGuard) -> Self {
        Self {
            guard,
            role,
            name: role.name().into(),
            speed: Sample::fixed(SPEED),
            cores: Sample::fixed(1.0),
        }
    }

    fn of(entry: NodeEntry) -> Checked<Self> {
        let name = entry.name.unwrap_or(entry.role.name().into());
        if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
            return Err((
                "name",
                format!("it must be 1 to {MAX_NAME_BYTES} bytes on one line"),
            ));
        }
        if entry.role != Role::Host && (entry.speed.is_some() || entry.cores.is_some()) {
            return Err(("role", "only a host has `speed` and `cores`".into()));
        }
        Ok(Self {
            guard: entry.when,
            role: entry.role,
            name,
            speed: field(
                "speed",
                entry.speed,
                |it| units::speed(it).and_then(units::positive),
                SPEED,
            )?,
            cores: field(
                "cores",
                entry.cores,
                |it| units::count(it).map(f64::from),
                1.0,
            )?,
        })
    }

    fn goes_by(&self, word: &str) -> bool {
        ["any", &self.name, self.role.name()].contains(&word)
    }
}

impl LinkRule {
    fn plain() -> Self {
        Self {
            guard: LinkGuard::default(),
            bandwidth: Sample::fixed(BANDWIDTH),
            latency: Sample::fixed(LATENCY),
        }
    }

    fn of(entry: LinkEntry, nodes: &[NodeRule]) -> Checked<Self> {
        for word in entry.when.between.iter().flatten() {
            if !nodes.iter().any(|rule| rule.goes_by(word)) {
                return Err((
                    "when",
                    format!("no rule for nodes has the name or the role `{word}`"),
                ));
            }
        }
        Ok(Self {
            guard: entry.when,
            bandwidth: field(
                "bandwidth",
                entry.bandwidth,
                units::positive_bandwidth,
                BANDWIDTH,
            )?,
            latency: field("latency", entry.latency, units::time, LATENCY)?,
        })
    }
}

impl Rules {
    /// Hosts of 1 Gflop/s on links of 1 Gbit/s and 50 µs. The centre of a star is a router.
    pub fn plain(shape: Shape) -> Self {
        let centre = NodeGuard {
            at_most: Some(Index(usize::from(shape == Shape::Star))),
            ..NodeGuard::default()
        };
        Self {
            nodes: vec![
                NodeRule::plain(Role::Router, centre),
                NodeRule::plain(Role::Host, NodeGuard::default()),
            ],
            links: vec![LinkRule::plain()],
        }
    }

    /// Reads a rules file.
    pub fn read(path: &Path) -> Result<Self> {
        let file: File = json::read(path)?;
        if file.nodes.len() + file.links.as_ref().map_or(0, Vec::len) > MAX_RULES {
            return Err(Error::in_file(
                path,
                format!("more rules than the limit of {MAX_RULES}"),
            ));
        }
        let wrong = |list: &str, number: usize, (field, cause): (&str, String)| {
            json::error_at(
                path,
                &format!("/{list}/{number}/{field}"),
                format!("`{field}`: {cause}"),
            )
        };
        let mut rules = Self {
            nodes: Vec::new(),
            links: Vec::from_iter(file.links.is_none().then(LinkRule::plain)),
        };
        for (number, entry) in file.nodes.into_iter().enumerate() {
            rules
                .nodes
                .push(NodeRule::of(entry).map_err(|it| wrong("nodes", number, it))?);
        }
        for (number, entry) in file.links.into_iter().flatten().enumerate() {
            let rule = LinkRule::of(entry, &rules.nodes);
            rules
                .links
                .push(rule.map_err(|it| wrong("links", number, it))?);
        }
        Ok(rules)
    }

    /// The rule for each node of these degrees.
    pub(super) fn assign(&self, degrees: &[usize], random: &mut Random) -> Result<Vec<&NodeRule>> {
        let mut taken = vec![0; self.nodes.len()];
        let mut chosen = Vec::new();
        for (node, &degree) in degrees.iter().enumerate() {
            let fits = |(rule, &taken): (&NodeRule, &usize)| {
                let guard = &rule.guard;
                guard.min_degree.is_none_or(|it| degree >= it.0)
                    && guard.max_degree.is_none_or(|it| degree <= it.0)
                    && guard.at_most.is_none_or(|it| taken < it.0)
                    && happens(guard.probability, random)
            };
            let Some(number) = self.nodes.iter().zip(&taken).position(fits) else {
                return Err(Error::Parameter(format!(
                    "no rule fits node {node}, of degree {degree}; end `nodes` with one without `when`"
                )));
            };
            taken[number] += 1;
            chosen.push(&self.nodes[number]);
        }
        Ok(chosen)
    }

    pub(super) fn for_link(
        &self,
        [a, b]: [&NodeRule; 2],
        random: &mut Random,
    ) -> Result<&LinkRule> {
        let joins =
            |[x, y]: &[String; 2]| (a.goes_by(x) && b.goes_by(y)) || (a.goes_by(y) && b.goes_by(x));
        let fits = |rule: &&LinkRule| {
            rule.guard.between.as_ref().is_none_or(joins) && happens(rule.guard.probability, random)
        };
        self.links.iter().find(fits).ok_or_else(|| {
            Error::Parameter(format!(
                "no rule fits a link between `{}` and `{}`; end `links` with one without `when`",
                a.name, b.name
            ))
        })
    }
}
