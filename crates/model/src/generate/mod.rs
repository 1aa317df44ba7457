//! Makes up platforms: a random graph, roles by ordered rules, and sampled capacities.

mod graph;
mod rules;
mod sample;

pub use graph::Shape;
pub use rules::Rules;

use crate::error::{Result, require};
use crate::platform::XML_HEAD;
use crate::random::Random;
use graph::Graph;
use rules::{NodeRule, Role};
use tracefan_plot::svg::escaped;

/// A generated platform.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Generated {
    /// In SimGrid's XML.
    pub xml: String,
    /// How many nodes the rules dropped.
    pub dropped: usize,
    /// How many more were left out, because that cut them off from the largest part.
    pub cut_off: usize,
}

/// Generates a graph of `nodes` vertices and applies the rules. The same seed gives the same platform.
pub fn generate(shape: Shape, nodes: usize, rules: &Rules, seed: u64) -> Result<Generated> {
    let mut random = Random::new(seed);
    let mut graph = Graph::generate(shape, nodes, &mut random)?;
    let chosen = rules.assign(&graph.degrees(), &mut random)?;
    let is_dropped = |node: usize| chosen[node].role == Role::Drop;
    graph
        .edges
        .retain(|edge| !edge.iter().any(|&node| is_dropped(node)));
    let mut parts = graph.parts();
    parts.retain(|part| !is_dropped(part[0]));
    let mut kept = parts
        .into_iter()
        .rev()
        .max_by_key(Vec::len)
        .unwrap_or_default();
    kept.sort_unstable();
    graph
        .edges
        .retain(|edge| kept.binary_search(&edge[0]).is_ok());
    require(
        kept.iter().any(|&node| chosen[node].role == Role::Host),
        "the rules leave no host in the largest connected part of the graph",
    )?;
    let dropped = (0..nodes).filter(|&node| is_dropped(node)).count();
    Ok(Generated {
        xml: write(&graph, &kept, &chosen, rules, &mut random)?,
        dropped,
        cut_off: nodes - dropped - kept.len(),
    })
}

fn write(
    graph: &Graph,
    kept: &[usize],
    chosen: &[&NodeRule],
    rules: &Rules,
    random: &mut Random,
) -> Result<String> {
    let name = |node: usize| format!("{}-{node}", escaped(&chosen[node].name));
    let mut lines = vec![XML_HEAD.to_owned()];
    lines.push(r#"  <zone id="generated" routing="DijkstraCache">"#.into());
    for &node in kept {
        let rule = chosen[node];
        lines.push(match rule.role {
            Role::Host => format!(
                r#"    <host id="{}" speed="{:.6e}f" core="{}"/>"#,
                name(node),
                rule.speed.draw(random),
                (rule.cores.draw(random).round() as u32).max(1)
            ),
            _ => format!(r#"    <router id="{}"/>"#, name(node)),
        });
    }
    for &[from, to] in &graph.edges {
        let rule = rules.for_link([chosen[from], chosen[to]], random)?;
        lines.push(format!(
            r#"    <link id="link-{from}-{to}" bandwidth="{:.6e}Bps" latency="{:.6e}s"/>"#,
            rule.bandwidth.draw(random),
            rule.latency.draw(random)
        ));
    }
    for &[from, to] in &graph.edges {
        lines.push(format!(
            r#"    <route src="{}" dst="{}"><link_ctn id="link-{from}-{to}"/></route>"#,
            name(from),
            name(to)
        ));
    }
    lines.push("  </zone>\n</platform>\n".into());
    Ok(lines.join("\n"))
}
